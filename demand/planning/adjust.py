"""Adjusts a prior matrix toward counts by the gradient method of Spiess (1990), and finds the counts' time
profile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from demand.goodness_of_fit import GOOD_GEH, geh, r_squared
from demand.planning.assignment import Equilibrium
from demand.ratios import ratio
from sections.arrays import Floats

Assign = Callable[[Floats, Equilibrium | None], Equilibrium]
"""A function that assigns trips to the network, starting from an earlier equilibrium if one is given."""

_GRADIENT_STEPS = 5
"""Gradient steps for each assignment, which costs far more than they do."""
_MAX_CUT = 0.5
"""The largest share of a pair's trips that one step removes. A pair that was cut to zero could never come back."""
_HALVINGS = 4
_MIN_GAIN = 1e-3
_PROFILE_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class SiteCounts:
    """The vehicles counted at some sites."""

    sites: Sequence[Sequence[int]]
    """For each site, the links whose flows its count adds up."""
    vehicles: Floats
    hours: float = 1.0
    """The length of the period that the counts and the matrix cover."""

    def incidence(self, links: int) -> Any:
        """Return the sparse (link, site) matrix that is 1 where a site counts a link."""
        starts = np.cumsum([0, *map(len, self.sites)])
        members = [*chain.from_iterable(self.sites)]
        return sparse.csc_array((np.ones(len(members)), members, starts), (links, len(self.sites)))


@dataclass(frozen=True)
class AdjustmentFit:
    """How well the assigned flows of a matrix fit the counts. `trips` is the matrix's total."""

    trips: float
    r_squared: float
    rmse: float
    mean_geh: float
    good_geh_pct: float


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The adjusted matrix, and the equilibria of the prior and of the adjusted matrix."""

    trips: Floats
    before: Equilibrium
    after: Equilibrium
    log: list[AdjustmentFit]
    """The fit of the prior, and then the fit after each round."""
    unreached: int
    """How many sites counted vehicles although no trip passes them, so that scaling cannot meet their counts."""


def adjust_matrix(
    prior: Floats,
    counts: SiteCounts,
    assign: Assign,
    rounds: int = 20,
    on_round: Callable[[int, AdjustmentFit], None] = lambda *_: None,
) -> Adjustment:
    """Move a (zone, zone) prior toward the counts, alternating gradient steps with assignments.

    Each pair changes in proportion to its trips, so a zero stays zero. No round makes the fit worse.
    """
    trips = prior
    before = state = assign(prior, None)
    incidence, log = counts.incidence(len(state.flow)), [measure_fit(prior, state, counts)]
    on_round(0, log[0])
    for number in range(1, rounds + 1):
        proposal = _descend(trips.ravel(), state.link_shares() @ incidence, counts.vehicles).reshape(
            trips.shape
        )
        # Drivers change routes as the matrix changes, which the gradient does not foresee.
        for halving in range(_HALVINGS):
            tried = trips + (proposal - trips) / 2**halving
            loaded = assign(tried, state)
            if (fit := measure_fit(tried, loaded, counts)).rmse < log[-1].rmse:
                break
        else:
            break
        trips, state = tried, loaded
        log.append(fit)
        on_round(number, fit)
        if fit.rmse > (1 - _MIN_GAIN) * log[-2].rmse or fit.rmse < 1e-9 * counts.vehicles.mean():
            break
    unreached = (state.flow @ incidence <= 0) & (counts.vehicles > 0)
    return Adjustment(trips, before, state, log, int(unreached.sum()))


def measure_fit(trips: Floats, state: Equilibrium, counts: SiteCounts) -> AdjustmentFit:
    """Compare the flows of an equilibrium with the counts."""
    modelled = state.flow @ counts.incidence(len(state.flow))
    gehs = geh(modelled / counts.hours, counts.vehicles / counts.hours)
    return AdjustmentFit(
        trips=float(trips.sum()),
        r_squared=r_squared(modelled, counts.vehicles),
        rmse=float(np.sqrt(np.mean(np.square(modelled - counts.vehicles)))),
        mean_geh=float(gehs.mean()),
        good_geh_pct=float(100 * (gehs < GOOD_GEH).mean()),
    )


def totals_and_profile(vehicles: Floats) -> tuple[Floats, Floats]:
    """Return each site's total and each interval's share, from (site, interval) counts.

    A missing count is taken to follow the shares.

    >>> totals, shares = totals_and_profile(np.array([[10.0, 30.0], [np.nan, 60.0]]))
    >>> totals.round(6).tolist(), shares.round(6).tolist()
    ([40.0, 80.0], [0.25, 0.75])
    """
    known = (~np.isnan(vehicles)).astype(np.float64)
    by_site, by_interval = np.nansum(vehicles, axis=1), np.nansum(vehicles, axis=0)
    shares = np.full(len(by_interval), 1 / len(by_interval))
    if not by_site.any():
        return by_site, shares
    for _ in range(_PROFILE_SWEEPS):
        previous, shares = shares, ratio(by_interval, ratio(by_site, known @ shares) @ known)
        shares /= shares.sum()
        if np.allclose(shares, previous, rtol=1e-12, atol=0):
            break
    return ratio(by_site, known @ shares), shares


def _descend(trips: Floats, shares: Any, counted: Floats) -> Floats:
    """Return the trips after some steps down the gradient of the squared error in the counts.

    `shares` is (pair, site). It is held fixed, so that the best length of each step is known exactly.
    """
    for _ in range(_GRADIENT_STEPS):
        excess = trips @ shares - counted
        gradient = np.where(trips > 0, shares @ excess, 0)
        flow_change = (trips * gradient) @ shares
        if not flow_change @ flow_change:
            break
        length = (flow_change @ excess) / (flow_change @ flow_change)
        trips = trips * (1 - gradient * length / max(1, length * gradient.max() / _MAX_CUT))
    return trips
