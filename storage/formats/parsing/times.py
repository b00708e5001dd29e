"""Parsing cells as instants, in seconds of UTC. Each distinct spelling is parsed once.

When the clocks go back, an hour of local times comes twice. The two passes are told apart by the order of the
rows.
"""

import time
from datetime import date

import numpy as np
import polars as pl

from sections.arrays import Bools, Ints
from sections.clock import FIRST_YEAR, LAST_YEAR, day_of
from sections.errors import InputError
from storage.formats.parsing.dates import year_first
from storage.formats.parsing.values import as_text, keep_rows
from storage.formats.report import ReadReport

DAY_S = 86_400
_FIRST_S = day_of(date(FIRST_YEAR, 1, 1)) * DAY_S
_END_S = day_of(date(LAST_YEAR + 1, 1, 1)) * DAY_S

_SPELLING = r"""(?xi)^
    (?<year>[0-9]{4}) (?: [-/.] (?<month>[0-9]{1,2}) [-/.] (?<day>[0-9]{1,2}) | (?<month_day>[0-9]{4}) )
    (?: (?:T|\s+)
        (?<hour>[0-9]{1,2}) :? (?<minute>[0-5][0-9]) (?: :? (?<second>[0-5][0-9] (?:[.,][0-9]+)?) )?
        \s* (?<half>[AP]M)? \s* (?<utc>Z|UTC|GMT)?
        (?: (?<sign>[-+]) (?<offset_h>0[0-9]|1[0-4]) (?: :? (?<offset_min>[0-5][0-9]) )? )?
    )?$"""

_CURES = {
    "unreadable time": "Write times year first, as in 2024-05-01 17:00 or 2024-05-01T17:00+08:00, "
    "or pass --date-order.",
    "time out of range": f"Times must lie in the years {FIRST_YEAR} to {LAST_YEAR}.",
    "time in the future": "Check the file's dates, and this machine's clock.",
    "skipped local time": "The clocks went forward over it. Check the time zone, or write offsets.",
    "ambiguous local time": "The clocks went back, so it came twice. Write times with their offsets.",
}
_CAUSE = pl.Enum(list(_CURES))
_WORKING_COLUMNS = ("repeat_s", "change", "cause")
_NEAR_S = 3600
"""Rows this close to the repeated hour show which way a file runs, and which pass adjoins them."""

_FIRST, _SECOND, _UNKNOWN = 0, 1, -1


class TimeReader:
    """Adds `time_s` to one file's batches, and rejects the rows whose `time` is no instant.

    Rows in the hour that the clocks repeat are held back until `finish`, when all their order is
    known. `series` names the column that tells one detector's rows from another's; without it the
    rows are events, whose order tells nothing. `by_wall_clock` takes a repeated time for its first
    pass and moves a skipped one forward, so that neither is lost.
    """

    def __init__(
        self,
        file_name: str,
        timezone: str | None,
        report: ReadReport,
        *,
        series: str | None,
        future: bool = False,
        by_wall_clock: bool = False,
    ) -> None:
        self._file_name, self._timezone, self._report, self._series = file_name, timezone, report, series
        self._latest_s = _END_S if future else int(time.time()) + DAY_S
        self._by_wall_clock = by_wall_clock
        self._near_change: list[pl.DataFrame] = []

    def read(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows with `time_s` added, without those that are rejected or held back."""
        spellings, codes = _distinct(rows["time"])
        instants = self._instants(spellings)
        if not instants.select((pl.col("cause").is_not_null() | pl.col("change").is_not_null()).any()).item():
            return rows.with_columns(instants["time_s"].gather(codes))
        rows = rows.hstack(instants[codes])
        for cause in instants["cause"].drop_nulls().unique(maintain_order=True):
            rows = self._keep(rows, rows["cause"].ne_missing(cause), cause)
        if (near := rows.filter(pl.col("change").is_not_null())).height:
            self._near_change.append(near)
        return rows.filter(pl.col("repeat_s") == 0).drop(_WORKING_COLUMNS)

    def finish(self) -> pl.DataFrame | None:
        """Place the rows of repeated hours that were held back, and return them, or None if there were none."""
        if not self._near_change:
            return None
        near = pl.concat(self._near_change, how="vertical_relaxed")  # some batches are typed, some text
        second = _is_second_pass(near, self._series) if self._series else pl.lit(None, pl.Boolean)
        rows = near.with_columns(pl.col("time_s") + pl.col("repeat_s") * second).filter(
            pl.col("repeat_s") > 0
        )
        rows = self._keep(rows, rows["time_s"].is_not_null(), "ambiguous local time")
        if rows.height:
            self._report.note(
                f"{rows.height:,} rows in the hour that the clocks repeat were placed by order."
            )
        return rows.drop(_WORKING_COLUMNS)

    def read_all(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Read a whole table at once, keeping the order of its rows."""
        rows, held = self.read(rows), self.finish()
        return rows if held is None else pl.concat([rows, held]).sort("row")

    def _keep(self, rows: pl.DataFrame, good: pl.Series, cause: str) -> pl.DataFrame:
        return keep_rows(rows, good, self._report, cause=cause, column="time", cure=_CURES[cause])

    def _instants(self, spellings: pl.Series) -> pl.DataFrame:
        """Return `time_s` of the first pass, `repeat_s` from there to the second, `change`, and the `cause` of
        rejection.
        """
        parsed = _parse(spellings)
        wall_s, offset_s = pl.col("wall_s"), pl.col("offset_s")
        in_range = wall_s.is_between(_FIRST_S, _END_S, closed="left")
        local_s = pl.when(in_range & offset_s.is_null()).then(wall_s)
        zone = "UTC"
        if parsed.select(local_s.is_not_null().any()).item():
            zone = require_zone(self._file_name, "time", self._timezone)
            self._report.note(f"Times without an offset were taken to be in {zone}.")
        time_s = pl.coalesce(wall_s - offset_s, _utc_s(local_s, zone))
        repeat_s, change = (
            (_utc_s(local_s, zone, latest=True) - time_s).fill_null(0),
            _clock_change_id(local_s, zone),
        )
        if self._by_wall_clock:
            time_s = time_s.fill_null(_utc_s(local_s + 3600, zone))
            repeat_s, change = pl.lit(0, pl.Int64), pl.lit(None, pl.Int64)
        cause = (
            pl.when(wall_s.is_null())
            .then(pl.lit("unreadable time"))
            .when(~in_range)
            .then(pl.lit("time out of range"))
            .when(time_s.is_null())
            .then(pl.lit("skipped local time"))
            .when(time_s > self._latest_s)
            .then(pl.lit("time in the future"))
        )
        instants = parsed.lazy().select(
            time_s=time_s, repeat_s=repeat_s, change=change, cause=cause.cast(_CAUSE)
        )
        return instants.collect()


def parse_dates(cells: pl.Series) -> pl.Series:
    """Parse each cell's date as written, without converting zones. Null where it is unreadable or out of range."""
    if isinstance(cells.dtype, pl.Datetime):
        cells = cells.dt.replace_time_zone(None)
    wall_s = pl.col("wall_s")
    day = pl.when(wall_s.is_between(_FIRST_S, _END_S, closed="left")).then(wall_s // DAY_S)
    return _parse(cells).select(day.cast(pl.Date).alias(cells.name)).to_series()


def keep_dated(rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Parse the column `date`, and reject the rows where it cannot be read."""
    cure = f"Write dates year first, as in 2024-05-01, in the years {FIRST_YEAR} to {LAST_YEAR}."
    readable = parse_dates(rows["date"]).is_not_null()
    rows = keep_rows(rows, readable, report, cause="unreadable date", column="date", cure=cure)
    return rows.with_columns(parse_dates(rows["date"]))


def require_zone(file_name: str, column: str, timezone: str | None) -> str:
    """Return the time zone, or raise `InputError` if none was given for local times."""
    if timezone is None:
        raise InputError(f'{file_name}, column "{column}": no offset, so no time zone. Pass --timezone.')
    return timezone


def _distinct(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Return the distinct cells, and each cell's index among them."""
    if cells.head(1024).rle().len() * 8 < min(len(cells), 1024):  # sorted by time: no need to hash every cell
        lengths, values = cells.rle().struct.unnest()
        return values, pl.Series(np.repeat(np.arange(len(values), dtype=np.uint32), lengths.to_numpy()))
    if cells.dtype == pl.String:
        cells = cells.fill_null("")
        spellings = cells.unique()
        return spellings, cells.cast(pl.Enum(spellings)).to_physical()
    spellings = cells.unique().sort()
    return spellings, spellings.search_sorted(cells)


def _parse(cells: pl.Series) -> pl.DataFrame:
    """Return `wall_s`, what the clock showed, and `offset_s`, which is null for a local time."""
    if isinstance(cells.dtype, pl.Datetime):
        offset_s = pl.lit(0 if cells.dtype.time_zone else None, pl.Int64)
        return ((cells.dt.epoch("ms") + 500) // 1000).to_frame("wall_s").with_columns(offset_s=offset_s)
    spellings = as_text(cells)
    parts = spellings.str.extract_groups(_SPELLING).struct.unnest()
    if parts["year"].null_count() > spellings.null_count():
        spellings = year_first(spellings).zip_with(parts["year"].is_null(), spellings)
        parts = spellings.str.extract_groups(_SPELLING).struct.unnest()
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    has_offset = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    return parts.select(
        wall_s=_day() * DAY_S + _second_of_day(),
        offset_s=pl.when(has_offset).then(sign * (_part("offset_h") * 3600 + _part("offset_min") * 60)),
    )


def _day() -> pl.Expr:
    month_day = pl.coalesce("month_day", pl.col("month").str.zfill(2) + pl.col("day").str.zfill(2))
    return (pl.col("year") + month_day).str.to_date("%Y%m%d", strict=False).cast(pl.Int64)


def _second_of_day() -> pl.Expr:
    half = pl.col("half").str.to_uppercase()
    hour = (
        pl.when(half.is_null())
        .then(_part("hour"))
        .when(_part("hour") <= 12)
        .then(_part("hour") % 12 + 12 * (half == "PM"))
    )
    # Spreadsheets keep times as fractions of a day, which turns 00:05:00 into 00:04:59.999.
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).round().cast(pl.Int64).fill_null(0)
    total = hour * 3600 + _part("minute") * 60 + second
    return pl.when(total <= DAY_S).then(total)


def _part(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64).fill_null(0)


def _utc_s(wall_s: pl.Expr, zone: str, *, latest: bool = False) -> pl.Expr:
    wall = (wall_s * 1000).cast(pl.Datetime("ms"))
    zoned = wall.dt.replace_time_zone(zone, ambiguous="latest" if latest else "earliest", non_existent="null")
    return zoned.dt.epoch("s")


def _clock_change_id(wall_s: pl.Expr, zone: str) -> pl.Expr:
    """Number the night of each time that is in or near a repeated hour. Other times give null."""
    span_s = _utc_s(wall_s + _NEAR_S, zone, latest=True) - _utc_s(wall_s - _NEAR_S, zone)
    # Clocks go back within hours of midnight, so days that start at noon keep a night together.
    return pl.when(span_s > 2 * _NEAR_S).then((wall_s + DAY_S // 2) // DAY_S)


def _is_second_pass(near: pl.DataFrame, series: str) -> pl.Series:
    """Tell whether each row belongs to the second pass of a repeated hour. Null where the order cannot tell.

    `near` holds the rows in and near repeated hours in file order: `time_s` as of the first pass, `repeat_s`
    above zero within the hour, and `change`, which tells one night from another.
    """
    times, repeated = near["time_s"].to_numpy(), near["repeat_s"].to_numpy() > 0
    keys = near[series].rank("dense").to_numpy()
    passes = np.full(near.height, _UNKNOWN)
    for night in _groups(near["change"].to_numpy()):
        passes[night] = _passes_by_file_order(times[night], repeated[night], keys[night])
        if (passes[night] == _UNKNOWN).all():
            for group in _groups(keys[night]):
                rows = night[group]
                passes[rows] = _passes_by_series_order(times[rows], repeated[rows])
    return pl.Series(passes).replace(_UNKNOWN, None).cast(pl.Boolean)


def _groups(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _passes_by_file_order(times: Ints, repeated: Bools, keys: Ints) -> Ints:
    """Assign passes in a file sorted by time, where the clock steps back once for all detectors.

    That also places the detectors that have only one pass.
    """
    turns = np.flatnonzero(np.diff(times) < 0) + 1
    if len(turns) == 1 and not _is_newest_first(times, repeated):
        turn = turns[0]
        # If nobody is on both sides, the step is only the start of the next detector's rows.
        if repeated[turn - 1] and repeated[turn] and np.isin(keys[:turn], keys[turn:]).any():
            return np.where(np.arange(len(times)) < turn, _FIRST, _SECOND)
    return np.full(len(times), _UNKNOWN)


def _passes_by_series_order(times: Ints, repeated: Bools) -> Ints:
    if not _is_newest_first(times, repeated):
        return _passes_if_oldest_first(times, repeated)
    return _passes_if_oldest_first(times[::-1], repeated[::-1])[::-1]


def _is_newest_first(times: Ints, repeated: Bools) -> bool:
    if repeated.all():
        return bool(np.sign(np.diff(times)).sum() < -1)
    return bool(times[0] > times[-1])


def _passes_if_oldest_first(times: Ints, repeated: Bools) -> Ints:
    passes = np.full(len(times), _UNKNOWN)
    hour = np.flatnonzero(repeated)
    turns = np.flatnonzero(np.diff(times) < 0) + 1
    if not len(hour) or len(turns) > 1:
        return passes
    if len(turns) == 1:
        if repeated[turns[0] - 1] and repeated[turns[0]]:
            passes[hour] = np.where(hour < turns[0], _FIRST, _SECOND)
    elif (np.unique(times[hour], return_counts=True)[1] == 2).all():  # hourly, or sorted by the wall clock
        passes[hour] = np.tile([_FIRST, _SECOND], len(hour) // 2)
    elif repeated[0] != repeated[-1] and np.diff(times[hour]).all():  # the rows end, or begin, in the hour
        passes[hour] = _FIRST if repeated[-1] else _SECOND
    return passes
