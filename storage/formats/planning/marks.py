"""Numbers that programs write in place of "no path", "no limit" or "not known", such as 999999."""

import numpy as np

from sections.arrays import Bools, Floats

_INTEGER_LIMITS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)
_HUGE = 1e12
_FAR_ABOVE = 3


def is_nines(values: Floats, digits: int) -> Bools:
    """Tell which values are `digits` or more nines, such as 9999 or 9999.99."""
    found = np.zeros(values.shape, np.bool_)
    large = (values >= 10**digits - 1) & (values < _HUGE)
    whole = np.floor(values[large])
    is_plain = (values[large] == whole) | (values[large] - whole > 0.899)
    found[large] = is_plain & np.isin(whole, 10.0 ** np.arange(digits, 13) - 1)
    return found


def is_negative_mark(values: Floats) -> Bools:
    """Tell which values are -1, -9, -99 and so on."""
    return np.equal(values, -1) | is_nines(-values, 1)


def is_infinite_mark(values: Floats) -> Bools:
    """Tell which costs or times stand for infinity.

    A mark has a telling form and lies above all ordinary values, so 9999 among other distances in metres is a
    distance. A mark below 99999 must lie far above them.
    """
    has_form = is_nines(values, 3) | np.isin(values, [*10.0 ** np.arange(5, 12), *_INTEGER_LIMITS])
    is_huge = values >= _HUGE
    highest = values[~has_form & (values < _HUGE)].max(initial=0)
    is_far = (values > _FAR_ABOVE * highest) & (highest > 0)
    marks: Bools = is_huge | (has_form & (values > highest) & (is_far | (values >= 10**5 - 1)))
    return marks


def is_unknown_mark(values: Floats) -> Bools:
    """Tell which numbers of trips stand for "not known": five or more nines, far above all other values."""
    has_form = is_nines(values, 5)
    highest = values[~has_form & ~np.isnan(values)].max(initial=0)
    marks: Bools = has_form & (values > _FAR_ABOVE * highest) & (highest > 0)
    return marks
