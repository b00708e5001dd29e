"""Tells the two passes of the hour that the clocks repeat apart, by the order of the rows."""

import numpy as np
import polars as pl

from sections.arrays import Bools, Ints

NEAR_S = 3600
"""Rows this close to the repeated hour show which way a file runs, and which pass adjoins them."""

_FIRST, _SECOND, _UNKNOWN = 0, 1, -1


def second_pass(near: pl.DataFrame, series: str) -> pl.Series:
    """Whether each row is of the second pass; null where order cannot tell.

    `near` holds the rows in and near repeated hours in file order: `time_s` as of the first pass,
    `repeat_s` above zero within the hour, and `change`, which tells one night from another.
    """
    times, repeated = near["time_s"].to_numpy(), near["repeat_s"].to_numpy() > 0
    keys = near[series].rank("dense").to_numpy()
    passes = np.full(near.height, _UNKNOWN)
    for night in _groups(near["change"].to_numpy()):
        passes[night] = _by_whole_file(times[night], repeated[night], keys[night])
        if (passes[night] == _UNKNOWN).all():
            for group in _groups(keys[night]):
                rows = night[group]
                passes[rows] = _by_one_series(times[rows], repeated[rows])
    return pl.Series(passes).replace(_UNKNOWN, None).cast(pl.Boolean)


def _groups(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _by_whole_file(times: Ints, repeated: Bools, keys: Ints) -> Ints:
    """In a file sorted by time the clock steps back once, for all: also for those with one pass only."""
    turns = np.flatnonzero(np.diff(times) < 0) + 1
    if len(turns) == 1 and not _is_newest_first(times, repeated):
        turn = turns[0]
        # If nobody is on both sides, the step is only the start of the next detector's rows.
        if repeated[turn - 1] and repeated[turn] and np.isin(keys[:turn], keys[turn:]).any():
            return np.where(np.arange(len(times)) < turn, _FIRST, _SECOND)
    return np.full(len(times), _UNKNOWN)


def _by_one_series(times: Ints, repeated: Bools) -> Ints:
    if not _is_newest_first(times, repeated):
        return _oldest_first(times, repeated)
    return _oldest_first(times[::-1], repeated[::-1])[::-1]


def _is_newest_first(times: Ints, repeated: Bools) -> bool:
    if repeated.all():
        return bool(np.sign(np.diff(times)).sum() < -1)
    return bool(times[0] > times[-1])


def _oldest_first(times: Ints, repeated: Bools) -> Ints:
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
