"""Measure O-D estimation from counts: its fit in Taiwan, its error on the simulator, and the solvers' speed.

`--only solvers` runs just the comparison of solvers, which needs no real data.
"""

import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from pathlib import Path
from statistics import median

import numpy as np
from scipy.optimize import Bounds, lsq_linear, minimize
from scipy.sparse import diags_array
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import load_home
from demand.estimation.daily_estimate import LinkReadings, estimate_day
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.network_loading import NetworkLoading, fill_speed_gaps, logit_shares
from demand.estimation.parameters import Estimation
from demand.estimation.solvers import solve_accelerated
from demand.goodness_of_fit import CountFit
from jobs.cli.terminal import say, say_table
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import SLOTS_PER_DAY, Clock, day_of
from sections.simulation import DEMO, NetworkDesign, Simulation
from tests.support.counts import simulated_counts, simulated_network, true_trips

WEEK = range(day_of(date(2024, 5, 20)), day_of(date(2024, 5, 27)))
"""The settings were tried on 8 and 11 May."""
TARGET_EXCESSES = 0.10, 0.01
"""The stopping rule of every solver: a residual that exceeds the smallest known by no more than this share."""
LBFGSB_MEMORIES, LSMR_ITERATIONS = (3, 10), (50, 100, 200)
ADAGRAD_STEPS, ADAGRAD_BATCHES = (10, 20, 40), (1, 3, 6)
"""The settings that are tried for the rivals. Ma and Qian's batch of 8,192 counts makes three batches."""
FOLDS, RULES, DAY = 5, Estimation(), day_of(date(2025, 6, 12))
PAPER_SIZE = NetworkDesign(global_sections=1, loops=72, probes=0, gates=10, section_km=60, steps_per_slot=12)
"""Ten gates and 92 counts on one freeway, as near as the simulator comes to Ma and Qian's day."""


def main():
    parser = ArgumentParser(prog="python -m benchmarks.estimation", description=__doc__)
    parser.add_argument("--only", action="append", choices=["taiwan", "simulator", "solvers"])
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded store here between runs")
    parser.add_argument("--runs", type=int, default=5, help="how often each solver is timed")
    parser.add_argument(
        "--max-seconds", type=float, default=4, help="when to give up on a rival, in CPU time"
    )
    options = parser.parse_args()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        parts = {
            "taiwan": lambda: taiwan(Path(homes).absolute()),
            "simulator": simulator,
            "solvers": lambda: solvers(options.runs, options.max_seconds),
        }
        for name in options.only or parts:
            title, header, rows = parts[name]()
            say(f"\n{title}")
            say_table(header, rows, [False, *[True] * (len(header) - 1)])


def taiwan(homes):
    """Cross-validate on real counts: leave out every fifth gantry in turn, but never the two at the ends."""
    with (
        open_workspace(Settings(load_home(homes, "taiwan", False))) as workspace,
        locked_snapshot(workspace) as snapshot,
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
        return estimate_day(
            network, paths, LinkReadings(counts, day.speed_kmh), day.speed_kmh, RULES
        ).modelled[:, 24:-12]

    counted = np.hstack([day.counts[:, 24:-12] for day in days])
    fitted, unseen = np.hstack([modelled(day, []) for day in days]), np.empty_like(counted)
    for left_out in (inner[fold::FOLDS] for fold in range(FOLDS)):
        unseen[left_out] = np.hstack([modelled(day, left_out) for day in days])[left_out]
    fits = {
        "fitted gantries": CountFit.of(fitted, counted),
        "left out: the estimate": CountFit.of(unseen[inner], counted[inner]),
        "left out: the mean of both neighbours": CountFit.of(
            (counted[inner - 1] + counted[inner + 1]) / 2, counted[inner]
        ),
        "left out: the upstream gantry": CountFit.of(counted[inner - 1], counted[inner]),
    }
    rows = [[name, f"{fit.r_squared:.4f}", f"{fit.good_geh_pct:.1f}"] for name, fit in fits.items()]
    return f"N1 southbound, {len(counted)} gantries, 20 to 26 May 2024", ["", "R²", "GEH under 5, %"], rows


def simulator():
    """Score the prior and the estimate against the simulator's true matrix."""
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
        found = estimate_day(network, paths, observed, observed.speed_kmh, RULES, given)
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


def solvers(runs, max_seconds):
    """Time each solver to the same residuals, on plain non-negative least squares and one core.

    An untimed search first finds each solver's best setting, and the fewest iterations that reach the target.
    Exactly those iterations are then timed, so no rival pays for tuning, for testing whether to stop, or for
    building its matrices. All start from the same flat matrix, except `lsq_linear`, which takes no start.
    """
    with threadpool_limits(1):
        problem = LeastSquares()
        best = problem.residual(problem.run_accelerated(3000))
        targets, rows = [best * (1 + excess) for excess in TARGET_EXCESSES], []
        plans = {name: list(search(problem, targets, max_seconds)) for name, search in SEARCHES.items()}
        for excess, target in zip(TARGET_EXCESSES, targets, strict=True):
            fastest = {
                name: min(
                    (plan for plan in own if plan.target == target),
                    key=lambda plan: plan.seconds,
                    default=None,
                )
                for name, own in plans.items()
            }
            rows += _timing_rows(problem, fastest, f"{target:,.0f} (+{excess:.0%})", runs, max_seconds)
    return (
        f"Simulated: {problem.matrix.shape[0]:,} counts × {problem.start.size:,} unknowns. "
        f"The smallest known residual is {best:,.1f}. Medians of {runs} runs",
        ["solver", "target", "best setting", "iterations", "residual", "CPU seconds", "range", "times ours"],
        rows,
    )


class LeastSquares:
    """One simulated day as min ‖A q − counts‖, q ≥ 0, in the form that suits each solver best."""

    def __init__(self):
        simulation = Simulation(PAPER_SIZE, Clock("UTC"), seed=7)
        network = simulated_network(simulation)
        paths, day = shortest_paths(network, 1, 1000), simulated_counts(simulation.day(DAY), network)
        speeds = fill_speed_gaps(day.speed_kmh, network)
        shares = logit_shares(network, paths, speeds, RULES.logit_per_s)
        self.loading, self.link_counts = NetworkLoading.through(network, paths, speeds, shares), day.counts
        known = np.flatnonzero(~np.isnan(day.counts.ravel()))
        self.matrix, self.counts = self.loading.matrix()[known], day.counts.ravel()[known].astype(np.float32)
        self.start = np.full(self.loading.shape, self.counts.sum() / self.matrix.sum(), np.float32)
        # SciPy's solvers get columns of unit length, a preconditioner like that of ours and of Adagrad.
        lengths = np.sqrt(self.matrix.power(2).sum(axis=0)).astype(float)
        self.scale = 1 / np.where(lengths > 0, lengths, 1)
        self.scaled = (self.matrix @ diags_array(self.scale)).tocsr()

    def residual(self, trips):
        return float(
            np.linalg.norm((self.matrix @ trips.astype(np.float32).ravel() - self.counts).astype(float))
        )

    def run_accelerated(self, iterations):
        return solve_accelerated(self.loading, self.link_counts, self.start, 0, 0, iterations).trips

    def split(self, count):
        """Return `count` random batches of the equations, each as its matrix, the transpose and the counts."""
        batches = np.array_split(np.random.default_rng(0).permutation(len(self.counts)), count)
        matrices = [(self.matrix[rows], self.counts[rows]) for rows in map(np.sort, batches)]
        return [(matrix, matrix.T.tocsr(), counts) for matrix, counts in matrices]

    def run_adagrad(self, batches, step, epochs, watch=None):
        """Run Ma and Qian's solver. Unlike Roadcast's copy of it, this does not slice the matrix in each epoch."""
        trips, squares = self.start.ravel().copy(), np.full(self.start.size, 1e-20, np.float32)
        random = np.random.default_rng(0)
        for _ in range(epochs):
            for number in random.permutation(len(batches)):
                matrix, transpose, counts = batches[number]
                gradient = transpose @ (matrix @ trips - counts)
                squares += gradient * gradient
                gradient *= step / np.sqrt(squares)
                np.maximum(trips - gradient, 0, out=trips)
            if watch:
                watch(trips)
        return trips

    def run_lbfgsb(self, batch, memory, iterations, watch=None):
        matrix, transpose, counts = batch

        def loss_and_gradient(scaled_trips):
            error = matrix @ (scaled_trips * self.scale).astype(np.float32) - counts
            return np.square(error).sum(dtype=float) / 2, self.scale * (transpose @ error)

        found = minimize(
            loss_and_gradient,
            self.start.ravel() / self.scale,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.inf),
            callback=watch and (lambda scaled_trips: watch(scaled_trips * self.scale)),
            options={"maxiter": iterations, "maxfun": 10**9, "maxcor": memory, "ftol": 0, "gtol": 0},
        )
        return found.x * self.scale

    def run_lsq_linear(self, inner_iterations, iterations):
        limits = {"tol": 1e-15, "lsmr_tol": "auto", "lsmr_maxiter": inner_iterations, "max_iter": iterations}
        return lsq_linear(self.scaled, self.counts, (0, np.inf), **limits).x * self.scale


@dataclass(frozen=True)
class Plan:
    """A way to reach a target residual: `solve(iterations)`, which took `seconds` in the search."""

    target: float
    setting: str
    solve: Callable
    iterations: int
    seconds: float


def _search_accelerated(problem, targets, _max_seconds):
    """Always yield a plan, however slow, since the rivals' times are given as multiples of ours."""
    for target in targets:
        solve = partial(
            solve_accelerated, problem.loading, problem.link_counts, problem.start, 0, 0, 3000, target**2
        )
        seconds, found = _timed(solve)
        yield Plan(target, "none to tune", problem.run_accelerated, found.iterations, seconds)


def _search_adagrad(problem, targets, max_seconds):
    for count in ADAGRAD_BATCHES:
        batches = problem.split(count)
        for step in ADAGRAD_STEPS:
            solve = partial(problem.run_adagrad, batches, step)
            yield from _watch(problem, f"step {step}, batches {count}", solve, targets, max_seconds)


def _search_lbfgsb(problem, targets, max_seconds):
    (batch,) = problem.split(1)
    for memory in LBFGSB_MEMORIES:
        solve = partial(problem.run_lbfgsb, batch, memory)
        yield from _watch(problem, f"memory {memory}", solve, targets, max_seconds)


def _search_lsq_linear(problem, targets, max_seconds):
    """Find the fewest iterations by doubling and then bisection, since `lsq_linear` has no callback."""
    for inner in LSMR_ITERATIONS:
        solve = partial(problem.run_lsq_linear, inner)
        attempt = cache(partial(_timed, solve))
        for target in targets:
            low, high = 0, 1
            while (
                problem.residual(attempt(high)[1]) > target and attempt(high)[0] < max_seconds and high < 4096
            ):
                low, high = high, 2 * high
            if problem.residual(attempt(high)[1]) > target:
                break
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if problem.residual(attempt(middle)[1]) > target else (low, middle)
            if attempt(high)[0] <= max_seconds:
                yield Plan(target, f"LSMR iterations {inner}", solve, high, attempt(high)[0])


OURS = "ours"
SEARCHES = {
    OURS: _search_accelerated,
    "the paper's (Adagrad)": _search_adagrad,
    "SciPy's L-BFGS-B": _search_lbfgsb,
    "SciPy's lsq_linear": _search_lsq_linear,
}


class _SearchOverError(Exception):
    """Ends a solver's run from within its callback."""


def _watch(problem, setting, solve, targets, max_seconds):
    """Run a solver once, and return a plan for each of the falling `targets` that it reaches in time."""
    plans, iterations, seconds, resumed = [], 0, 0.0, time.process_time()

    def after_iteration(trips):
        nonlocal iterations, seconds, resumed
        iterations, seconds = iterations + 1, seconds + time.process_time() - resumed
        if seconds > max_seconds:
            raise _SearchOverError
        residual = problem.residual(trips)
        reached = [target for target in targets[len(plans) :] if residual <= target]
        plans.extend(Plan(target, setting, solve, iterations, seconds) for target in reached)
        if len(plans) == len(targets):
            raise _SearchOverError
        resumed = time.process_time()

    with suppress(_SearchOverError):
        solve(10**9, after_iteration)
    return plans


def _timing_rows(problem, plans, target_text, runs, max_seconds):
    """Time each solver's plan `runs` times, taking turns, so that a slow spell of the machine hits all alike."""
    timings = {name: [] for name, plan in plans.items() if plan}
    for _ in range(runs):
        for name, own in timings.items():
            own.append(_timed(plans[name].solve, plans[name].iterations))
    ours = median(seconds for seconds, _ in timings[OURS])
    rows = []
    for name, plan in plans.items():
        if plan is None:
            figures = ["not reached", "", "", f"over {max_seconds:g}", "", f"over {max_seconds / ours:.1f}"]
        else:
            seconds, trips = zip(*timings[name], strict=True)
            figures = [plan.setting, str(plan.iterations), f"{problem.residual(trips[-1]):,.1f}"]
            figures += [f"{median(seconds):.3f}", f"{min(seconds):.3f}-{max(seconds):.3f}"]
            figures.append(f"{median(seconds) / ours:.1f}")
        rows.append([name, target_text, *figures])
    return rows


def _timed(function, *arguments):
    """Return the CPU seconds that a call takes, and its result."""
    started = time.process_time()
    result = function(*arguments)
    return time.process_time() - started, result


if __name__ == "__main__":
    main()
