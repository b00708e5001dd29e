"""Spiess's gradient method, which moves a prior matrix toward counts, and the profile that slices it."""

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
"""Loads trips onto the network, starting from an earlier equilibrium."""

_STEPS = 5
"""Along the gradient for each assignment, which costs far more than they do."""
_MOST_CUT = 0.5
"""In one step. A pair that was cut to zero could never come back."""
_HALVINGS = 4
_LEAST_GAIN = 1e-3
_PROFILE_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class Counts:
    sites: Sequence[Sequence[int]]
    """The links whose flows each count adds up."""
    vehicles: Floats
    hours: float = 1.0
    """That the counts and the matrix cover."""

    def incidence(self, links: int) -> Any:
        """(link, site)"""
        starts = np.cumsum([0, *map(len, self.sites)])
        members = [*chain.from_iterable(self.sites)]
        return sparse.csc_array((np.ones(len(members)), members, starts), (links, len(self.sites)))


@dataclass(frozen=True)
class Fit:
    trips: float
    r_squared: float
    rmse: float
    mean_geh: float
    good_geh_pct: float


@dataclass(frozen=True, eq=False)
class Adjustment:
    trips: Floats
    before: Equilibrium
    after: Equilibrium
    log: list[Fit]
    """Of the prior, and then of each round."""
    unreached: int
    """Sites that counted vehicles, but that no trip passes, so that scaling cannot meet them."""


def adjust(
    prior: Floats,
    counts: Counts,
    assign: Assign,
    rounds: int = 20,
    on_round: Callable[[int, Fit], None] = lambda *_: None,
) -> Adjustment:
    """Each pair changes in proportion to its trips, so a zero stays zero. No round makes the fit worse."""
    trips = prior
    before = state = assign(prior, None)
    incidence, log = counts.incidence(len(state.flow)), [fit_of(prior, state, counts)]
    on_round(0, log[0])
    for number in range(1, rounds + 1):
        aim = _descended(trips.ravel(), state.link_shares() @ incidence, counts.vehicles).reshape(trips.shape)
        # Drivers change routes as the matrix changes, which the gradient does not foresee.
        for halving in range(_HALVINGS):
            tried = trips + (aim - trips) / 2**halving
            loaded = assign(tried, state)
            if (fit := fit_of(tried, loaded, counts)).rmse < log[-1].rmse:
                break
        else:
            break
        trips, state = tried, loaded
        log.append(fit)
        on_round(number, fit)
        if fit.rmse > (1 - _LEAST_GAIN) * log[-2].rmse or fit.rmse < 1e-9 * counts.vehicles.mean():
            break
    unreached = (state.flow @ incidence <= 0) & (counts.vehicles > 0)
    return Adjustment(trips, before, state, log, int(unreached.sum()))


def fit_of(trips: Floats, state: Equilibrium, counts: Counts) -> Fit:
    modelled = state.flow @ counts.incidence(len(state.flow))
    gehs = geh(modelled / counts.hours, counts.vehicles / counts.hours)
    return Fit(
        trips=float(trips.sum()),
        r_squared=r_squared(modelled, counts.vehicles),
        rmse=float(np.sqrt(np.mean(np.square(modelled - counts.vehicles)))),
        mean_geh=float(gehs.mean()),
        good_geh_pct=float(100 * (gehs < GOOD_GEH).mean()),
    )


def totals_and_profile(vehicles: Floats) -> tuple[Floats, Floats]:
    """From (site, interval) counts: each site's total, and each interval's share. Gaps follow the profile.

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


def _descended(trips: Floats, shares: Any, counted: Floats) -> Floats:
    """`shares` is (pair, site), and is held fixed, so that each step's best length is known."""
    for _ in range(_STEPS):
        excess = trips @ shares - counted
        gradient = np.where(trips > 0, shares @ excess, 0)
        slope = (trips * gradient) @ shares
        if not slope @ slope:
            break
        length = (slope @ excess) / (slope @ slope)
        trips = trips * (1 - gradient * length / max(1, length * gradient.max() / _MOST_CUT))
    return trips
