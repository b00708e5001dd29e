"""`convert`: any readable file as a plain table, with no store."""

from collections.abc import Iterator

import polars as pl

from sections.measures import MEASURES, OCCUPANCY
from storage import formats
from storage.formats import ReadReport, RecognisedFile, detectors_table, network_table, read_demand
from storage.formats.exports.osrm import read_node_pairs


def convert(source: RecognisedFile, report: ReadReport) -> Iterator[pl.DataFrame]:
    """Stream a file as its plain table.

    The table uses kilometres, `speed_kmh`, `occupancy` and times with an offset. Readings keep their own
    step.
    """
    zone = source.options.timezone or "UTC"
    match source.table:
        case _ if formats.holds_events(source):
            yield formats.events_table(source, report)
        case "readings":
            for batch in formats.read_readings(source, None, report):
                yield batch.select(_time("time_s", zone), "detector_id", *_plain_columns(batch.columns))
        case "weather":
            rows = formats.read_weather(source, report)
            yield _without_empty_columns(
                rows.select(
                    pl.when("daily").then(_time("start_s", zone).dt.date()).alias("date"),
                    pl.when(~pl.col("daily")).then(_time("start_s", zone)),
                    pl.col("road").replace("", None),
                    "weather",
                    pl.col("precipitation_mm", "snow_mm").round(3),
                )
            )
        case "holidays":
            yield formats.read_holidays(source, report)
        case "incidents":
            yield formats.read_incidents(source, report).select(_time("start_s", zone), pl.exclude("start_s"))
        case "detectors":
            yield _without_empty_columns(detectors_table(source, report))
        case "demand" | "trips":
            table = read_demand(source, report)
            ends = [
                pl.lit(pl.Series(table.zones)).gather(pl.col(end)).alias(end)
                for end in ("origin", "destination")
            ]
            rows = table.rows.select(_time("time_s", zone), *ends, pl.col("trips").cast(pl.Float64).round(3))
            rows = rows.sort("time", "origin", "destination")
            if source.table == "trips":
                each = rows.select(
                    pl.int_range(pl.len()).repeat_by(pl.col("trips").cast(pl.UInt32)).explode()
                )
                yield rows[each.to_series()].drop("trips").rename({"time": "started_at"})
            else:
                yield rows if table.step_s is None else rows.with_columns(step_min=table.step_s / 60)
        case "node_pairs":
            yield read_node_pairs(source.file, source.options)
        case _:
            yield network_table(source, report)


def _time(column: str, zone: str) -> pl.Expr:
    return pl.from_epoch(column).dt.replace_time_zone("UTC").dt.convert_time_zone(zone).alias("time")


def _plain_columns(columns: list[str]) -> Iterator[pl.Expr]:
    yield from (pl.col(name) for name in ("lane", "vehicle_class") if name in columns)
    for measure in (each for each in MEASURES if each.name in columns):
        values = pl.col(measure.name).cast(pl.Float64)
        if measure == OCCUPANCY:
            yield (values / 100).round(6).alias("occupancy")
        else:
            yield values.round(3)
    if "travel_time_s" in columns:
        yield pl.col("travel_time_s").cast(pl.Float64).round(3)
    if "observed_pct" in columns:
        yield pl.col("observed_pct")
    if "step_s" in columns:
        yield (pl.col("step_s") / 60).round(4).alias("step_min")


def _without_empty_columns(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select(column for column in rows if column.null_count() < max(rows.height, 1))
