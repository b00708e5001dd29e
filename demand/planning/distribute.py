"""Trip distribution by a doubly constrained gravity model: trips = a(origin) × b(destination) × exp(−beta × cost)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from sections.arrays import Floats
from sections.errors import InputError

Side = Literal["productions", "attractions"]

_BALANCE_TOLERANCE = 1e-4
"""The share by which the two totals may differ, which the rounding of each zone's figure could explain."""
_TARGET_MISFIT, _MAX_MISFIT = 1e-10, 1e-3
_ROUNDS, _SWEEPS = 30, 10
_NEWTON_STEPS, _HALVINGS, _MAX_STEP, _RIDGE = 60, 12, 100.0, 1e-13
_MIN_EXPONENT = -200.0
_MAX_STEEPNESS = 128
"""The search for beta ends when beta times the mean cost reaches this."""


@dataclass(frozen=True, eq=False)
class TripEnds:
    """The trips that each zone produces and attracts."""

    zones: Sequence[str]
    productions: Floats
    attractions: Floats

    def balanced(self, scaled: Side | None = None) -> "TripEnds":
        """Return trip ends with equal totals. Only the side that is `scaled` may change by more than rounding."""
        produced, attracted = self.productions.sum(), self.attractions.sum()
        if not produced or not attracted:
            raise InputError(f"no zone has any {'attractions' if produced else 'productions'}. Fill them in.")
        if scaled is None and abs(produced - attracted) > _BALANCE_TOLERANCE * produced:
            raise InputError(
                f"the totals do not balance: {produced:,.10g} productions, but {attracted:,.10g} attractions. "
                "Correct them, or pass --balance attractions or --balance productions to scale that side."
            )
        if scaled == "productions":
            return TripEnds(self.zones, self.productions * (attracted / produced), self.attractions)
        return TripEnds(self.zones, self.productions, self.attractions * (produced / attracted))


@dataclass(frozen=True, eq=False)
class Distribution:
    """A (zone, zone) gravity matrix, with its beta and the mean cost of its trips."""

    trips: Floats
    beta: float
    mean_cost: float
    misfit: float
    """The largest share by which a zone misses its total."""


def gravity(ends: TripEnds, costs: Floats, beta: float) -> Distribution:
    """Distribute balanced trip ends by the gravity model.

    `costs` is (zone, zone), and infinite where no trip may go.
    """
    is_open = np.isfinite(costs) & np.outer(ends.productions > 0, ends.attractions > 0)
    _check_reachable_totals(ends, is_open @ ends.attractions, ends.productions @ is_open)
    used = np.ix_(ends.productions > 0, ends.attractions > 0)
    # The balancing factors absorb any constant of a row or column, and removing it lessens underflow.
    excess = np.where(is_open, costs, np.inf)[used]
    excess -= excess.min(axis=1, keepdims=True)
    excess -= excess.min(axis=0, keepdims=True)
    exponents = -beta * np.where(is_open[used], excess, 0)
    weights = np.exp(np.maximum(exponents, _MIN_EXPONENT)) * is_open[used]
    trips = np.zeros(costs.shape)
    trips[used] = _furness(weights, ends.productions[used[0].ravel()], ends.attractions[used[1].ravel()])
    misfit = np.abs(trips.sum(axis=1) - ends.productions) / np.where(
        ends.productions > 0, ends.productions, 1
    )
    if not misfit.max() <= _MAX_MISFIT:
        raise InputError(
            f'zone "{ends.zones[int(misfit.argmax())]}" misses its productions by {misfit.max():.1%}, however the '
            f"trips are spread. Check that the paths allow these totals{', or lower --beta' * (beta > 0)}."
        )
    if trips[used][exponents < _MIN_EXPONENT].sum() > _TARGET_MISFIT * trips.sum():
        raise InputError(
            f"a beta of {beta:g} is too steep for these costs. Check their unit, and lower --beta."
        )
    mean_cost = float(trips[is_open] @ costs[is_open] / trips.sum())
    return Distribution(trips, beta, mean_cost, float(misfit.max()))


def calibrate_gravity(ends: TripEnds, costs: Floats, mean_cost: float) -> Distribution:
    """Return the gravity matrix whose trips have this mean cost, by searching for beta.

    The mean cost falls as beta rises.
    """
    found = gravity(ends, costs, 0)
    if np.isclose(mean_cost, found.mean_cost, rtol=1e-9, atol=0):
        return found
    if mean_cost > found.mean_cost:
        raise InputError(
            f"trips cost {found.mean_cost:.6g} on average even if cost deters nobody. Give a lower --mean-cost."
        )
    while found.beta * found.mean_cost < _MAX_STEEPNESS:
        # A few huge costs rule the mean at first, so each step takes its scale from the latest mean.
        low, beta = found.beta, max(2 * found.beta, 1 / found.mean_cost)
        try:
            found = gravity(ends, costs, beta)
        except InputError:  # too steep to compute
            break
        if found.mean_cost <= mean_cost:
            root = brentq(
                lambda b: gravity(ends, costs, b).mean_cost - mean_cost, low, beta, xtol=1e-10 * beta
            )
            return gravity(ends, costs, root)
    raise InputError(
        f"these totals allow no mean cost much below {found.mean_cost:.6g}. Give a higher --mean-cost."
    )


def with_intrazonal_costs(costs: Floats, allowed: bool) -> Floats:
    """Return `costs` with the costs of trips within zones on the diagonal.

    Such a trip costs half as much as a trip to the nearest other zone, or infinity if it is not `allowed`.
    """
    costs = costs.copy()
    np.fill_diagonal(costs, np.inf)
    if allowed:
        np.fill_diagonal(costs, np.nan_to_num(costs.min(axis=1) / 2, posinf=0))
    return costs


def _check_reachable_totals(ends: TripEnds, reached: Floats, reaching: Floats) -> None:
    """Refuse a zone with more trips than all the zones connected to it can take or send."""
    for own, reachable, has, others in (
        (ends.productions, reached, "produces", "it has a path to attract"),
        (ends.attractions, reaching, "attracts", "have a path to it produce"),
    ):
        if (short := own > reachable * (1 + _MAX_MISFIT)).any():
            zone = int(short.argmax())
            raise InputError(
                f'zone "{ends.zones[zone]}" {has} {own[zone]:,.6g} trips, but the zones that {others} only '
                f"{reachable[zone]:,.6g}. Connect it, correct the totals, "
                "or allow trips within zones with --intrazonal."
            )


def _furness(trips: Floats, productions: Floats, attractions: Floats) -> Floats:
    """Balance a matrix to its row and column totals by Furness's method (iterative proportional fitting).

    The factors are multiplied into the matrix every few sweeps, before they can overflow.
    """
    for _ in range(_ROUNDS):
        columns = np.ones(len(attractions))
        for _ in range(_SWEEPS):
            rows = productions / (trips @ columns)
            columns = attractions / (rows @ trips)
        trips = rows[:, None] * trips * columns
        if np.allclose(trips.sum(axis=1), productions, rtol=_TARGET_MISFIT, atol=0):
            return trips
    return _newton(trips, productions, attractions)


def _newton(trips: Floats, productions: Floats, attractions: Floats) -> Floats:
    """Finish the balancing by Newton's method on the logarithms of the rows' factors.

    Furness's sweeps converge very slowly where zones are far apart or roads go one way.
    """
    logs = np.log(trips, out=np.full(trips.shape, -np.inf), where=trips > 0)
    for _ in range(_NEWTON_STEPS):
        sent = trips.sum(axis=1)
        if np.allclose(sent, productions, rtol=_TARGET_MISFIT, atol=0):
            break
        jacobian = np.diag(sent + _RIDGE * productions) - (trips / attractions) @ trips.T
        step = np.linalg.solve(jacobian, productions - sent)
        step -= np.median(step)
        step /= max(1, np.abs(step).max() / _MAX_STEP)
        for _ in range(_HALVINGS):
            excess = logsumexp(logs + step[:, None], axis=0) - np.log(attractions)
            # The gain in the dual of the entropy, which is concave.
            if productions @ step - attractions @ excess >= -_RIDGE * attractions.sum():
                break
            step /= 2
        else:
            break
        logs += step[:, None] - excess
        trips = np.exp(logs)
    return trips
