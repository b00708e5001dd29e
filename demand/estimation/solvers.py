"""Non-negative least squares: min ‖A q − counts‖², q ≥ 0. A count that is NaN is left out."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sections.arrays import Floats
from sections.compiling import compiled

_CHECK_EVERY = 10


class LinearMap(Protocol):
    """With no negative entry."""

    def forward(self, trips: Floats) -> Floats: ...

    def backward(self, counts: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Solution:
    trips: Floats
    iterations: int
    has_converged: bool


def accelerated(
    loading: LinearMap,
    counts: Floats,
    prior: Floats,
    strength: float = 0.0,
    tolerance: float = 1e-3,
    most_iterations: int = 2000,
    enough: float = 0.0,
) -> Solution:
    """Projected gradient with momentum, from the prior, whose zeros stay zero.

    It adds `strength` × Σ (q − prior)² / prior. Each unknown's step is in proportion to its prior, and as long
    as is safe, so nothing need be tuned. It stops once ten iterations gain less than a `tolerance` of the
    objective, or that is down to `enough`.
    """
    known, prior = np.asarray(~np.isnan(counts), np.float32), np.ascontiguousarray(prior, np.float32)
    counts, modelled = np.nan_to_num(counts).astype(np.float32), loading.forward(prior)
    step = 1 / np.maximum(loading.backward(known * modelled) + np.float32(strength), np.float32(1e-20))
    trips, ahead, modelled_ahead = prior.copy(), prior.copy(), modelled
    momentum, checked, floor = 1.0, np.inf, 1e-10 * float(np.vdot(counts, counts))
    for iteration in range(1, most_iterations + 1):
        gradient = loading.backward(known * (modelled_ahead - counts))
        next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        push = (momentum - 1) / next_momentum
        uphill, distance = _advance(
            trips.ravel(), ahead.ravel(), gradient.ravel(), prior.ravel(), step.ravel(), float(strength), push
        )
        before, modelled = modelled, loading.forward(trips)
        modelled_ahead, momentum = (
            modelled + np.float32(push) * (modelled - before),
            1.0 if uphill > 0 else next_momentum,
        )
        objective = float(((known * (modelled - counts)) ** 2).sum(dtype=np.float64)) + strength * distance
        is_checked = iteration % _CHECK_EVERY == 0
        if objective <= max(enough, floor) or (
            is_checked and abs(checked - objective) < tolerance * objective
        ):
            return Solution(trips, iteration, True)
        checked = objective if is_checked else checked
    return Solution(trips, most_iterations, False)


def stochastic(
    matrix: Any,
    counts: Floats,
    start: Floats,
    epochs: int = 300,
    batch: int = 8192,
    step: float = 20.0,
    seed: int = 0,
) -> Solution:
    """The solver of Ma and Qian: projected stochastic gradient with Adagrad, over SciPy's sparse rows."""
    chance, known = np.random.default_rng(seed), np.flatnonzero(~np.isnan(counts.ravel()))
    trips, squares = np.array(start, np.float32).ravel(), np.zeros(start.size, np.float32)
    for _ in range(epochs):
        for rows in np.array_split(chance.permutation(known), max(round(len(known) / batch), 1)):
            part = matrix[rows]
            gradient = part.T @ (part @ trips - counts.ravel()[rows].astype(np.float32))
            squares += gradient**2
            trips = np.maximum(trips - step * gradient / (np.sqrt(squares) + 1e-10), 0)
    return Solution(trips.reshape(start.shape), epochs, True)


@compiled
def _advance(
    trips: Floats, ahead: Floats, gradient: Floats, prior: Floats, step: Floats, strength: float, push: float
) -> tuple[float, float]:
    """One step, in place. Gives how far momentum has carried it uphill, and Σ (q − prior)² / prior."""
    uphill, distance, pull, carry = 0.0, 0.0, np.float32(strength), np.float32(push)
    for i in range(len(trips)):
        new = max(ahead[i] - step[i] * (prior[i] * gradient[i] + pull * (ahead[i] - prior[i])), np.float32(0))
        weight = np.float32(1) / max(prior[i], np.float32(1e-20))
        uphill += float((ahead[i] - new) * (new - trips[i]) * weight)
        distance += float((new - prior[i]) * (new - prior[i]) * weight)
        trips[i], ahead[i] = new, new + carry * (new - trips[i])
    return uphill, distance
