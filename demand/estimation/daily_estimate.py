"""Estimates one day's five-minute O-D matrices from its counts and speeds.

The method is that of Ma and Qian. Counts leave most of a matrix undetermined, so of all the matrices that
fit, this module finds the one nearest to a prior.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from demand.estimation.counted_network import ENTERING, LEAVING, CountedNetwork
from demand.estimation.k_shortest_paths import Paths
from demand.estimation.network_loading import NetworkLoading, fill_speed_gaps, logit_shares
from demand.estimation.parameters import Estimation
from demand.estimation.solvers import Solution, solve_accelerated, solve_stochastic
from sections.arrays import Floats
from sections.errors import InputError

SolverName = Literal["accelerated", "stochastic"]
_MAX_RATIOS = 150_000_000
_BALANCING_ROUNDS, _PROFILE_HALF_WIDTH = 20, 3


@dataclass(frozen=True, eq=False)
class LinkReadings:
    """Counts and speeds, each (link, slot), with NaN for what was not measured."""

    counts: Floats
    speed_kmh: Floats


@dataclass(frozen=True, eq=False)
class DailyEstimate:
    """One day's estimated trips, the prior that they came from, and the counts that they would cause."""

    solution: Solution
    """The solution's trips are (pair, slot), like the prior."""
    prior: Floats
    modelled: Floats
    """(link, slot): the counts that the estimated trips would cause."""


def estimate_day(
    network: CountedNetwork,
    paths: Paths,
    day: LinkReadings,
    usual_kmh: Floats,
    parameters: Estimation,
    given: Floats | None = None,
    solver: SolverName = "accelerated",
) -> DailyEstimate:
    """Estimate the trips of each pair and slot, fitting first the day's totals and then the five-minute counts.

    `usual_kmh` are the (link, slot) speeds by which drivers choose routes. `given` is a (pair,) prior of
    any scale; without it, a gravity model is the prior.
    """
    shares = logit_shares(network, paths, fill_speed_gaps(usual_kmh, network), parameters.logit_per_s)
    loading = NetworkLoading.through(network, paths, fill_speed_gaps(day.speed_kmh, network), shares)
    profile, totals = _profile_and_totals(day.counts)
    whole_day = loading.as_one_interval(profile)
    sizes = _gravity_prior(network, paths, totals, parameters.gravity_fade_min) if given is None else given
    sizes = (
        sizes * np.nansum(totals) / max(whole_day.forward(sizes[:, None])[totals == totals].sum(), 1e-9)
    )[:, None]
    # A pair's prior tends to be wrong all day. Fitting the day's totals first saves learning that in every slot.
    fitted = solve_accelerated(
        whole_day, totals[:, None], sizes, parameters.prior_strength, 1e-4, parameters.max_iterations
    ).trips
    start = np.maximum(fitted, 0.01 * sizes) * profile
    if solver == "accelerated":
        solution = solve_accelerated(
            loading, day.counts, start, parameters.prior_strength, max_iterations=parameters.max_iterations
        )
    elif loading.count_ratios() > _MAX_RATIOS:
        raise InputError(
            "The network is too large for the stochastic solver. Use the default, or pick a part with --road."
        )
    else:
        solution = solve_stochastic(loading.matrix(), day.counts, start)
    return DailyEstimate(solution, sizes * profile, loading.forward(solution.trips))


def _gravity_prior(network: CountedNetwork, paths: Paths, totals: Floats, fade_min: float) -> Floats:
    """Return a (pair,) prior in which trips fall off with travel time.

    A gate's trips add up to its counts. A gap's trips grow with the traffic on the links around it.
    """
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
    """Return each slot's smoothed share of all traffic, and each link's total as if it had missed no slot."""
    known, values, profile = ~np.isnan(counts), np.nan_to_num(counts), np.ones(counts.shape[1])
    kernel = np.ones(2 * _PROFILE_HALF_WIDTH + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(3):
            totals = np.nan_to_num(values.sum(axis=1) / (known @ profile))
            own, expected = (
                np.convolve(each, kernel)[_PROFILE_HALF_WIDTH:-_PROFILE_HALF_WIDTH]
                for each in (values.sum(axis=0), totals @ known)
            )
            slots = np.flatnonzero(expected > 0)
            profile = np.interp(np.arange(len(own)), slots, own[slots] / expected[slots]) + 1e-9
            profile /= profile.sum()
        return profile.astype(np.float32), values.sum(axis=1) / (known @ profile)
