"""Ranges around a forecast and probabilities of congestion, and their calibration on past errors."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS
from sections.compiling import compiled

SPEED_FLOOR_KMH = 0.5
TRAVEL_FLOOR_SHARE = 0.005
"""These floors are added to each side of a method's own range, so that a range of no width can be scaled."""

_TAIL = 0.1
"""The share of the outcomes that should fall on each side of the range from p10 to p90."""
_BAND_EDGES = (0, 1, 2, 4, 8, 14, 24, 40, 56, HORIZON_SLOTS)
"""The edges of the bands of steps whose errors are pooled."""
_MIN_ERRORS = 50
_SPEED_KNOTS_KMH = np.array([10, 30, 50, 70, 90, 110])
"""The forecast speeds at which a range has factors of its own. They are interpolated in between."""
_PRIOR_ERRORS = 4000
"""A band of speed with so many errors gets half of the correction that they ask for. Errors come in long runs."""
_TRUST = 0.6
"""The share of a correction that is made where it rests on queues. A few days' queues are a small sample."""
_PROBABILITY_EDGES = (0, 6, 24, HORIZON_SLOTS)
"""The edges of the bands of steps that share a calibration of their probabilities."""
_MAX_LOG_ODDS, _PRIOR_WEIGHT = 4.0, 100.0
"""Surer cases than this are left out of that fit, and so much information holds it to no change."""


@dataclass(frozen=True, eq=False)
class RangeScale:
    """For each step, the factors that scale the lower and the upper side of a method's own range."""

    low: Floats
    high: Floats
    by_speed: Floats | None = None
    """(2, knot): further factors for the two sides, by the forecast speed. Travel times have none."""

    def apply(
        self, forecast: Floats, p10: Floats, p90: Floats, floor: Floats | float, steps: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the calibrated p10 and p90. The last axis is the 72 steps, or else `steps`."""
        low, high = self.low, self.high
        if steps is not None:
            low, high = (np.interp(steps, np.arange(HORIZON_SLOTS), side) for side in (low, high))
        if self.by_speed is not None:
            low, high = (
                side * np.interp(forecast, _SPEED_KNOTS_KMH, factors).astype(np.float32)
                for side, factors in zip((low, high), self.by_speed, strict=True)
            )
        return forecast - low * (forecast - p10 + floor), forecast + high * (p90 - forecast + floor)


@dataclass(frozen=True, eq=False)
class ProbabilityScale:
    """Platt scaling with a hinge: a correction of the log odds, with one slope below even odds and one above."""

    weights: Floats
    """(3, step): the two slopes and the intercept."""

    def apply(self, probability: Floats) -> Floats:
        """Return the calibrated probabilities. The last axis is the 72 steps."""
        log_odds = _log_odds(probability)
        below, above, intercept = self.weights
        return np.asarray(1 / (1 + np.exp(-np.where(log_odds < 0, below, above) * log_odds - intercept)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A method's scales for the ranges of speeds and travel times, and for probabilities; None where not fitted."""

    speed: RangeScale | None = None
    travel: RangeScale | None = None
    probability: ProbabilityScale | None = None


def fit_range_scale(cases: Floats, floor: Floats | float) -> RangeScale | None:
    """Fit the scale that leaves a tenth of the outcomes on each side of the range; None with too few.

    `cases` is (4, case, step): the forecast, its own p10 and p90, and the truth. The scale is a conformal
    quantile in each band of steps, interpolated between the bands.
    """
    forecast, p10, p90, truth = cases
    sides = []
    for needed in (
        (forecast - truth) / (forecast - p10 + floor),
        (truth - forecast) / (p90 - forecast + floor),
    ):
        bands = [(first, stop, needed[:, first:stop]) for first, stop in pairwise(_BAND_EDGES)]
        found = {
            (first + stop - 1) / 2: max(float(np.nanquantile(band, 1 - _TAIL)), 0.0)
            for first, stop, band in bands
            if np.count_nonzero(~np.isnan(band)) >= _MIN_ERRORS
        }
        if not found:
            return None
        sides.append(
            np.interp(np.arange(HORIZON_SLOTS), list(found), list(found.values())).astype(np.float32)
        )
    return RangeScale(*sides)


def fit_speed_range_scale(cases: Floats, is_learned: bool) -> RangeScale | None:
    """Do what `fit_range_scale` does, and then make the range hold in each band of forecast speed as well.

    A band with few errors keeps the scale of all speeds or, if the method's range `is_learned`, stays unscaled.
    """
    scale = fit_range_scale(cases, SPEED_FLOOR_KMH)
    if scale is None:
        return None
    forecast, p10, p90, truth = cases
    band = np.digitize(forecast, (_SPEED_KNOTS_KMH[1:] + _SPEED_KNOTS_KMH[:-1]) / 2)
    members = [(band == knot) & ~np.isnan(forecast + truth) for knot in range(len(_SPEED_KNOTS_KMH))]
    counts = np.array([each.sum() for each in members])
    factors = np.ones((2, len(members)), np.float32)
    # A factor also reaches into the neighbouring bands, so one pass is not enough.
    for _ in range(3):
        low, high = replace(scale, by_speed=factors).apply(forecast, p10, p90, SPEED_FLOOR_KMH)
        for side, end in zip(factors, (low, high), strict=True):
            needed = (truth - forecast) / np.where(end == forecast, np.inf, end - forecast)
            side *= [
                np.quantile(needed[each], 1 - _TAIL).clip(0.5, 2) if each.any() else 1 for each in members
            ]
    prior = 1 / np.array([[scale.low.mean()], [scale.high.mean()]]).clip(0.3, 3) if is_learned else 1
    trust = counts / (counts + _PRIOR_ERRORS) * np.where(counts < counts.sum() / 10, _TRUST, 1)
    return replace(scale, by_speed=(factors.clip(0.3, 3) ** trust * prior ** (1 - trust)).astype(np.float32))


def fit_probability_scale(probability: Floats, outcome: Floats) -> ProbabilityScale | None:
    """Fit a logistic regression of the outcomes (0, 1 or NaN) on the log odds; None without any probability.

    Both are (case, step). Nearly all cases are sure to flow freely, and would decide the fit if they were kept.
    """
    if np.isnan(probability).all():
        return None
    fitted, unchanged = {}, np.array([1.0, 1.0, 0.0])
    for first, stop in pairwise(_PROBABILITY_EDGES):
        log_odds, happened = _log_odds(probability[:, first:stop]), outcome[:, first:stop]
        kept = (np.abs(log_odds) < _MAX_LOG_ODDS) & ~np.isnan(happened)
        inputs = np.column_stack(
            [log_odds[kept].clip(max=0), log_odds[kept].clip(min=0), np.ones(kept.sum())]
        )
        weights = unchanged
        for _ in range(8):  # Newton's method
            given = 1 / (1 + np.exp(-inputs @ weights))
            gradient = (given - happened[kept]) @ inputs + _PRIOR_WEIGHT * (weights - unchanged)
            hessian = (inputs.T * given * (1 - given)) @ inputs + _PRIOR_WEIGHT * np.eye(3)
            weights = weights - np.linalg.solve(hessian, gradient).clip(-0.5, 0.5)
        fitted[(first + stop - 1) / 2] = unchanged + _TRUST * (weights - unchanged).clip(-0.6, 1)
    by_step = (
        np.interp(np.arange(HORIZON_SLOTS), list(fitted), each) for each in np.transpose([*fitted.values()])
    )
    return ProbabilityScale(np.array([*by_step], np.float32))


def _log_odds(probability: Floats) -> Floats:
    bounded = probability.clip(1e-6, 1 - 1e-6)
    return np.asarray(np.log(bounded / (1 - bounded)))


def spread_scenarios(dates: Floats, speed: Floats, p10: Floats, p90: Floats) -> Floats:
    """Return scenarios that take their pattern from past dates and their spread from the forecast's range.

    `dates` is (scenario, step, detector). In each cell, a date's rank among the dates picks a quantile of the
    forecast's range. A scenario is therefore slow where and when its date was, and a queue covers
    neighbouring detectors together.
    """
    count, reach = len(dates), _reach_by_half_rank(len(dates))
    flat = [np.ascontiguousarray(cells, np.float32).ravel() for cells in (speed, p10, p90)]
    return _speeds_by_rank(dates.reshape(count, -1), flat[0], flat[1], flat[2], reach).reshape(dates.shape)


@cache
def _reach_by_half_rank(count: int) -> Floats:
    normal, levels = NormalDist(), (np.arange(2 * count - 1) + 1) / (2 * count)
    return np.array([normal.inv_cdf(level) / normal.inv_cdf(1 - _TAIL) for level in levels], np.float32)


@compiled
def _speeds_by_rank(dates: Floats, speed: Floats, p10: Floats, p90: Floats, reach: Floats) -> Floats:
    """Map each date's rank in each cell to a speed.

    `reach` is indexed by half ranks, and gives the distance from the forecast as a multiple of the distance
    to p10 (negative) or p90. A missing value ties with every other value.
    """
    scenarios, half_ranks = np.empty(dates.shape, np.float32), np.empty(len(speed), np.int32)
    for scenario in range(len(dates)):
        own = dates[scenario]
        for cell in range(len(speed)):
            half_ranks[cell] = len(dates) - 1
        for other in dates:
            for cell in range(len(speed)):
                half_ranks[cell] += np.int32(own[cell] > other[cell]) - np.int32(own[cell] < other[cell])
        for cell in range(len(speed)):
            out = reach[half_ranks[cell]]
            side = speed[cell] - p10[cell] if out < 0 else p90[cell] - speed[cell]
            scenarios[scenario, cell] = speed[cell] + out * side
    return scenarios
