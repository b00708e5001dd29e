"""One section's speeds over the outlook: weighted quantiles of past dates at about the same time of day."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.clock import SLOTS_PER_DAY
from sections.compiling import compiled
from sections.history.nan_statistics import nan_mean
from sections.history.view import History
from sections.measures import MISSING, SPEED
from sections.outlook.dates import OUTLOOK_DAYS, DateWeights, effective_dates

OUTLOOK_SLOTS = OUTLOOK_DAYS * SLOTS_PER_DAY
SLOTS_PER_QUARTER = 3
QUARTERS_PER_DAY = SLOTS_PER_DAY // SLOTS_PER_QUARTER

_OFFSETS = np.array([-4, -2, 0, 2, 4])
_OFFSET_WEIGHTS = np.array([2, 3, 4, 3, 2])
"""A queue does not keep to the minute, so the readings up to 20 minutes away count too."""
_LEVELS = np.array([0.5, 0.1, 0.9], np.float32)
_MIN_KMH = 1.0


@dataclass(frozen=True)
class RangeWidening:
    """Turns the quantiles of the dates into a range that holds 80%. A few dates understate the spread.

    With n effective dates, each side is scaled by base + scale / n, and gains floor_share / n of the forecast.
    """

    base: float
    scale: float
    floor_share: float

    def apply(self, forecast: Floats, p10: Floats, p90: Floats, dates: Floats) -> tuple[Floats, Floats]:
        dates = np.maximum(dates, 1).astype(np.float32)
        factor, floor = self.base + self.scale / dates, forecast * (self.floor_share / dates)
        return forecast - factor * (forecast - p10) - floor, forecast + factor * (p90 - forecast) + floor


_WIDENING = RangeWidening(base=0.9, scale=0.5, floor_share=0.03)


@dataclass(frozen=True, eq=False)
class SectionOutlook:
    """A section's outlook, packed. Only a detector without a speed on any of the dates is missing."""

    speeds: Packed
    """(3, detector, slot from the first midnight): the speed, then its p10 and p90."""
    past_speeds: Packed
    """(detector, quarter of an hour of the day, date): the speeds on the distinct dates of the scenarios."""


def section_outlook(history: History, dates: DateWeights) -> SectionOutlook:
    """Return the outlook of a section, from its history as it was at the outlook's first midnight."""
    clock = history.clock
    times = np.arange(_OFFSETS[0], SLOTS_PER_DAY + _OFFSETS[-1])
    past_kmh = history.readings(SPEED).at(clock.slots_on_days(dates.days, times))
    profiles_kmh = _daily_profiles(past_kmh, dates.weights)
    wall = clock.wall_slots(clock.midnight(dates.first_day) + np.arange(OUTLOOK_SLOTS))
    # When the clocks go forward, the last hour falls on one day more.
    day = np.minimum(wall // SLOTS_PER_DAY - dates.first_day, OUTLOOK_DAYS - 1)
    return SectionOutlook(
        SPEED.pack(profiles_kmh)[:, :, day, wall % SLOTS_PER_DAY],
        SPEED.pack(_scenario_speeds(past_kmh[:, -_OFFSETS[0] : -_OFFSETS[-1]], profiles_kmh[0], dates)),
    )


def _daily_profiles(past_kmh: Floats, weights: Floats) -> Floats:
    """Return the speed, p10 and p90 as (3, detector, day, time of day).

    `past_kmh` is (date, time, detector), with a margin for the offsets at each end of the day. At a time of day
    for which a detector has no reading, its readings of all times stand in.
    """
    profiles = np.empty((3, past_kmh.shape[2], len(weights), SLOTS_PER_DAY), np.float32)
    windows = np.arange(SLOTS_PER_DAY)[:, None] + _OFFSETS - _OFFSETS[0]
    sample_weights = np.kron(weights, _OFFSET_WEIGHTS)
    for detector, own in enumerate(SPEED.pack(past_kmh).transpose(2, 0, 1)):
        samples = own[:, windows].transpose(1, 0, 2).reshape(SLOTS_PER_DAY, -1)
        found = weighted_quantiles(samples, sample_weights, _LEVELS) / SPEED.scale
        if np.isnan(found).any() and (own != MISSING).any():
            at_any_time = np.quantile(own[own != MISSING], _LEVELS) / SPEED.scale
            found = np.where(np.isnan(found), at_any_time[:, None, None], found)
        profiles[:, detector] = found
    has_readings = np.asarray(~np.isnan(past_kmh).all(axis=1))
    counted = effective_dates(has_readings.T[:, None] * weights)
    profiles[1], profiles[2] = _WIDENING.apply(profiles[0], profiles[1], profiles[2], counted[:, :, None])
    return np.clip(profiles, _MIN_KMH, SPEED.max_value, out=profiles)


def _scenario_speeds(past_kmh: Floats, profile_kmh: Floats, dates: DateWeights) -> Floats:
    """Return the speeds on the scenarios' dates, as (detector, quarter of an hour, date).

    `past_kmh` is (date, time of day, detector). A date's gaps take the outlook of the day that is most like it.
    """
    used = np.searchsorted(dates.days, np.unique(dates.scenario_days()))
    fallback_kmh = profile_kmh[:, dates.weights[:, used].argmax(axis=0)].transpose(1, 2, 0)

    def by_quarter(speed_kmh: Floats) -> Floats:
        slots = speed_kmh.reshape(len(used), QUARTERS_PER_DAY, SLOTS_PER_QUARTER, speed_kmh.shape[2])
        return nan_mean(np.moveaxis(slots, 2, 0)).T

    measured_kmh = by_quarter(past_kmh[used])
    return np.maximum(np.where(np.isnan(measured_kmh), by_quarter(fallback_kmh), measured_kmh), _MIN_KMH)


def weighted_quantiles(samples: Packed, weights: Floats, levels: Floats) -> Floats:
    """Return the quantiles of each row of samples under each row of weights, as (level, weighting, row).

    A quantile is the lowest sample at which the running weight reaches the level. Missing samples are skipped,
    and a row without any that has weight gives NaN. A row has at most 65,536 samples.

    >>> weighted_quantiles(np.array([[30, -1, 10, 20]], np.int16), np.array([[3, 9, 1, 1]]), np.array([0.3, 0.5]))
    array([[[20.]],
    <BLANKLINE>
           [[30.]]], dtype=float32)
    """
    # Sorting each value together with its place is several times quicker than argsort.
    keys = np.sort(samples.astype(np.int32) << 16 | np.arange(samples.shape[1], dtype=np.int32))
    found = np.empty((len(levels), len(weights), len(samples)), np.float32)
    _pick_quantiles(keys, np.ascontiguousarray(weights.T, np.float32), levels.astype(np.float32), found)
    return found


@compiled
def _pick_quantiles(keys: Ints, weights: Floats, levels: Floats, found: Floats) -> None:
    """Fill `found` from sorted keys (row, sample). `weights` is (sample, weighting)."""
    count, weightings = weights.shape
    running = np.empty((count + 1, weightings), np.float32)
    for weighting in range(weightings):
        running[0, weighting] = 0
    for row in range(len(keys)):
        for i in range(count):
            place, is_known = keys[row, i] & 0xFFFF, np.float32(keys[row, i] >= 0)
            for weighting in range(weightings):
                running[i + 1, weighting] = running[i, weighting] + is_known * weights[place, weighting]
        for weighting in range(weightings):
            total = running[count, weighting]
            for level in range(len(levels)):
                wanted, low, high = levels[level] * total, 0, count - 1
                while low < high:
                    middle = (low + high) // 2
                    if running[middle + 1, weighting] < wanted:
                        low = middle + 1
                    else:
                        high = middle
                found[level, weighting, row] = keys[row, low] >> 16 if total > 0 else np.nan
