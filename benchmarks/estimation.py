"""Demand from counts: on Taiwan's real counts, on the simulator where the truth is known, and the solvers' speed."""

import tempfile
import time
from argparse import ArgumentParser
from contextlib import nullcontext
from datetime import date
from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import loaded_home
from demand.estimation.daily_estimate import Observed, estimate
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.network_loading import Loading, bridged, logit_shares
from demand.estimation.parameters import Estimation
from demand.estimation.solvers import accelerated, stochastic
from demand.goodness_of_fit import Fit
from jobs.cli.terminal import say, say_table
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import reading
from jobs.runtime.workspace import open_workspace
from sections.clock import SLOTS_PER_DAY, Clock, day_of
from sections.simulation import DEMO, Design, Simulation
from tests.support.counts import simulated_counts, simulated_network, true_trips

WEEK = range(day_of(date(2024, 5, 20)), day_of(date(2024, 5, 27)))
"""The settings were tried on 8 and 11 May."""
STEPS = 1, 5, 20, 80
FOLDS, RULES, DAY = 5, Estimation(), day_of(date(2025, 6, 12))
PAPER_SIZE = Design(global_sections=1, loops=72, probes=0, gates=10, section_km=60, steps_per_slot=12)
"""Ten gates and 92 counts on one freeway, as near as the simulator comes to Ma and Qian's day."""


def main():
    parser = ArgumentParser(prog="python -m benchmarks.estimation", description=__doc__)
    parser.add_argument("--only", action="append", choices=["taiwan", "simulator", "solvers"])
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded store here between runs")
    options = parser.parse_args()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        parts = {"taiwan": lambda: taiwan(Path(homes).absolute()), "simulator": simulator, "solvers": solvers}
        for name in options.only or parts:
            title, header, rows = parts[name]()
            say(f"\n{title}")
            say_table(header, rows, [False, *[True] * (len(header) - 1)])


def taiwan(homes):
    """Every fifth gantry is left out in turn, so that each but the two at the ends is left out once."""
    with (
        open_workspace(Settings(loaded_home(homes, "taiwan", False))) as workspace,
        reading(workspace) as snapshot,
    ):
        stored, midnights = (
            StoredCounts(workspace, snapshot, ["N1"], "S"),
            snapshot.clock.midnight(WEEK).tolist(),
        )
        network, days = (
            stored.network,
            [stored.observed(range(first - 24, first + SLOTS_PER_DAY + 12)) for first in midnights],
        )
    paths, inner = (
        shortest_paths(network, RULES.paths, RULES.max_trip_km),
        np.arange(1, len(network.detector) - 1),
    )

    def modelled(day, left_out):
        counts = day.counts.copy()
        counts[left_out] = np.nan
        return estimate(network, paths, Observed(counts, day.speed_kmh), day.speed_kmh, RULES).modelled[
            :, 24:-12
        ]

    counted = np.hstack([day.counts[:, 24:-12] for day in days])
    fitted, unseen = np.hstack([modelled(day, []) for day in days]), np.empty_like(counted)
    for left_out in (inner[fold::FOLDS] for fold in range(FOLDS)):
        unseen[left_out] = np.hstack([modelled(day, left_out) for day in days])[left_out]
    fits = {
        "fitted gantries": Fit.of(fitted, counted),
        "left out: the estimate": Fit.of(unseen[inner], counted[inner]),
        "left out: the mean of both neighbours": Fit.of(
            (counted[inner - 1] + counted[inner + 1]) / 2, counted[inner]
        ),
        "left out: the upstream gantry": Fit.of(counted[inner - 1], counted[inner]),
    }
    rows = [[name, f"{fit.r_squared:.4f}", f"{fit.good_geh_pct:.1f}"] for name, fit in fits.items()]
    return f"N1 southbound, {len(counted)} gantries, 20 to 26 May 2024", ["", "R²", "GEH under 5, %"], rows


def simulator():
    simulation = Simulation(DEMO, Clock("UTC"), seed=7)
    network = simulated_network(simulation)
    paths = shortest_paths(network, RULES.paths, RULES.max_trip_km)
    last_week, day = (
        simulation.day(DAY - 7),
        simulation.day(DAY, np.random.default_rng(0).lognormal(0, 0.3, len(simulation.pairs))),
    )
    truth, observed, rows = true_trips(simulation, day, network), simulated_counts(day, network), []
    earlier = true_trips(simulation, last_week, network).sum(axis=2)[paths.origin, paths.destination]
    for name, given in (("gravity", None), ("last week's day total", earlier)):
        found = estimate(network, paths, observed, observed.speed_kmh, RULES, given)
        for kind, trips in (("the prior", found.prior), ("the estimate", found.solution.trips)):
            gaps = -truth
            gaps[paths.origin, paths.destination] += trips
            errors = [
                abs(gaps.reshape(*gaps.shape[:2], -1, slots).sum(axis=3)).sum() / truth.sum()
                for slots in (1, 12, 288)
            ]
            rows.append([f"{name}: {kind}", *(f"{100 * error:.1f}" for error in errors)])
    return (
        "Simulated: weighted MAPE of the pairs against the true matrix, in percent",
        ["prior", "5 min", "hour", "day"],
        rows,
    )


def solvers():
    """Plain non-negative least squares on one core, all from the same flat start, with no prior's pull."""
    simulation = Simulation(PAPER_SIZE, Clock("UTC"), seed=7)
    network = simulated_network(simulation)
    paths, day = shortest_paths(network, 1, 1000), simulated_counts(simulation.day(DAY), network)
    speeds = bridged(day.speed_kmh, network)
    loading = Loading.through(network, paths, speeds, logit_shares(network, paths, speeds, RULES.logit_per_s))
    matrix, known = loading.matrix(), np.flatnonzero(~np.isnan(day.counts.ravel()))
    start = np.full(loading.shape, np.nansum(day.counts) / matrix[known].sum(), np.float32)

    def timed(solve):
        started = time.process_time()
        trips = solve().astype(np.float32).ravel()
        return time.process_time() - started, float(
            np.linalg.norm((matrix @ trips - day.counts.ravel())[known].astype(float))
        )

    accelerated(loading, day.counts, start, most_iterations=1)
    with threadpool_limits(1):
        tried = {
            step: timed(lambda step=step: stochastic(matrix, day.counts, start, step=step).trips)
            for step in STEPS
        }
        step, paper = min(tried.items(), key=lambda each: each[1][1])
        runs = {
            f"the paper's: 300 epochs, at its best step ({step})": paper,
            "ours, to that residual": timed(
                lambda: accelerated(loading, day.counts, start, 0, 0, 10**4, paper[1] ** 2).trips
            ),
            "ours, to its own end": timed(lambda: accelerated(loading, day.counts, start).trips),
            "lsq_linear, 10 iterations": timed(
                lambda: (
                    lsq_linear(
                        matrix[known].astype(float),
                        day.counts.ravel()[known],
                        (0, np.inf),
                        lsmr_maxiter=200,
                        max_iter=10,
                    ).x
                )
            ),
        }
    rows = [
        [name, f"{seconds:.3f}", f"{residual:,.1f}", f"{paper[0] / seconds:.2f}"]
        for name, (seconds, residual) in runs.items()
    ]
    return (
        f"Simulated: {len(known):,} counts × {start.size:,} unknowns",
        ["solver", "CPU seconds", "residual", "times as fast"],
        rows,
    )


if __name__ == "__main__":
    main()
