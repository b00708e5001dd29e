"""When detectors report nothing: about 4% of the time in outages of days, and 1% in short gaps."""

import numpy as np

from sections.arrays import Bools, Ints
from sections.clock import SLOTS_PER_DAY
from sections.simulation.random_streams import Subject, generator

_PERIOD_SLOTS = 8 * SLOTS_PER_DAY
"""Outages are drawn for a period at a time, and none is longer than a period."""
_OUTAGES_PER_PERIOD = 0.062
_GAPS_PER_DAY = 0.55
_MEAN_GAP_SLOTS = 6


def silent(seed: int, slots: Ints, detectors: int) -> Bools:
    """(slot, detector) for the slots of one day."""
    first, last = int(slots[0]), int(slots[-1])
    spells = [
        _outages(seed, period, detectors)
        for period in range(first // _PERIOD_SLOTS - 1, last // _PERIOD_SLOTS + 1)
    ]
    random = generator(seed, Subject.GAPS, first)
    gaps = random.poisson(_GAPS_PER_DAY * detectors)
    lengths = random.geometric(1 / _MEAN_GAP_SLOTS, gaps)
    spells.append(np.array([random.integers(detectors, size=gaps), random.choice(slots, gaps), lengths]))
    detector, start, length = np.hstack(spells)
    begins, ends = np.clip([start - first, start + length - first], 0, len(slots))
    mask = np.zeros((len(slots), detectors), np.bool_)
    for column, begin, end in zip(detector.tolist(), begins.tolist(), ends.tolist(), strict=True):
        mask[begin:end, column] = True
    return mask


def _outages(seed: int, period: int, detectors: int) -> Ints:
    """(3, outage): the detector, the first slot and the length in slots."""
    random = generator(seed, Subject.OUTAGES, period)
    failing = np.flatnonzero(random.random(detectors) < _OUTAGES_PER_PERIOD)
    starts = period * _PERIOD_SLOTS + random.integers(_PERIOD_SLOTS, size=len(failing))
    return np.array([failing, starts, random.integers(SLOTS_PER_DAY, _PERIOD_SLOTS, len(failing))])
