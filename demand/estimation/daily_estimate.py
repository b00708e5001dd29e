"""One day's five-minute O-D, from its counts and speeds (Ma and Qian).

Counts leave most of a matrix open. Of all that fit, this is the one nearest to a prior.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from demand.estimation.counted_network import ENTERING, LEAVING, CountedNetwork
from demand.estimation.k_shortest_paths import Paths
from demand.estimation.network_loading import Loading, bridged, logit_shares
from demand.estimation.parameters import Estimation
from demand.estimation.solvers import Solution, accelerated, stochastic
from sections.arrays import Floats
from sections.errors import InputError

Solver = Literal["accelerated", "stochastic"]
_MOST_RATIOS = 150_000_000
_BALANCING_ROUNDS, _PROFILE_REACH = 20, 3


@dataclass(frozen=True, eq=False)
class Observed:
    """(link, slot), with NaN for what was not measured."""

    counts: Floats
    speed_kmh: Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    solution: Solution
    """Its trips are (pair, slot), like the prior."""
    prior: Floats
    modelled: Floats
    """(link, slot)"""


def estimate(
    network: CountedNetwork,
    paths: Paths,
    day: Observed,
    usual_kmh: Floats,
    rules: Estimation,
    given: Floats | None = None,
    solver: Solver = "accelerated",
) -> Estimate:
    """`usual_kmh` are the speeds by which routes are chosen. `given` is a (pair,) prior, of any scale."""
    shares = logit_shares(network, paths, bridged(usual_kmh, network), rules.logit_per_s)
    loading = Loading.through(network, paths, bridged(day.speed_kmh, network), shares)
    profile, totals = _profile_and_totals(day.counts)
    whole_day = loading.timeless(profile)
    sizes = gravity(network, paths, totals, rules.gravity_fade_min) if given is None else given
    sizes = (
        sizes * np.nansum(totals) / max(whole_day.forward(sizes[:, None])[totals == totals].sum(), 1e-9)
    )[:, None]
    # A pair that is off is off all day, which five-minute steps alone would have to find out again and again.
    fitted = accelerated(
        whole_day, totals[:, None], sizes, rules.prior_strength, 1e-4, rules.max_iterations
    ).trips
    start = np.maximum(fitted, 0.01 * sizes) * profile
    if solver == "accelerated":
        solution = accelerated(
            loading, day.counts, start, rules.prior_strength, most_iterations=rules.max_iterations
        )
    elif loading.entries() > _MOST_RATIOS:
        raise InputError(
            "The network is too large for the stochastic solver. Use the default, or pick a part with --road."
        )
    else:
        solution = stochastic(loading.matrix(), day.counts, start)
    return Estimate(solution, sizes * profile, loading.forward(solution.trips))


def gravity(network: CountedNetwork, paths: Paths, totals: Floats, fade_min: float) -> Floats:
    """(pair,) trips that fall with time. A gate's add up to its counts; a gap's go with the traffic around."""
    graph, nodes = network.graph, len(network.graph.nodes)
    passing = np.nan_to_num(totals, nan=float(np.nanmedian(totals))) * (network.detector >= 0)
    sizes = [np.bincount(end, passing, nodes)[graph.zone_nodes] for end in (graph.tail, graph.head)]
    trips = np.sqrt(sizes[0][paths.origin] * sizes[1][paths.destination]) * np.exp(
        -paths.free_flow_min / fade_min
    )
    for _ in range(_BALANCING_ROUNDS):
        for kind, end, zones in (
            (ENTERING, graph.tail, paths.origin),
            (LEAVING, graph.head, paths.destination),
        ):
            counted = np.full(nodes, np.nan)
            counted[end[network.counts == kind]] = totals[network.counts == kind]
            factors = counted[graph.zone_nodes] / np.maximum(
                np.bincount(zones, trips, len(graph.zones)), 1e-9
            )
            trips = trips * np.nan_to_num(factors, nan=1.0)[zones]
    return np.asarray(trips)


def _profile_and_totals(counts: Floats) -> tuple[Floats, Floats]:
    """The share of each slot in all traffic, smoothed; and each link's total as if it had missed no slot."""
    known, values, profile = ~np.isnan(counts), np.nan_to_num(counts), np.ones(counts.shape[1])
    kernel = np.ones(2 * _PROFILE_REACH + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(3):
            totals = np.nan_to_num(values.sum(axis=1) / (known @ profile))
            own, expected = (
                np.convolve(each, kernel)[_PROFILE_REACH:-_PROFILE_REACH]
                for each in (values.sum(axis=0), totals @ known)
            )
            slots = np.flatnonzero(expected > 0)
            profile = np.interp(np.arange(len(own)), slots, own[slots] / expected[slots]) + 1e-9
            profile /= profile.sum()
        return profile.astype(np.float32), values.sum(axis=1) / (known @ profile)
