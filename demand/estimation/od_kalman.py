"""`od-kalman`: the Kalman filter of Ashok and Ben-Akiva (1993), on the deviations from a historical matrix.

A pair's relative deviation is the sum of four autoregressive parts (the network's, the origin's, the
destination's and the pair's own) and of white noise. A count sees the departures of several earlier steps,
so the usual recursion would carry a covariance of (pairs × lags)². This module solves for the same estimate
in the space of the window's counts, which are far fewer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from demand.estimation.window import PAIR_SPREAD, WARM_UP_SLOTS, CountWindow, shared_deviations
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN

_STEP_SLOTS = np.array([12, 12, 12, 6, 6, 3, 3, 2, 2, 2])
"""The lengths of the filter's steps, which fill the window. Old counts matter less, and get longer steps."""
_STEP = np.repeat(np.arange(len(_STEP_SLOTS)), _STEP_SLOTS)
_SERIES_PER_BATCH, _REWEIGHINGS = 256, 3


@dataclass(frozen=True, eq=False)
class Measurements:
    """The measurement equation: surplus = sensitivity @ relative deviations + error."""

    sensitivity: Any
    """Sparse (count, pair × steps + step): usual trips × assignment ratios."""
    surplus: Floats
    """(count,): the vehicles counted beyond what the usual trips would cause."""
    error: Floats
    """(count, count) covariance."""


@dataclass(frozen=True, eq=False)
class DeviationModel:
    """The statistical model of the relative deviations."""

    age: Floats
    """(step,): how long ago the step was, in units of the time in which a deviation fades by a factor of e."""
    shared: list[tuple[Ints, float]]
    """The levels at which pairs deviate together, from `shared_deviations`."""
    own_spread: float
    chance: Floats
    """(pair, step): the variance of the white noise."""

    @property
    def correlation(self) -> Floats:
        """(step, step): the correlation of the autoregressive parts."""
        return np.asarray(np.exp(-abs(self.age[:, None] - self.age)))


def kalman_change(window: CountWindow, parameters: DemandParameters) -> Floats:
    """Return (pair,): each pair's relative deviation from history at the end of the window."""
    from threadpoolctl import threadpool_limits

    paths, ends = window.loading.paths, np.cumsum(_STEP_SLOTS)
    deviations = DeviationModel(
        age=(ends[-1] - ends + _STEP_SLOTS / 2) * SLOT_MIN / parameters.live_fade_min,
        shared=shared_deviations(paths.origin, paths.destination),
        own_spread=PAIR_SPREAD,
        chance=1 / np.maximum(np.add.reduceat(window.usual, ends - _STEP_SLOTS, axis=1), 0.01),
    )
    # Threads that wait for a core which another task holds make this many times slower.
    with threadpool_limits(1, "blas"):
        return estimate_deviations(
            _measurements(window, parameters.live_count_error_share), deviations, _REWEIGHINGS
        )


def estimate_deviations(measured: Measurements, deviations: DeviationModel, reweighings: int = 0) -> Floats:
    """Return (pair,): the mean of the autoregressive deviations at age 0, given all the measurements.

    Each reweighing trusts a count less if the estimate misses it by more than its error, as happens with a
    broken detector.
    """
    from scipy.sparse import csr_array

    (pairs, steps), correlation = deviations.chance.shape, deviations.correlation
    if not len(measured.surplus):
        return np.zeros(pairs)
    own = deviations.own_spread**2 * correlation + deviations.chance[:, :, None] * np.eye(steps)
    covariance = measured.error + _count_covariance(measured.sensitivity, own)
    for member, spread in deviations.shared:
        states = (member[:, None] * steps + np.arange(steps)).ravel()
        joining = csr_array((np.ones(len(states)), (np.arange(len(states)), states)))
        covariance += _count_covariance(measured.sensitivity @ joining, spread**2 * correlation)
    weights, stated = np.linalg.solve(covariance, measured.surplus), np.diag(measured.error)
    outlier_variance = np.zeros(len(stated))
    for _ in range(reweighings):
        outlier_variance = np.maximum(
            (measured.error @ weights + outlier_variance * weights) ** 2 - stated, 0
        )
        weights = np.linalg.solve(covariance + np.diag(outlier_variance), measured.surplus)
    pull = (measured.sensitivity.T @ weights).reshape(pairs, steps) @ np.exp(-deviations.age)
    shared = sum(spread**2 * np.bincount(member, pull)[member] for member, spread in deviations.shared)
    return np.asarray(deviations.own_spread**2 * pull + shared)


def _count_covariance(sensitivity: Any, variance: Floats) -> Floats:
    """Return the covariance that independent series cause in the counts.

    `variance` is one (step, step) covariance for each series, or one for all.
    """
    counts, steps, by_state = sensitivity.shape[0], variance.shape[-1], sensitivity.T.tocsr()
    roots = np.linalg.cholesky(variance).swapaxes(-1, -2)
    roots = np.broadcast_to(roots, (by_state.shape[0] // steps, steps, steps))
    covariance = np.zeros((counts, counts))
    for first in range(0, len(roots), _SERIES_PER_BATCH):
        own = roots[first : first + _SERIES_PER_BATCH]
        rows = by_state[first * steps : (first + len(own)) * steps].toarray()
        factor = (own @ rows.reshape(-1, steps, counts)).reshape(-1, counts)
        covariance += factor.T @ factor
    return covariance


def _measurements(window: CountWindow, count_error: float) -> Measurements:
    """Build one measurement for each link and step, by summing the slots that were counted."""
    from scipy.sparse import csr_array

    (pairs, slots), steps = window.usual.shape, len(_STEP_SLOTS)
    is_used = ~np.isnan(window.counts) & (window.expected > 0) & (np.arange(slots) >= WARM_UP_SLOTS)
    link, slot = np.nonzero(is_used)
    keys, row = np.unique(link * steps + _STEP[slot], return_inverse=True)
    summing = csr_array(
        (np.ones(len(row), "f4"), (row, link * slots + slot)), shape=(len(keys), is_used.size)
    )
    expected, counted = (summing @ each.ravel().astype(float) for each in (window.expected, window.counts))
    # Two errors: a slot's vehicles may be counted in the next slot, and a link may be biased all through the window.
    error = np.diag(1 + expected + count_error**2 * expected**2 / np.bincount(row))
    error += (keys[:, None] // steps == keys // steps) * np.outer(expected, expected) * (count_error / 3) ** 2
    states = (np.arange(pairs)[:, None] * steps + _STEP).ravel()
    trips = csr_array((window.usual.ravel(), (np.arange(len(states)), states)))
    return Measurements(summing @ (window.loading.matrix() @ trips), counted - expected, error)
