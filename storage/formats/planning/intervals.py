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
from storage.formats.planning.rows import PlanningTable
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

    @property
    def hours(self) -> float | None:
        """The hours that all intervals cover, each as long as the shortest gap; None for a single interval."""
        gaps_s = [(b - a).total_seconds() for a, b in pairwise(self.starts)]
        return len(self.starts) * min((gap for gap in gaps_s if gap > 0), default=0) / 3600 or None


def read_intervals(rows: PlanningTable, day: date | None = None) -> Intervals:
    """Parse a table's `time` column. Bare times of day are placed on `day`."""
    cells, is_dated = rows.frame["time"], True
    if cells.dtype == pl.String and (times_of_day := rows.texts("time").str.extract(_TIME_OF_DAY)).count():
        cells, is_dated = (f"{day or _ANY_DAY} " + times_of_day).fill_null(cells), day is not None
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
    return Intervals(tuple(t if is_zoned else t.replace(tzinfo=None) for t in starts), of_row, is_dated)
