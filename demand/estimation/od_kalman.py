"""`od-kalman`: Ashok and Ben-Akiva's filter on the deviations from a historical matrix.

A pair's relative deviation is the sum of the network's, its origin's, its destination's and its own, each
autoregressive, and of chance. A count sees the departures of several earlier steps, so the usual recursion
would carry a covariance of (pairs × lags)². Here the same estimate is solved for among the window's counts,
which are far fewer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from demand.estimation.window import LEAD_IN_SLOTS, PAIR_SPREAD, Window, shared_deviations
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN

_STEP_SLOTS = np.array([12, 12, 12, 6, 6, 3, 3, 2, 2, 2])
"""They fill the window. Old counts matter less, and are taken in longer steps."""
_STEP = np.repeat(np.arange(len(_STEP_SLOTS)), _STEP_SLOTS)
_SERIES_AT_ONCE, _REWEIGHINGS = 256, 3


@dataclass(frozen=True, eq=False)
class Measurements:
    """surplus = sensitivity @ relative deviations + error"""

    sensitivity: Any
    """Sparse (count, pair × steps + step): usual trips × assignment ratios."""
    surplus: Floats
    """(count,): over what the usual trips give."""
    error: Floats
    """(count, count) covariance."""


@dataclass(frozen=True, eq=False)
class Deviations:
    """How the relative deviations behave."""

    age: Floats
    """(step,): how long ago, in units of the time in which a deviation fades by e."""
    shared: list[tuple[Ints, float]]
    own_spread: float
    chance: Floats
    """(pair, step): the variance of the part that does not last."""

    @property
    def lasting(self) -> Floats:
        """(step, step): the correlation of the rest."""
        return np.asarray(np.exp(-abs(self.age[:, None] - self.age)))


def kalman_change(window: Window, parameters: DemandParameters) -> Floats:
    """(pair,): the relative deviation as the window ends."""
    from threadpoolctl import threadpool_limits

    paths, ends = window.loading.paths, np.cumsum(_STEP_SLOTS)
    deviations = Deviations(
        age=(ends[-1] - ends + _STEP_SLOTS / 2) * SLOT_MIN / parameters.live_fade_min,
        shared=shared_deviations(paths.origin, paths.destination),
        own_spread=PAIR_SPREAD,
        chance=1 / np.maximum(np.add.reduceat(window.usual, ends - _STEP_SLOTS, axis=1), 0.01),
    )
    # Threads that wait for a core which another task holds make this many times slower.
    with threadpool_limits(1, "blas"):
        return filtered(_measurements(window, parameters.live_count_error_share), deviations, _REWEIGHINGS)


def filtered(seen: Measurements, deviations: Deviations, reweighings: int = 0) -> Floats:
    """(pair,): the mean of the lasting deviations at age 0, given all the measurements.

    Each reweighing trusts a count less if the estimate misses it by more than its error, as it does a broken
    detector's.
    """
    from scipy.sparse import csr_array

    (pairs, steps), lasting = deviations.chance.shape, deviations.lasting
    if not len(seen.surplus):
        return np.zeros(pairs)
    own = deviations.own_spread**2 * lasting + deviations.chance[:, :, None] * np.eye(steps)
    covariance = seen.error + _caused(seen.sensitivity, own)
    for member, spread in deviations.shared:
        states = (member[:, None] * steps + np.arange(steps)).ravel()
        joining = csr_array((np.ones(len(states)), (np.arange(len(states)), states)))
        covariance += _caused(seen.sensitivity @ joining, spread**2 * lasting)
    weights, stated = np.linalg.solve(covariance, seen.surplus), np.diag(seen.error)
    doubt = np.zeros(len(stated))
    for _ in range(reweighings):
        doubt = np.maximum((seen.error @ weights + doubt * weights) ** 2 - stated, 0)
        weights = np.linalg.solve(covariance + np.diag(doubt), seen.surplus)
    pull = (seen.sensitivity.T @ weights).reshape(pairs, steps) @ np.exp(-deviations.age)
    shared = sum(spread**2 * np.bincount(member, pull)[member] for member, spread in deviations.shared)
    return np.asarray(deviations.own_spread**2 * pull + shared)


def _caused(sensitivity: Any, variance: Floats) -> Floats:
    """The counts' covariance from independent series, with a (step, step) covariance for each or for all."""
    counts, steps, by_state = sensitivity.shape[0], variance.shape[-1], sensitivity.T.tocsr()
    roots = np.linalg.cholesky(variance).swapaxes(-1, -2)
    roots = np.broadcast_to(roots, (by_state.shape[0] // steps, steps, steps))
    covariance = np.zeros((counts, counts))
    for first in range(0, len(roots), _SERIES_AT_ONCE):
        own = roots[first : first + _SERIES_AT_ONCE]
        rows = by_state[first * steps : (first + len(own)) * steps].toarray()
        factor = (own @ rows.reshape(-1, steps, counts)).reshape(-1, counts)
        covariance += factor.T @ factor
    return covariance


def _measurements(window: Window, count_error: float) -> Measurements:
    """One for each link and step: the sum of the slots that were counted."""
    from scipy.sparse import csr_array

    (pairs, slots), steps = window.usual.shape, len(_STEP_SLOTS)
    is_used = ~np.isnan(window.counts) & (window.expected > 0) & (np.arange(slots) >= LEAD_IN_SLOTS)
    link, slot = np.nonzero(is_used)
    keys, row = np.unique(link * steps + _STEP[slot], return_inverse=True)
    summing = csr_array(
        (np.ones(len(row), "f4"), (row, link * slots + slot)), shape=(len(keys), is_used.size)
    )
    expected, counted = (summing @ each.ravel().astype(float) for each in (window.expected, window.counts))
    # A slot's vehicles may be put in the next one; and a link may be off all through the window.
    error = np.diag(1 + expected + count_error**2 * expected**2 / np.bincount(row))
    error += (keys[:, None] // steps == keys // steps) * np.outer(expected, expected) * (count_error / 3) ** 2
    states = (np.arange(pairs)[:, None] * steps + _STEP).ravel()
    trips = csr_array((window.usual.ravel(), (np.arange(len(states)), states)))
    return Measurements(summing @ (window.loading.matrix() @ trips), counted - expected, error)
