"""Solvers for non-negative least squares: min ‖A q − counts‖², q ≥ 0. A count that is NaN is left out."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sections.arrays import Floats
from sections.compiling import compiled

_CHECK_EVERY = 10


class LinearMap(Protocol):
    """The matrix A, which has no negative entry. `forward` multiplies by A, and `backward` by its transpose."""

    def forward(self, trips: Floats) -> Floats: ...

    def backward(self, counts: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Solution:
    trips: Floats
    iterations: int
    has_converged: bool


def solve_accelerated(
    loading: LinearMap,
    counts: Floats,
    prior: Floats,
    strength: float = 0.0,
    tolerance: float = 1e-3,
    max_iterations: int = 2000,
    target_objective: float = 0.0,
) -> Solution:
    """Solve by projected gradient descent with momentum, starting from the prior, whose zeros stay zero.

    The objective has the added term `strength` × Σ (q − prior)² / prior. Each unknown's step is in
    proportion to its prior, and as long as is safe, so nothing needs tuning. The solver stops once ten
    iterations gain less than the share `tolerance` of the objective, or the objective is down to
    `target_objective`.
    """
    known, prior = np.asarray(~np.isnan(counts), np.float32), np.ascontiguousarray(prior, np.float32)
    counts, modelled = np.nan_to_num(counts).astype(np.float32), loading.forward(prior)
    step = 1 / np.maximum(loading.backward(known * modelled) + np.float32(strength), np.float32(1e-20))
    trips, lookahead, modelled_lookahead = prior.copy(), prior.copy(), modelled
    momentum, checked, floor = 1.0, np.inf, 1e-10 * float(np.vdot(counts, counts))
    for iteration in range(1, max_iterations + 1):
        gradient = loading.backward(known * (modelled_lookahead - counts))
        next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        extrapolation = (momentum - 1) / next_momentum
        uphill, distance = _gradient_step(
            trips.ravel(),
            lookahead.ravel(),
            gradient.ravel(),
            prior.ravel(),
            step.ravel(),
            float(strength),
            extrapolation,
        )
        before, modelled = modelled, loading.forward(trips)
        modelled_lookahead, momentum = (
            modelled + np.float32(extrapolation) * (modelled - before),
            1.0 if uphill > 0 else next_momentum,
        )
        objective = float(((known * (modelled - counts)) ** 2).sum(dtype=np.float64)) + strength * distance
        is_checked = iteration % _CHECK_EVERY == 0
        if objective <= max(target_objective, floor) or (
            is_checked and abs(checked - objective) < tolerance * objective
        ):
            return Solution(trips, iteration, True)
        checked = objective if is_checked else checked
    return Solution(trips, max_iterations, False)


def solve_stochastic(
    matrix: Any,
    counts: Floats,
    start: Floats,
    epochs: int = 300,
    batch: int = 8192,
    step: float = 20.0,
    seed: int = 0,
) -> Solution:
    """Solve as Ma and Qian do: by projected stochastic gradient descent with Adagrad.

    `matrix` is A as a SciPy CSR array. The solver always runs all its epochs.
    """
    random, known = np.random.default_rng(seed), np.flatnonzero(~np.isnan(counts.ravel()))
    trips, squares = np.array(start, np.float32).ravel(), np.zeros(start.size, np.float32)
    for _ in range(epochs):
        for rows in np.array_split(random.permutation(known), max(round(len(known) / batch), 1)):
            part = matrix[rows]
            gradient = part.T @ (part @ trips - counts.ravel()[rows].astype(np.float32))
            squares += gradient**2
            trips = np.maximum(trips - step * gradient / (np.sqrt(squares) + 1e-10), 0)
    return Solution(trips.reshape(start.shape), epochs, True)


@compiled
def _gradient_step(
    trips: Floats,
    lookahead: Floats,
    gradient: Floats,
    prior: Floats,
    step: Floats,
    strength: float,
    extrapolation: float,
) -> tuple[float, float]:
    """Take one projected gradient step, updating `trips` and `lookahead` in place.

    Returns how far momentum has carried the step uphill, and Σ (q − prior)² / prior.
    """
    uphill, distance, pull, carry = 0.0, 0.0, np.float32(strength), np.float32(extrapolation)
    for i in range(len(trips)):
        new = max(
            lookahead[i] - step[i] * (prior[i] * gradient[i] + pull * (lookahead[i] - prior[i])),
            np.float32(0),
        )
        weight = np.float32(1) / max(prior[i], np.float32(1e-20))
        uphill += float((lookahead[i] - new) * (new - trips[i]) * weight)
        distance += float((new - prior[i]) * (new - prior[i]) * weight)
        trips[i], lookahead[i] = new, new + carry * (new - trips[i])
    return uphill, distance
