"""The `time` column of a planning table."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from sections.arrays import Ints
from sections.errors import InputError
from storage.formats.parsing.dates import NO_DATE
from storage.formats.parsing.times import TimeReader
from storage.formats.parsing.values import parse_numbers
from storage.formats.planning.rows import PlanningTable
from storage.formats.planning.source import Warn
from storage.formats.report import ReadReport

_TIME_OF_DAY = rf"(?i)^{NO_DATE}" r"([0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[ap]m)?)$"
_ANY_DAY = date(2001, 1, 1)


@dataclass(frozen=True, eq=False)
class Intervals:
    """The distinct intervals of a planning table."""

    starts: tuple[datetime, ...]
    """In order. They have no time zone if neither the file nor the user gave one."""
    row_intervals: Ints
    """Each row's index in `starts`."""
    is_dated: bool
    """False if the table gives only times of day."""
    has_times_of_day: bool = False
    """Whether any time came without a date."""
    step_min: float | None = None
    """The length of an interval, if the table states it."""

    @property
    def hours(self) -> float | None:
        """The hours that all intervals cover, each as long as stated or else as the shortest gap.

        None for a single interval of unknown length.
        """
        if self.step_min:
            return len(self.starts) * self.step_min / 60
        gaps_s = [(b - a).total_seconds() for a, b in pairwise(self.starts)]
        return len(self.starts) * min((gap for gap in gaps_s if gap > 0), default=0) / 3600 or None


def read_intervals(rows: PlanningTable, day: date | None = None) -> Intervals:
    """Parse a table's `time` column. Bare times of day are placed on `day`."""
    cells, has_times_of_day = rows.frame["time"], False
    if cells.dtype == pl.String and (times_of_day := rows.texts("time").str.extract(_TIME_OF_DAY)).count():
        cells, has_times_of_day = (f"{day or _ANY_DAY} " + times_of_day).fill_null(cells), True
    frame, zone = rows.frame.select("row", time=cells), rows.options.timezone

    def seconds(timezone: str | None) -> Ints:
        report = ReadReport()
        reader = TimeReader(rows.name, timezone, report, series=None, future=True, by_wall_clock=True)
        read = reader.read(frame)
        report.require_all_rows(rows.name)
        return read["time_s"].to_numpy()

    try:
        time_s, is_zoned = seconds(zone), True
    except InputError:
        time_s, is_zoned = seconds(zone or "UTC"), False
    distinct, of_row = np.unique(time_s, return_inverse=True)
    starts = [datetime.fromtimestamp(each, ZoneInfo(zone) if zone else UTC) for each in distinct.tolist()]
    return Intervals(
        tuple(t if is_zoned else t.replace(tzinfo=None) for t in starts),
        of_row,
        day is not None or not has_times_of_day,
        has_times_of_day,
        _stated_step_min(rows),
    )


def read_hours(rows: PlanningTable, intervals: Intervals | None, warn: Warn) -> float | None:
    """Return the hours that a table covers, by its times and its column `step_min`; None if it does not tell."""
    step_min = _stated_step_min(rows)
    if step_min is None and (rows.texts("step_min") != "").any():
        warn(
            f'{rows.name}, column "step_min": was not used, as it is not one number. Give all rows one step.'
        )
    return intervals.hours if intervals else step_min and step_min / 60


def _stated_step_min(rows: PlanningTable) -> float | None:
    steps = parse_numbers(rows.texts("step_min"), rows.delimiter).drop_nulls().unique()
    return float(steps[0]) if len(steps) == 1 and 0 < steps[0] < np.inf else None
