"""Reading a wide table (a time column, then a column for each detector) as one row for each reading."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from sections.errors import InputError
from storage.formats.containers.cells import Cells, CleanRules, column_at
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.dates import looks_like_a_time
from storage.formats.parsing.values import is_missing, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import KNOWN, MEASURED, column_name

_BATCH_CELLS = 1 << 19
_MANY_COLUMNS = 20
_COLUMNS_AT_ONCE = 128
"""Parquet keeps a page in memory for each column that is being read."""
_IN_A_NAME = {
    "speed_mph": "mph",
    "speed_kmh": "kmh|kph|km_h",
    "travel_time_s": "travel_times?_(?:s|sec|seconds)",
    "occupancy_pct": "occupancy_(?:pct|percent)",
    "occupancy": "occupancy(?!_pct|_percent)",
    "inflow": "inflows?",
    "outflow": "outflows?",
    "flow": "flows?|volumes?",
    "speed": "speeds?",
}
RATE = re.compile(r"vph|veh_h|per_hour")
"""Marks a name of counts as that of an hourly rate."""
_INDEX = re.compile(r"|unnamed_\d+|index(?:_level_\d+)?")


def is_wide(cells: Cells, options: ReadOptions) -> bool:
    """Tell whether a table has a column for each detector."""
    if options.format == "plain" or "detector_id" in cells.columns:
        return False
    if options.format == "wide":
        return True
    if KNOWN.intersection(cells.columns) - {"date", "time", "starts_at", "ends_at"}:
        return False
    times = time_columns(cells)
    others = list(_detector_columns(cells, times).values())[:_MANY_COLUMNS]
    if not times or not others:
        return False
    if options.measure or len(others) == _MANY_COLUMNS:
        return True
    # A long table under its own headings repeats its times, or has a column of words.
    stamps = list(zip(*map(cells.head, times.values()), strict=True))
    samples = [pl.Series(cells.head(index), dtype=pl.String) for index in others]
    words = any(parse_numbers(each, None).is_nan().sum() * 2 > len(each) for each in samples)
    return len(set(stamps)) * 2 > len(stamps) and not words


def measure_in_name(file: InputFile) -> str | None:
    """Return the measure that the file's name mentions, if it mentions exactly one."""
    name = column_name(file.stem)
    found = [each for each, words in _IN_A_NAME.items() if re.search(f"(?<![a-z])(?:{words})(?![a-z])", name)]
    if found[1:] == ["speed"] and found[0].startswith("speed_"):
        return found[0]
    return found[0] if len(found) == 1 and not RATE.search(name) else None


class WideCells(Cells):
    """A wide table, presented as a long one with `time`, `detector_id` and one measure."""

    def __init__(self, wide: Cells, file: InputFile, options: ReadOptions) -> None:
        self._wide = wide
        self._times = time_columns(wide) or {"time": 0}
        self._detectors = _detector_columns(wide, self._times)
        if not self._detectors:
            raise InputError(
                f"{file.name}, header: a wide table needs a column for each detector after its time."
            )
        self._measure = _measure(file, options)
        self.given_detector = options.detector if len(self._detectors) == 1 else None
        """What `--detector` calls a lone column of values, whose heading may be just "value"."""
        super().__init__(file.name, [*self._times, "detector_id", self._measure], delimiter=wide.delimiter)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        wide, measure, ids = self._wide, self._measure, list(self._detectors)
        indexes = list(self._detectors.values())
        if (
            self.given_detector not in (None, ids[0])
            and clean
            and ids[0] in clean.names["detector_id"].categories
        ):
            report.warn(f'--detector has no effect: the heading "{ids[0]}" names a detector of the network.')
        elif self.given_detector:
            ids = [self.given_detector]
        report.note(f"Read as a wide table of {measure} for {len(ids):,} detectors; a cell counts as a row.")
        first_time = min(self._times.values())
        if unnamed := [
            index + 1 for index, name in enumerate(wide.columns) if not name and index > first_time
        ]:
            report.note(f"Columns with no heading, such as number {unnamed[0]}, were not used.")
        stamps = {column_at(index): name for name, index in self._times.items()}
        group_size = _COLUMNS_AT_ONCE if wide.by_column else len(ids)
        for start in range(0, len(ids), group_size):
            group = ids[start : start + group_size]
            places = [column_at(index) for index in indexes[start : start + group_size]]
            for batch in wide.read([*stamps, *places], report):
                for rows in batch.iter_slices(max(_BATCH_CELLS // len(group), 1)):
                    times = rows.select("row", *stamps).rename(stamps)
                    yield _unpivot(times, rows.drop("row", *stamps), group, measure).select("row", *wanted)


def _unpivot(times: pl.DataFrame, values: pl.DataFrame, ids: list[str], measure: str) -> pl.DataFrame:
    """Turn the detectors' columns into rows, keeping the file's order of rows."""
    columns = values.get_columns()
    if len({column.dtype for column in columns}) > 1:
        kind = pl.Float64 if all(column.dtype.is_numeric() for column in columns) else pl.String
        columns = [column.cast(kind) for column in columns]
    row, column = np.divmod(np.arange(values.height * len(ids), dtype=np.uint32), len(ids))
    cells = pl.concat(columns, rechunk=True).gather(column * values.height + row)
    return times[row].with_columns(cells.alias(measure), detector_id=pl.Series(ids).gather(column))


def time_columns(cells: Cells) -> dict[str, int]:
    """Find the columns of date and time. pandas writes its index first in text and last in Parquet, often unnamed."""
    if "time" in cells.columns:
        return {name: cells.columns.index(name) for name in ("date", "time") if name in cells.columns}
    last = len(cells.columns) - 1
    for index in (0, min(1, last), last):
        head = pl.Series(cells.head(index), dtype=pl.String)
        filled = head.filter(~is_missing(head))
        if sum(map(looks_like_a_time, filled)) * 2 > len(filled):
            return {"time": index}
    return {}


def _detector_columns(cells: Cells, times: dict[str, int]) -> dict[str, int]:
    found: dict[str, int] = {}
    for index, heading in enumerate(cells.headings):
        if index in times.values() or _INDEX.fullmatch(cells.columns[index]):
            continue
        if found.setdefault(heading.strip(), index) != index:
            raise InputError(
                f'{cells.file_name}, header: two columns are named "{heading[:40]}". Remove one.'
            )
    return found


def stated_measure(file: InputFile, options: ReadOptions) -> str | None:
    """Return what the flags or the file's name say a wide table's cells are."""
    return column_name(options.measure) or measure_in_name(file) or ("speed" if options.speed_unit else None)


def _measure(file: InputFile, options: ReadOptions) -> str:
    measure = stated_measure(file, options)
    choices = ", ".join(name for name in MEASURED if name != "speed")
    if measure is None:
        raise InputError(
            f"{file.name}: looks like a wide table, a column for each detector, but does not say what its "
            f"cells are. Pass --measure with one of {choices}; or, if it is not one, name its --columns."
        )
    if measure not in MEASURED:
        raise InputError(f'--measure: there is no "{options.measure}". Choose from: {choices}.')
    if measure == "speed" and not options.speed_unit:
        raise InputError(
            f"{file.name}: speeds with no unit. Pass --speed-unit, or --measure speed_kmh or speed_mph."
        )
    return f"speed_{options.speed_unit}" if measure == "speed" else measure
