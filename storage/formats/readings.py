"""The plain table of readings, streamed."""

from collections.abc import Iterator, Sequence

import polars as pl

from sections.clock import SLOT_MIN
from sections.errors import InputError
from sections.measures import FLOW, INFLOW, MEASURES, OCCUPANCY, OUTFLOW, SPEED, STEPS
from sections.network import KM_PER_MILE, Detector
from storage.formats.cells import Cells, Clean
from storage.formats.columns import SPEEDS
from storage.formats.containers import open_cells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.times import TimeReader
from storage.formats.values import keep_rows, numbers, possible, text


def read_readings(
    file: InputFile, options: ReadOptions, detectors: Sequence[Detector], report: Report
) -> Iterator[pl.DataFrame]:
    """Batches of `row`, `time_s`, `detector` (an index), the file's measures, and `step_min` if it has it.

    They come in file order, except that rows of a repeated hour come last. A row in which nothing
    was measured is there, with nulls. InputError may be raised after some batches.
    """
    with open_cells(file) as cells:
        reader = _Reader(cells, options, detectors, report)
        yield from (batch for batch in reader.batches() if batch.height)
    report.require_usable_rows(file.name)


class _Reader:
    def __init__(
        self, cells: Cells, options: ReadOptions, detectors: Sequence[Detector], report: Report
    ) -> None:
        self._cells, self._options, self._report = cells, options, report
        self._ids = pl.Enum([detector.detector_id for detector in detectors])
        self._lengths_km = pl.Series([detector.length_km for detector in detectors], dtype=pl.Float64)
        self._speed_columns = self._find_speed_columns()
        self._occupancies = self._occupancies_above_one = 0

    def batches(self) -> Iterator[pl.DataFrame]:
        times = TimeReader(self._cells.file_name, self._options.timezone, self._report, series="detector")
        for rows in self._cells.batches("readings", self._report, self._clean()):
            yield self._measured(times.read(self._with_steps(self._with_detectors(rows))))
        if (held := times.finish()) is not None:
            yield self._measured(held)

    def _clean(self) -> Clean:
        highest = {
            SPEED.name: SPEED.highest,
            "speed_mph": SPEED.highest // KM_PER_MILE,
            OCCUPANCY.name: OCCUPANCY.highest,
        }
        if self._cells.delimiter != ";":  # where a count of 1.234 is unreadable, and its spelling matters
            highest |= {count.name: count.highest for count in (FLOW, INFLOW, OUTFLOW)}
        return Clean({"detector_id": self._ids}, highest)

    def _find_speed_columns(self) -> list[str]:
        columns = [column for column in SPEEDS if column in self._cells.columns]
        if "speed" not in columns:
            return columns
        if self._options.speed_unit:
            self._report.note(f'The column "speed" was taken to be in {self._options.speed_unit}.')
            return columns
        if columns[0] == "speed":
            raise InputError(
                f'{self._cells.file_name}, column "speed": no unit. '
                "Rename it speed_kmh or speed_mph, or pass --speed-unit."
            )
        self._report.note('The column "speed" has no unit and was not used.')
        return [column for column in columns if column != "speed"]

    def _with_detectors(self, rows: pl.DataFrame) -> pl.DataFrame:
        ids = rows["detector_id"]
        indexes = (ids if ids.dtype in (pl.String, pl.Enum) else text(ids)).cast(self._ids, strict=False)
        if indexes.has_nulls():
            indexes = text(ids).cast(self._ids, strict=False)
        return keep_rows(
            rows.with_columns(detector=indexes.to_physical().cast(pl.UInt32)),
            indexes.is_not_null(),
            self._report,
            cause="unknown detector",
            column="detector_id",
            cure="Spell it exactly as in the detectors table, or add it there and run roadcast init.",
        )

    def _with_steps(self, rows: pl.DataFrame) -> pl.DataFrame:
        if "step_min" not in rows.columns:
            return rows
        allowed = self._numbers(rows["step_min"]).is_in([float(step * SLOT_MIN) for step in STEPS])
        cure = "A step is 5, 15 or 60 minutes."
        rows = keep_rows(rows, allowed, self._report, cause="impossible step", column="step_min", cure=cure)
        return rows.with_columns(self._numbers(rows["step_min"]).cast(pl.UInt8))

    def _measured(self, rows: pl.DataFrame) -> pl.DataFrame:
        rows = self._without_imputed(rows)
        values: dict[str, pl.Series] = {}
        stated = pl.repeat(False, rows.height, eager=True)
        for name, label, highest, raw in self._sources(rows):
            stated |= raw.is_not_null()
            checked = possible(rows, raw, label, highest, self._report).cast(pl.Float32)
            values[name] = values[name].fill_null(checked) if name in values else checked
        measures = pl.DataFrame({each.name: values[each.name] for each in MEASURES if each.name in values})
        spoiled = stated & measures.select(pl.all_horizontal(pl.all().is_null())).to_series()
        self._report.rows_empty += rows.height - int(stated.sum())
        self._report.rows_rejected += int(spoiled.sum())
        steps = rows.select("step_min").get_columns() if "step_min" in rows.columns else []
        return rows.select("row", "time_s", "detector").hstack([*measures, *steps]).filter(~spoiled)

    def _without_imputed(self, rows: pl.DataFrame) -> pl.DataFrame:
        if "observed_pct" not in rows.columns:
            return rows
        observed = possible(rows, self._numbers(rows["observed_pct"]), "observed_pct", 100, self._report)
        cells = pl.exclude("row", "time", "time_s", "detector_id", "detector", "step_min")
        return rows.with_columns(pl.when(observed.ne_missing(0)).then(cells))

    def _sources(self, rows: pl.DataFrame) -> Iterator[tuple[str, str, float, pl.Series]]:
        """Each column's measure, word in reports, limit, and values. The first of a measure prevails."""
        has_speed = pl.repeat(False, rows.height, eager=True)
        for column in self._speed_columns:
            speeds_kmh = self._speeds_kmh(rows, column, has_speed)
            has_speed |= speeds_kmh.is_not_null()
            yield SPEED.name, "speed", SPEED.highest, speeds_kmh
        for count in (FLOW, INFLOW, OUTFLOW):
            if count.name in rows.columns:
                yield count.name, count.name, count.highest, self._numbers(rows[count.name], thousands=True)
        if "occupancy_pct" in rows.columns:
            yield OCCUPANCY.name, "occupancy", OCCUPANCY.highest, self._numbers(rows["occupancy_pct"])
        elif "occupancy" in rows.columns:
            yield OCCUPANCY.name, "occupancy", OCCUPANCY.highest, self._fractions(rows) * 100

    def _speeds_kmh(self, rows: pl.DataFrame, column: str, has_speed: pl.Series) -> pl.Series:
        values = self._numbers(rows[column], thousands=column == "travel_time_s")
        if has_speed.any() or (values <= 0).any():
            values = values.set((has_speed | ((values <= 0) & values.is_finite())).fill_null(False), None)
        if column == "travel_time_s":
            return self._speeds_over_length(rows, values)
        in_miles = column == "speed_mph" or (column == "speed" and self._options.speed_unit == "mph")
        return values * KM_PER_MILE if in_miles else values

    def _speeds_over_length(self, rows: pl.DataFrame, travel_times_s: pl.Series) -> pl.Series:
        lengths_km = self._lengths_km.gather(rows["detector"])
        if (unknown := rows.filter(travel_times_s.is_not_null() & lengths_km.is_null())).height:
            raise InputError(
                f"{self._cells.file_name}, row {unknown['row'][0]}: a travel time for the detector "
                f'"{unknown["detector_id"][0]}", which has no length. '
                "Give it length_km in the detectors table."
            )
        speeds_kmh = (lengths_km * 3600 / travel_times_s).alias(travel_times_s.name)
        return speeds_kmh.set(travel_times_s.is_infinite().fill_null(False), float("inf"))

    def _fractions(self, rows: pl.DataFrame) -> pl.Series:
        """Dropping the percentages above 1 would leave the night's, read a hundred times too high."""
        values = self._numbers(rows["occupancy"])
        above_one = values.is_between(1, 100, closed="right")
        self._occupancies += int((values > 0).sum())
        self._occupancies_above_one += int(above_one.sum())
        share = self._occupancies_above_one / max(self._occupancies, 1)
        if above_one.any() and share > (0.05 if self._occupancies_above_one >= 10 else 0.5):
            row, value = rows.filter(above_one).select("row", "occupancy").row(0)
            raise InputError(
                f'{self._cells.file_name}, row {row}, column "occupancy": {value} and others are above 1, '
                "so these are percentages. Rename the column occupancy_pct."
            )
        return values

    def _numbers(self, cells: pl.Series, *, thousands: bool = False) -> pl.Series:
        return numbers(cells, self._cells.delimiter, thousands=thousands)
