"""Estimates of a section's coming flows, and the conditions that say how far to trust each.

Every estimate is a profile of past dates, today's ratio to a profile, or both. Flows are vehicles in five minutes.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.history.nan_statistics import nan_mean, nan_means, nan_quantiles, nan_to_zero
from sections.history.readings import Readings
from sections.history.view import History, cached_per_day
from sections.measures import FLOW, SPEED
from sections.network.global_section import GlobalSection

PREDICTED_STEPS = np.array([0, 2, 5, 11, 17, 29, 47, 71])
"""The steps at which the estimates are weighed. The weights are interpolated in between."""
INTERPOLATION = np.array(
    [np.interp(HORIZON_STEPS, PREDICTED_STEPS, row) for row in np.eye(len(PREDICTED_STEPS))], np.float32
).T
"""(step, predicted step): the matrix of that interpolation."""

_LOOK_BACK = 72
_OFFSETS = np.arange(-_LOOK_BACK, HORIZON_SLOTS + 6)
"""Slots from now at which past dates are read. The last few are there for smoothing."""
_PAST, _AHEAD = slice(_LOOK_BACK), slice(_LOOK_BACK, _LOOK_BACK + HORIZON_SLOTS)
_AGES = np.arange(_LOOK_BACK, dtype=np.float32)[::-1]
_FADES = np.exp(-_AGES / np.array([[1], [3], [8], [24], [200]], np.float32))
"""(time scale, past slot): the weights of today's readings, from the last minutes to the whole six hours."""
_SHORT, _MEDIUM, _LONG = 1, 2, 3
_HISTORY_DAYS, _POOLED_DATES, _MEDIAN_DATES = 42, 18, 7
_DAYS_AROUND = np.arange(-1, 3)
_FEW_VEHICLES = 5
"""Added to both sides of a ratio, so that a nearly empty road gives a ratio near 1."""
_CRUISING_KMH = 90
_DAILY_SHAPE = np.array(
    [
        [0.36, 0.26, 0.22, 0.23, 0.36, 0.69, 1.06, 1.35, 1.36, 1.32, 1.33, 1.33],
        [1.31, 1.37, 1.44, 1.47, 1.49, 1.49, 1.35, 1.17, 1.01, 0.89, 0.71, 0.50],
    ]
).ravel()
"""A typical freeway's flow in each hour, relative to its mean. It is the profile until a day has been measured."""


def _smoother(width_slots: float) -> Floats:
    """Return the matrix that fits a line, with Gaussian weights of this width, around each of `_OFFSETS`."""
    apart = _OFFSETS - _OFFSETS[:, None]
    weights = np.exp(-0.5 * (apart / width_slots) ** 2) * (np.abs(apart) < 4 * width_slots)
    weights *= (weights * apart**2).sum(axis=1)[:, None] - apart * (weights * apart).sum(axis=1)[:, None]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


_NARROW, _WIDE = _smoother(1.5), _smoother(4.5)


@dataclass(frozen=True, eq=False)
class FlowFeatures:
    """What the flow model is given for one section at one issue time."""

    base: Floats
    """(step, detector): the base flow, whose error the model predicts. NaN for a detector without counts."""
    scale: Floats
    """(step, detector): the rough size of that error, in vehicles."""
    candidates: Floats
    """(candidate, step, detector): corrections to the base flow, in units of `scale`."""
    conditions: Floats
    """(condition, predicted step, detector): each of about unit size."""


def flow_features(history: History) -> FlowFeatures | None:
    """Compute the base flow, its candidate corrections and the conditions. None if the section has no counts."""
    readings = history.readings(FLOW)
    if not any(series.values.size for series in readings.series):
        return None
    days, log_weights = _alike_dates(history)
    dates = readings.at(history.same_times(days, _OFFSETS))
    today = readings.before(history.now, _LOOK_BACK)
    weights = _date_weights(history.today - days, log_weights, dates[:, _PAST], today)
    pooled = np.concatenate([nan_means(dates, weights), _median(dates, weights[0])])
    unmeasured = np.isnan(pooled[0])
    profiles = _fill_profiles(history, pooled, today)
    has_counts = ~np.isnan(profiles[0, 0])
    if not has_counts.any():
        return None
    profiles = nan_to_zero(profiles)
    smooth = np.maximum(_NARROW @ profiles, 0)

    # Each mean is over the slots that today has, so a late or coarse reading is compared with its own time.
    is_known = ~np.isnan(today)
    is_live = is_known.any(axis=0)
    age = np.where(is_live, is_known[::-1].argmax(axis=0), _LOOK_BACK)
    totals = np.maximum(_FADES @ is_known.astype(np.float32), np.float32(1e-35))
    levels = _FADES @ nan_to_zero(today) / totals
    usual_levels = _FADES @ (smooth[:, _PAST] * is_known) / totals
    # Today's ratio to each profile, less 1, as (profile, time scale, detector).
    gaps = ((levels + _FEW_VEHICLES) / (usual_levels + _FEW_VEHICLES)).clip(0, 4) - 1

    usual = smooth[0, _AHEAD]
    leads = (HORIZON_STEPS[:, None] + 1 + age).astype(np.float32)
    # A ratio measured at night says little about the morning's far greater flow.
    reach = np.minimum(usual, np.sqrt(usual * (usual_levels[0, _MEDIUM] + _FEW_VEHICLES)))
    base = np.maximum(usual + reach * gaps[0, _MEDIUM] * np.exp(-leads / 48), 0)
    scale = np.sqrt(base + 2) + 0.03 * base

    around, upstream = _neighbour_weights(history.section)
    trust = (usual_levels[0, _MEDIUM] * np.exp(-age / 12)).astype(np.float32)
    shared = _weighted_gaps(around, gaps[0, [0, _SHORT, _LONG]], trust)
    arriving = _weighted_gaps(upstream, gaps[0, [_SHORT]], trust)
    detail = profiles[0, _AHEAD] - usual
    others = smooth[1:, _AHEAD] - usual
    candidates = np.concatenate(
        [
            reach * np.concatenate([gaps[0], shared, gaps[1:, _MEDIUM] - gaps[0, _MEDIUM]])[:, None],
            (levels - usual_levels[0])[[_SHORT, _LONG], None].repeat(HORIZON_SLOTS, axis=1),
            usual * gaps[0, [_MEDIUM, -1], None],
            others,
            [
                reach * (INTERPOLATION @ arriving),
                detail,
                usual * _weighted_gaps(around[:1], detail / (usual + _FEW_VEHICLES), trust + 1),
                _WIDE[_AHEAD] @ profiles[0] - usual,
                (levels[_MEDIUM] - base) * is_live / 4,
                base / 10,
                scale,
            ],
        ],
        dtype=np.float32,
    )
    candidates /= scale

    at, unit = PREDICTED_STEPS, np.sqrt(levels[_LONG] + 2) + 0.03 * levels[_LONG]
    scatter = nan_mean(np.abs(dates[:, _LOOK_BACK + at] - usual[at]), weights[0]) / scale[at]
    jitter = nan_mean(np.abs(np.diff(today[-36:], axis=0))) / unit
    misfit = nan_mean(np.abs(today - smooth[0, _PAST] * (1 + gaps[0, _LONG])), _FADES[_LONG]) / unit
    speeds = history.readings(SPEED).before(history.now, 18)
    speed = nan_means(speeds, _FADES[[0, _MEDIUM], -18:])
    slowness = nan_to_zero(1 - speed / _CRUISING_KMH).clip(0, 1)
    angle = (history.slot_of_day + at[:, None]) * (2 * np.pi / SLOTS_PER_DAY)
    shares = weights[0] / weights[0].sum()
    rows = [
        np.log(leads[at]) - 2.5,
        np.log1p(age),
        np.log(base[at] + 2) - 4.5,
        2 * np.log((usual[at] + _FEW_VEHICLES) / (usual_levels[0, _MEDIUM] + _FEW_VEHICLES)) * is_live,
        2 * base[at] / (np.fmax.reduce(smooth[0]) + _FEW_VEHICLES) - 1,
        *(np.log(nan_to_zero(spread) + 0.2) for spread in (scatter, jitter, misfit)),
        *(3 * slowness),
        3 * _weighted_gaps(around[:1], slowness[:1], trust)[0],
        np.sin(angle),
        np.cos(angle),
        unmeasured[_LOOK_BACK + at],
        unmeasured[_LOOK_BACK - 1],
        shares @ np.isnan(dates[:, _LOOK_BACK]),
        2 * np.sqrt(shares @ shares),
        log_weights[0] / 3,
        _days_off(history)[0, 1],
    ]
    conditions = np.empty((len(rows), *base[at].shape), np.float32)
    for condition, row in zip(conditions, rows, strict=True):
        condition[:] = row
    return FlowFeatures(np.where(has_counts, base, np.nan), scale, candidates, conditions)


@cached_per_day
def _days_off(history: History) -> Bools:
    """Return whether the days around today and around each earlier date are off, as (age in days, day around)."""
    return history.calendar.is_day_off(history.today - np.arange(_HISTORY_DAYS + 1)[:, None] + _DAYS_AROUND)


@cached_per_day
def _is_holiday(history: History) -> Bools:
    """Return whether today and each earlier date is a day off outside the weekend, by age in days."""
    return _days_off(history)[:, 1] & ~history.calendar.is_weekend(
        history.today - np.arange(_HISTORY_DAYS + 1)
    )


def _alike_dates(history: History) -> tuple[Ints, Floats]:
    """Return the past dates most like today by the calendar, best first, and the logarithm of each one's weight.

    Dates are alike if the same days around them are off, as in `Calendar.travel_types`. The day before matters
    most in the early morning, and the day after in the evening.
    """
    first_slot = min(series.first_slot for series in history.readings(FLOW).series)
    held_days = min((history.now + HORIZON_SLOTS - first_slot) // SLOTS_PER_DAY + 1, _HISTORY_DAYS)
    ages = np.arange(1, max(held_days, 1) + 1)
    is_off, is_holiday = _days_off(history), _is_holiday(history)
    hours_to_noon = 24 * _DAYS_AROUND + 12 - history.slot_of_day / SLOTS_PER_HOUR
    penalties = np.interp(hours_to_noon, [-30, -16, -8, 10, 18, 28, 40], [0, 1.2, 4, 5, 2, 1, 0])
    unlikeness = (is_off[ages] != is_off[0]) @ penalties + 1.5 * (is_holiday[ages] != is_holiday[0])
    log_weights = -unlikeness - ages / 28 - 0.3 * (ages % 7 != 0)
    best = np.argsort(-log_weights, kind="stable")[:_POOLED_DATES]
    return history.today - ages[best], log_weights[best]


def _date_weights(ages: Ints, log_weights: Floats, dates: Floats, today: Floats) -> Floats:
    """Return each date's weight in each profile, as (profile, date).

    The first profile favours dates that have been like today so far, and the second goes by that almost alone.
    The third favours the same weekday, and the last the latest dates.
    """
    apart = np.abs(dates - today) / (np.sqrt(today + 2) + 0.03 * today)
    is_known = ~np.isnan(apart)
    shared = is_known.sum(axis=2) @ _FADES[_LONG]
    distances = nan_to_zero(apart).sum(axis=2) @ _FADES[_LONG] / np.maximum(shared, 1e-9)
    is_compared = shared > 0.2 * shared.max()
    excess = np.zeros(len(ages))
    if is_compared.any():
        distances = np.where(is_compared, distances, distances[is_compared].max()) + 0.1
        excess = np.log(distances / distances.min())
    logs = np.array(
        [
            log_weights - 3 * excess,
            0.5 * log_weights - 10 * excess,
            log_weights + 2.5 * (ages % 7 == 0),
            log_weights - ages / 3,
        ]
    )
    return np.asarray(np.exp(logs - logs.max(axis=1, keepdims=True)))


def _median(dates: Floats, weights: Floats) -> Floats:
    """Return the median of the dates with the most weight, as (1, offset, detector)."""
    best = np.argsort(-weights, kind="stable")[:_MEDIAN_DATES]
    return nan_quantiles(dates[best[weights[best] > 0.1]], [0.5])


def _fill_profiles(history: History, profiles: Floats, today: Floats) -> Floats:
    """Fill the gaps of (profile, offset, detector) from the first profile, and its gaps from `_DAILY_SHAPE`.

    Only a detector without any count stays NaN.
    """
    first = profiles[0]
    if np.isnan(first).any():
        hours = history.times_of_day(_OFFSETS) / SLOTS_PER_HOUR
        shape = np.interp(hours, np.arange(24) + 0.5, _DAILY_SHAPE, period=24).astype(np.float32)[:, None]
        counts, shapes = np.concatenate([first, today]), np.concatenate([shape, shape[_PAST]])
        level = nan_mean(counts / shapes, shapes[:, 0])
        if (silent := np.flatnonzero(np.isnan(level))).size:
            level[silent] = _mean_flows(history.readings(FLOW), silent)
        first = np.where(np.isnan(first), shape * level, first)
    return np.where(np.isnan(profiles), first, profiles)


def _mean_flows(readings: Readings, columns: Ints) -> Floats:
    """Return the mean flow of some columns over the whole history; NaN for a column without counts."""
    means = [Readings(readings.request, (series,)).mean(columns) / series.step for series in readings.series]
    return nan_mean(np.array(means))


@lru_cache(maxsize=256)
def _neighbour_weights(section: GlobalSection) -> tuple[Floats, Floats]:
    """Return two sets of weights, each (kind, detector, other detector).

    The first is for the carriageway nearby, just upstream, just downstream, and the whole section. The second
    is, for each of `PREDICTED_STEPS`, for the place upstream where the traffic that will then arrive is now.
    """
    behind_km = section.along_km[:, None] - section.along_km
    same_way = section.carriageway[:, None] == section.carriageway
    near = same_way * np.exp(-np.minimum(np.abs(behind_km) / 8, 20))
    around = [near, near * (behind_km > 0), near * (behind_km < 0), np.ones_like(near)]
    driven_km = (PREDICTED_STEPS[:, None, None] + 2) * _CRUISING_KMH / SLOTS_PER_HOUR
    missed_by = np.minimum(np.abs(behind_km - driven_km) / (0.3 * driven_km), 20)
    return np.array(around, np.float32), (same_way * (behind_km > 0) * np.exp(-missed_by)).astype(np.float32)


def _weighted_gaps(weights: Floats, gaps: Floats, trust: Floats) -> Floats:
    """Average each row of `gaps` over other detectors, as (kind of weights × row, detector); 0 if there are none."""
    means = (gaps * trust) @ weights.transpose(0, 2, 1) / (weights @ trust + 1)[:, None]
    return np.asarray(means.reshape(-1, len(trust)))
