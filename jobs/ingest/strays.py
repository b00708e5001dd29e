"""Finding stray rows: a few that lie far in time from all the others, as a mistyped year puts them."""

from collections.abc import Collection, Iterable
from itertools import pairwise


def stray_islands(new: Iterable[int], stored: Collection[int], max_gap: int) -> list[list[int]]:
    """Return the runs of `new` periods that are cut off from all `stored` ones, each in order.

    Periods are whole numbers, such as days. Two belong to one run if they are at most `max_gap` apart.
    The caller decides which runs hold too little to be believed. If nothing is stored, every run is returned.

    >>> stray_islands([3, 4, 370, 371], stored={1, 2}, max_gap=7)
    [[370, 371]]
    """
    periods = sorted({*new, *stored})
    starts = [i for i in range(len(periods)) if i == 0 or periods[i] - periods[i - 1] > max_gap]
    runs = [periods[start:stop] for start, stop in pairwise([*starts, len(periods)])]
    return [run for run in runs if not any(period in stored for period in run)]
