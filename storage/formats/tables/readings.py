"""Streaming the plain table of readings: detectors are looked up, times parsed, and values checked."""

from collections.abc import Generator, Iterator, Sequence

import polars as pl

from sections.clock import SLOT_S, timezone_names
from sections.errors import InputError
from sections.health import faults
from sections.measures import FLOW, INFLOW, INTERVAL_STEPS, OCCUPANCY, OUTFLOW, QUALITY_FLAG, SPEED
from sections.network.elements import KM_PER_MILE, Detector
from storage.formats.containers.cells import Cells, CleanRules
from storage.formats.opening import RecognisedFile
from storage.formats.parsing.times import DAY_S, TimeReader
from storage.formats.parsing.values import as_text, drop_impossible, keep_rows, parse_numbers, without_marks
from storage.formats.report import ReadReport
from storage.formats.tables.columns import CHANNELS, COUNTS, ESTIMATED_LENGTH, MEASURED, SPEEDS
from storage.formats.tables.intervals import IntervalConverter
from storage.formats.tables.plausibility import PlausibilityCheck

_LONGEST_STEP_S = max(INTERVAL_STEPS) * SLOT_S
_SHORTEST_STEP_S = 5


def read_readings(
    source: RecognisedFile, detectors: Sequence[Detector] | None, report: ReadReport
) -> Generator[pl.DataFrame, None, None]:
    """Stream a file's readings in batches.

    A batch has `row`, `time_s`, `detector` (an index into `detectors`) and the file's measures. It has
    `step_s`, `lane`, `vehicle_class` and `doubt` where they apply. Without `detectors`, batches have
    `detector_id` instead, allow any step, and keep travel times as they are.

    Rows come in file order, except that those of a repeated hour come last. A row in which nothing was
    measured is kept, with nulls. `InputError` may be raised after some batches.
    """
    with source.cells(report) as cells:
        reader = _ReadingsParser(cells, source, detectors, report)
        batches = reader.batches()
        if source.format is None:  # an agency's reader knows its own stamps and units
            converter = IntervalConverter(
                source.file.name,
                source.options,
                lambda: _ReadingsParser(cells, source, detectors, ReadReport()).batches(),
                report,
            )
            check = PlausibilityCheck(cells, detectors, source.options, report)
            batches = map(check.inspect, map(converter.convert, batches))
        yield from (batch for batch in batches if batch.height)
    report.require_usable_rows(source.file.name)
    if report.rows_outside == report.rows > 0 and not source.options.selects_subnetwork:
        raise InputError(
            f'{source.file.name}: none of its detectors, such as "{reader.example_outside_id}", is in the network. '
            "Add them to it with `roadcast init`."
        )


class _ReadingsParser:
    """Turns one file's cells into batches of readings."""

    def __init__(
        self, cells: Cells, source: RecognisedFile, detectors: Sequence[Detector] | None, report: ReadReport
    ) -> None:
        self._cells, self._options, self._report = cells, source.options, report
        # An agency's file covers its whole network, of which the store may hold a part.
        self._expects_others = source.format is not None or source.options.selects_subnetwork
        self._ids = None if detectors is None else pl.Enum([detector.detector_id for detector in detectors])
        self._lengths_km = pl.Series([detector.length_km for detector in detectors or ()], dtype=pl.Float64)
        self._is_estimated = pl.Series(
            [(detector.name or "").endswith(ESTIMATED_LENGTH) for detector in detectors or ()],
            dtype=pl.Boolean,
        )
        self._speed_columns = self._find_speed_columns()
        self._occupancies = self._occupancies_above_one = 0
        self._times: dict[str | None, TimeReader] = {}
        self.example_outside_id: str | None = None

    def batches(self) -> Iterator[pl.DataFrame]:
        for rows in self._cells.batches("readings", self._report, self._clean_rules()):
            rows = self._with_steps(self._with_detectors(rows))
            by_zone = (
                rows.partition_by("timezone", as_dict=True) if "timezone" in rows.columns else {(None,): rows}
            )
            for (zone,), part in by_zone.items():
                yield self._parse_measures(self._time_reader(zone).read(self._with_series(part)))
        for times in self._times.values():
            if (held := times.finish()) is not None:
                yield self._parse_measures(held)

    def _time_reader(self, stated: str | None) -> TimeReader:
        zone = (stated or "").strip() or self._options.timezone
        if zone not in self._times:
            if stated and zone not in timezone_names():
                raise InputError(f'{self._cells.file_name}: "{zone}" is not a time zone. Give an IANA name.')
            self._times[zone] = TimeReader(self._cells.file_name, zone, self._report, series="series")
        return self._times[zone]

    def _with_series(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add `series`, which tells apart the rows of one timestamp: by detector, lane and vehicle class."""
        channels = [name for name in CHANNELS if name in rows.columns]
        rows = rows.with_columns(as_text(rows[name]) for name in channels)
        detector = "detector_id" if self._ids is None else "detector"
        return rows.with_columns(series=pl.struct(detector, *channels).hash() if channels else detector)

    def _clean_rules(self) -> CleanRules | None:
        highest = {
            SPEED.name: SPEED.max_value,
            "speed_mph": SPEED.max_value // KM_PER_MILE,
            OCCUPANCY.name: OCCUPANCY.max_value,
        }
        if self._cells.delimiter != ";":  # where a count of 1.234 is unreadable, and its spelling matters
            highest |= {count.name: count.max_value for count in (FLOW, INFLOW, OUTFLOW)}
        return CleanRules({"detector_id": self._ids}, highest) if self._ids is not None else None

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
        if self._ids is None:
            rows = rows.with_columns(as_text(ids))
            named, cure = rows["detector_id"].is_not_null(), "Fill it in."
            return keep_rows(rows, named, self._report, cause="no detector", column="detector_id", cure=cure)
        indexes = (ids if ids.dtype in (pl.String, pl.Enum) else as_text(ids)).cast(self._ids, strict=False)
        if indexes.has_nulls():
            indexes = indexes.fill_null(as_text(ids).cast(self._ids, strict=False))
        if indexes.has_nulls():  # as `export` writes an identifier that a spreadsheet would run
            indexes = indexes.fill_null(as_text(ids).str.strip_prefix("'").cast(self._ids, strict=False))
        rows = rows.with_columns(detector=indexes.to_physical().cast(pl.UInt32))
        if self._expects_others and indexes.has_nulls():
            self._report.rows_outside += indexes.null_count()
            self.example_outside_id = str(ids.filter(indexes.is_null())[0])
            return rows.filter(indexes.is_not_null())
        return keep_rows(
            rows,
            indexes.is_not_null(),
            self._report,
            cause="unknown detector",
            column="detector_id",
            cure="Spell it exactly as in the detectors table, or add it there and run roadcast init.",
        )

    def _with_steps(self, rows: pl.DataFrame) -> pl.DataFrame:
        given_min = self._options.step_min
        if "step_min" not in rows.columns:
            return (
                rows
                if given_min is None
                else rows.with_columns(step_s=pl.lit(round(given_min * 60), pl.Int32))
            )
        minutes = self._numbers(rows["step_min"])
        steps_s = ((minutes if given_min is None else minutes.fill_null(given_min)) * 60).round()
        allowed = steps_s.is_between(_SHORTEST_STEP_S, _LONGEST_STEP_S if self._ids is not None else 10**8)
        rows = rows.with_columns(step_s=steps_s.cast(pl.Int32, strict=False))
        cure = "A step is from 5 seconds to 60 minutes."
        return keep_rows(
            rows,
            allowed | steps_s.is_null(),
            self._report,
            cause="impossible step",
            column="step_min",
            cure=cure,
        )

    def _parse_measures(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Parse and check the measures, count empty and spoiled rows, and mark doubtful readings."""
        rows, imputed = self._without_imputed(rows)
        values: dict[str, pl.Series] = {}
        stated = impossible = pl.repeat(False, rows.height, eager=True)
        for name, label, highest, raw in self._measure_columns(rows):
            stated |= raw.is_not_null()
            checked = drop_impossible(rows, raw, label, highest, self._report).cast(pl.Float32)
            if checked.null_count() > raw.null_count():
                impossible |= checked.is_null() & raw.is_not_nan().fill_null(False)
            values[name] = values[name].fill_null(checked) if name in values else checked
        measures = pl.DataFrame(values)
        spoiled = stated & measures.select(pl.all_horizontal(pl.all().is_null())).to_series()
        self._report.rows_empty += rows.height - int(stated.sum())
        self._report.rows_rejected += int(spoiled.sum())
        about = [
            "row",
            "time_s",
            "detector" if self._ids is not None else "detector_id",
            "step_s",
            *CHANNELS,
        ]
        batch = rows.select(name for name in about if name in rows.columns).hstack(measures)
        if self._ids is None and "observed_pct" in rows.columns:
            batch = batch.with_columns(self._numbers(rows["observed_pct"]).fill_nan(None))
        if self._ids is not None and (imputed.any() or impossible.any()):
            doubt = pl.when(imputed).then(faults.IMPUTED).when(impossible).then(faults.IMPOSSIBLE)
            return batch.with_columns(doubt.cast(pl.Float32).alias(QUALITY_FLAG.name)).filter(
                impossible | ~spoiled
            )
        return batch.filter(~spoiled)

    def _without_imputed(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
        if "observed_pct" not in rows.columns:
            return rows, pl.repeat(False, rows.height, eager=True)
        observed = drop_impossible(
            rows, self._numbers(rows["observed_pct"]), "observed_pct", 100, self._report
        )
        cells = [name for name in MEASURED if name in rows.columns]
        has_cells = rows.select(pl.any_horizontal(pl.col(cells).is_not_null())).to_series()
        if (imputed := observed.eq_missing(0) & has_cells).any():
            self._report.note("Rows with 0% observed were imputed by the agency, and count as not measured.")
        return rows.with_columns(pl.when(~imputed).then(pl.col(cells))), imputed

    def _measure_columns(self, rows: pl.DataFrame) -> Iterator[tuple[str, str, float, pl.Series]]:
        """Yield each column's measure, label in reports, maximum and values.

        A measure's first column has priority.
        """
        has_speed = pl.repeat(False, rows.height, eager=True)
        for column in self._speed_columns:
            if column == "travel_time_s" and self._ids is None:
                seconds = self._numbers(rows[column], thousands=True)
                yield column, "travel time", DAY_S, seconds.set((seconds <= 0).fill_null(False), None)
                continue
            speeds_kmh = self._speeds_kmh(rows, column, has_speed)
            has_speed |= speeds_kmh.is_not_null()
            yield SPEED.name, "speed", SPEED.max_value, speeds_kmh
        # Only `convert` takes steps of more than an hour, whose counts are larger.
        hours = max((rows.select(pl.max("step_s")).item() or 0) / 3600, 1) if "step_s" in rows.columns else 1
        for count in (FLOW, INFLOW, OUTFLOW):
            if count.name in rows.columns:
                yield (
                    count.name,
                    count.name,
                    count.max_value * hours,
                    self._numbers(rows[count.name], thousands=True),
                )
        if "occupancy_pct" in rows.columns:
            yield OCCUPANCY.name, "occupancy", OCCUPANCY.max_value, self._numbers(rows["occupancy_pct"])
        elif "occupancy" in rows.columns:
            yield OCCUPANCY.name, "occupancy", OCCUPANCY.max_value, self._occupancy_fractions(rows) * 100

    def _speeds_kmh(self, rows: pl.DataFrame, column: str, has_speed: pl.Series) -> pl.Series:
        values = self._numbers(rows[column], thousands=column == "travel_time_s")
        if has_speed.any() or (values <= 0).any():
            values = values.set((has_speed | (values <= 0)).fill_null(False), None)
        if column == "travel_time_s":
            return self._speeds_from_travel_times(rows, values)
        in_miles = column == "speed_mph" or (column == "speed" and self._options.speed_unit == "mph")
        return values * KM_PER_MILE if in_miles else values

    def _speeds_from_travel_times(self, rows: pl.DataFrame, travel_times_s: pl.Series) -> pl.Series:
        lengths_km = self._lengths_km.gather(rows["detector"])
        if (unknown := rows.filter(travel_times_s.is_not_null() & lengths_km.is_null())).height:
            raise InputError(
                f"{self._cells.file_name}, row {unknown['row'][0]}: a travel time for the detector "
                f'"{unknown["detector_id"][0]}", which has no length. '
                "Give it length_km in the detectors table."
            )
        if (rough := self._is_estimated.gather(rows["detector"]) & travel_times_s.is_not_null()).any():
            cure = "Run roadcast init on M04A and M05A files together, which measures it."
            values = rows.select("row", "detector_id").filter(rough)
            self._report.drop_values("travel time over an estimated length", values, cure)
            travel_times_s = travel_times_s.set(rough, None)
        return (lengths_km * 3600 / travel_times_s).alias(travel_times_s.name)

    def _occupancy_fractions(self, rows: pl.DataFrame) -> pl.Series:
        """Parse `occupancy` as fractions, refusing the file if the values look like percentages.

        Merely dropping the values above 1 would keep the night's percentages, read a hundred times too high.
        """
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
        values = parse_numbers(cells, self._cells.delimiter, thousands=thousands)
        return without_marks(values, self._report, is_count=cells.name in COUNTS)
