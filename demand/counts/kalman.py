"""`od-kalman`: Ashok and Ben-Akiva's filter on the deviations from a historical matrix.

A pair's relative deviation is the sum of the network's, its origin's, its destination's and its own, each
autoregressive, and of chance. A count sees the departures of several earlier steps, so the usual recursion
would carry a covariance of (pairs × lags)². Here the same estimate is solved for among the window's counts,
which are far fewer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from demand.counts.window import LEAD_IN_SLOTS, Window, shared_deviations
from demand.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN

_STEP_SLOTS = np.array([12, 12, 12, 6, 6, 3, 3, 2, 2, 2])
"""They fill the window. Old counts matter less, and are taken in longer steps."""
_PAIRS_AT_ONCE = 256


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


def kalman_change(window: Window, parameters: DemandParameters) -> Floats:
    """(pair,): the relative deviation as the window ends."""
    paths, ends = window.loading.paths, np.cumsum(_STEP_SLOTS)
    deviations = Deviations(
        age=(ends[-1] - ends + _STEP_SLOTS / 2) * SLOT_MIN / parameters.live_fade_min,
        shared=shared_deviations(paths.origin, paths.destination, parameters),
        own_spread=parameters.live_pair_spread,
        chance=1 / np.maximum(np.add.reduceat(window.usual, ends - _STEP_SLOTS, axis=1), 0.01),
    )
    return filtered(_measurements(window, parameters.live_count_error), deviations)


def filtered(seen: Measurements, deviations: Deviations) -> Floats:
    """(pair,): the mean of the lasting deviations at age 0, given all the measurements."""
    from scipy.linalg import cho_factor, cho_solve
    from threadpoolctl import threadpool_limits

    if not len(seen.surplus):
        return np.zeros(len(deviations.chance))
    # Threads that wait for a core which another task holds make this many times slower.
    with threadpool_limits(1, "blas"):
        covariance = seen.error + _covariance(seen.sensitivity, deviations)
        weights = cho_solve(cho_factor(covariance), seen.surplus)
    pull = (seen.sensitivity.T @ weights).reshape(deviations.chance.shape) @ np.exp(-deviations.age)
    shared = sum(spread**2 * np.bincount(member, pull)[member] for member, spread in deviations.shared)
    return np.asarray(deviations.own_spread**2 * pull + shared)


def _covariance(sensitivity: Any, deviations: Deviations) -> Floats:
    """(count, count): what the deviations cause."""
    from scipy.sparse import csr_array

    (pairs, steps), age = deviations.chance.shape, deviations.age
    lasting, by_state = np.exp(-abs(age[:, None] - age)), csr_array(sensitivity.T)
    covariance = np.zeros((sensitivity.shape[0],) * 2)

    def add(rows: Any, variance: Floats) -> None:
        root = np.linalg.cholesky(variance).swapaxes(-1, -2)
        factor = (root @ rows.toarray().reshape(-1, steps, len(covariance))).reshape(-1, len(covariance))
        covariance[:] += factor.T @ factor

    for first in range(0, pairs, _PAIRS_AT_ONCE):
        chance = deviations.chance[first : first + _PAIRS_AT_ONCE, :, None] * np.eye(steps)
        rows = by_state[first * steps : (first + len(chance)) * steps]
        add(rows, deviations.own_spread**2 * lasting + chance)
    for member, spread in deviations.shared:
        states = (member[:, None] * steps + np.arange(steps)).ravel()
        summing = csr_array((np.ones(len(states)), (states, np.arange(len(states)))))
        add(summing @ by_state, spread**2 * lasting)
    return covariance


def _measurements(window: Window, count_error: float) -> Measurements:
    """One for each link and step: the sum of the slots that were counted."""
    from scipy.sparse import csr_array

    (pairs, slots), steps = window.usual.shape, len(_STEP_SLOTS)
    step = np.repeat(np.arange(steps), _STEP_SLOTS)
    is_used = ~np.isnan(window.counts) & (window.expected > 0) & (np.arange(slots) >= LEAD_IN_SLOTS)
    link, slot = np.nonzero(is_used)
    keys, row = np.unique(link * steps + step[slot], return_inverse=True)
    summing = csr_array(
        (np.ones(len(row), np.float32), (row, link * slots + slot)), shape=(len(keys), is_used.size)
    )
    states = (np.arange(pairs)[:, None] * steps + step).ravel()
    trips = csr_array((window.usual.ravel(), (np.arange(len(states)), states)))
    expected, counted = (np.bincount(row, each[is_used]) for each in (window.expected, window.counts))
    # A slot's vehicles may be put in the next one; and a link may be off all through the window.
    passing = np.diag(1 + expected + count_error**2 * expected**2 / np.bincount(row))
    lasting = (
        (keys[:, None] // steps == keys // steps) * np.outer(expected, expected) * (count_error / 3) ** 2
    )
    return Measurements(summing @ (window.loading.matrix() @ trips), counted - expected, passing + lasting)
