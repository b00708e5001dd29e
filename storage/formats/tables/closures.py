"""The plain table of closures, and any source's events as a plain table."""

import polars as pl

from sections.network.placing import Location
from storage.formats import limits
from storage.formats.agencies.format import FileSample
from storage.formats.opening import RecognisedFile
from storage.formats.parsing.times import TimeReader
from storage.formats.parsing.values import as_text, is_missing, keep_rows, kilometres, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.road_events import MOST_LANES, EventList, Period, RoadEvent, clean_text, describe
from storage.formats.tables.columns import CLOSURE_TIMES
from storage.formats.tables.conditions import keep_located

_ALL_LANES = ["all", "all lanes", "full"]
_UNCOUNTED = "some"
_EVENT_SCHEMA = pl.Schema(
    {"id": pl.String, "starts_at": pl.Int64, "ends_at": pl.Int64, "road": pl.String, "direction": pl.String}
    | {"position_km": pl.Float64, "end_position_km": pl.Float64, "lanes_closed": pl.String}
    | {"announced_at": pl.Int64, "description": pl.String, "incident": pl.Boolean}
    | {"latitude": pl.Float64, "longitude": pl.Float64}
)


def holds_events(source: RecognisedFile) -> bool:
    """Tell whether `read_events` reads a file. The plain table of incidents has a reader of its own."""
    return source.table in ("closures", "closures and incidents") or (
        source.table == "incidents" and source.format is not None
    )


def read_events(source: RecognisedFile, report: ReadReport) -> EventList:
    """Read the closures and incidents of a plain table of closures, or of an agency's file."""
    if source.format is None or source.format.read_events is None:
        return _read_plain(source, report)
    sample = source.sample or FileSample(source.file, source.options)
    report.note(f"Read as {source.format.title}.")
    with sample.file:
        return source.format.read_events(sample, source.options, report)


def events_table(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Return a file's events as `convert` prints them: a row for each period, in the source's own spelling.

    A file of incidents alone gives the plain table of incidents, and any other that of closures. Events that
    neither close a lane nor are incidents are left out.
    """
    found = read_events(source, report)
    events = [each for each in found.events if leaves_a_row(each, report)]
    rows = pl.DataFrame(
        [_row(event, period, found.published_s) for event in events for period in event.periods],
        schema=_EVENT_SCHEMA,
        orient="row",
    ).with_columns(
        pl.col("position_km", "end_position_km").round(6), pl.col("latitude", "longitude").round(6)
    )
    rows = rows.with_columns(
        pl.from_epoch(name).dt.replace_time_zone("UTC").dt.convert_time_zone(source.options.timezone or "UTC")
        for name in CLOSURE_TIMES
    )
    if source.table == "incidents":
        return rows.filter("incident").select(
            pl.col("starts_at").alias("time"),
            pl.col("id").alias("incident_id"),
            ((pl.col("ends_at") - pl.col("starts_at")).dt.total_seconds() / 60).alias("duration_min"),
            *("road", "direction", "position_km", "description", "latitude", "longitude"),
        )
    unused = ["incident"] * (source.table == "closures") + ["latitude", "longitude"] * (source.format is None)
    return rows.drop(unused).rename({"id": "closure_id"})


def leaves_a_row(event: RoadEvent, report: ReadReport) -> bool:
    """Tell whether an event is a closure or an incident. If it is neither, count it in the report."""
    if event.state == "cancelled":
        report.leave_out("cancelled")
    elif not event.periods or not (event.lanes or event.is_unplanned):
        report.leave_out("with no lane of the mainline closed")
    else:
        return True
    return False


def _row(event: RoadEvent, period: Period, published_s: int | None) -> tuple[object, ...]:
    where, end_s = event.location, period.end_s
    if event.state == "ended" and published_s is not None:
        end_s = max(min(end_s or published_s, published_s), period.start_s)
    longitude, latitude = where.line[0] if where.line else (None, None)
    return (
        *(event.event_id or None, period.start_s, end_s, next(iter(where.roads), None), where.direction),
        *(where.start_km, where.end_km, None if event.lanes == _UNCOUNTED else str(event.lanes)),
        *(event.announced_s, event.description, event.is_unplanned, latitude, longitude),
    )


def _read_plain(source: RecognisedFile, report: ReadReport) -> EventList:
    with source.cells(report) as cells:
        rows = cells.read_all("closures", report)
    limits.require_events(source.file.name, rows.height)
    rows = rows.with_columns(
        as_text(rows[name]) for name in ("closure_id", "road", "direction", "description")
    )
    listed = set(rows["closure_id"].drop_nulls())
    for name in CLOSURE_TIMES:
        rows = _parse_times(rows, name, source, report)
    rows = keep_rows(
        rows,
        (rows["ends_at_s"] > rows["starts_at_s"]).fill_null(True),
        report,
        cause="does not end after it starts",
        column="ends_at",
        cure="Give the end its date too, or leave it empty.",
    )
    rows = _parse_lanes(keep_located(rows, cells.delimiter, report, "closure"), cells.delimiter, report)
    rows = rows.with_columns(
        end_position=as_text(rows["end_position_km"]).fill_null(as_text(rows["end_position_mi"])),
        end_position_km=kilometres(rows, "end_position", cells.delimiter),
    )
    rows = keep_rows(
        rows,
        rows["end_position_km"].is_finite().fill_null(True),
        report,
        cause="unreadable end position",
        column="end_position",
        cure="Write a plain number, without a unit.",
    )
    report.require_usable_rows(source.file.name)
    events = [
        RoadEvent(
            clean_text(row["closure_id"]) or "",
            Location((row["road"],), row["direction"], row["position_km"], row["end_position_km"]),
            (Period(row["starts_at_s"], row["ends_at_s"]),),
            "all" if row["all_lanes"] else "some" if row["lanes"] is None else int(row["lanes"]),
            description=describe(row["description"]),
            announced_s=row["announced_at_s"],
        )
        for row in rows.iter_rows(named=True)
    ]
    return EventList(events, is_complete=True, unread_ids=listed - {each.event_id for each in events})


def _parse_times(rows: pl.DataFrame, column: str, source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Add a column's times as `column`_s, and reject the rows where it is unreadable. Only the start is needed."""
    is_blank = is_missing(rows[column]) & (column != "starts_at")
    reader = TimeReader(source.file.name, source.options.timezone, report, series=None, future=True)
    timed = reader.read_all(rows.filter(~is_blank).with_columns(time=pl.col(column))).drop("time")
    return (
        pl.concat([timed, rows.filter(is_blank)], how="diagonal")
        .rename({"time_s": f"{column}_s"})
        .sort("row")
    )


def _parse_lanes(rows: pl.DataFrame, delimiter: str | None, report: ReadReport) -> pl.DataFrame:
    words = as_text(rows["lanes_closed"]).str.to_lowercase().fill_null("")
    # To "none", which elsewhere marks a missing value, the answer is a number.
    counts = parse_numbers(words.replace({"none": "0", _UNCOUNTED: "", "unknown": ""}), delimiter)
    rows = rows.with_columns(lanes=counts, all_lanes=words.is_in(_ALL_LANES))
    return keep_rows(
        rows,
        rows["all_lanes"] | (counts.is_between(0, MOST_LANES) & (counts == counts.floor())).fill_null(True),
        report,
        cause="unreadable lanes_closed",
        column="lanes_closed",
        cure=f"Write how many lanes are closed, up to {MOST_LANES}, or all.",
    )
