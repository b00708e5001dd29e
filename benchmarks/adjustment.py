"""Measure how well `demand adjust` corrects a disturbed Anaheim matrix from counts on a third of the links."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.measuring import real_data
from demand.planning.adjust import AdjustmentFit, SiteCounts, adjust_matrix, measure_fit
from demand.planning.assignment import CostWeights, assign
from jobs.cli.terminal import say, say_table
from jobs.demand.planning.solver import AssignmentSolver
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_trips
from storage.formats.planning.tntp import read_tntp_network

SEEDS = range(5)
ZONE_SPREAD, PAIR_SPREAD, BIAS = 0.25, 0.3, 0.9


@dataclass(frozen=True)
class Trial:
    """The result of one adjustment. Each tuple holds a figure before and after it."""

    counted: tuple[AdjustmentFit, AdjustmentFit]
    others: tuple[AdjustmentFit, AdjustmentFit]
    matrix_rmse: tuple[float, float]
    rounds: int
    seconds: float


def trial(folder, seed, count_noise=0.0):
    """Disturb the true matrix at random, adjust it to some links' true flows, and score it on all links."""
    graph = read_tntp_network(InputFile(str(folder / "Anaheim_net.tntp")))
    file = InputFile(str(folder / "Anaheim_trips.tntp"))
    truth = read_trips(file, Zones(graph.zones, "Anaheim"), ReadOptions(), say).matrix
    flow, random = assign(graph, truth, gap=1e-8).flow, np.random.default_rng(seed)
    by_zone = np.outer(*random.lognormal(0, ZONE_SPREAD, (2, len(truth))))
    prior = BIAS * truth * by_zone * random.lognormal(0, PAIR_SPREAD, truth.shape)
    seen, unseen = np.split(random.permutation(len(flow)), [len(flow) // 3])
    counts = SiteCounts(seen[:, None].tolist(), flow[seen] * random.normal(1, count_noise, len(seen)))
    others = SiteCounts(unseen[:, None].tolist(), flow[unseen])
    began = time.perf_counter()
    found = adjust_matrix(prior, counts, partial(AssignmentSolver(CostWeights(), 1e-5, 1000), graph))
    return Trial(
        (found.log[0], found.log[-1]),
        (measure_fit(prior, found.before, others), measure_fit(found.trips, found.after, others)),
        tuple(float(np.sqrt(np.mean(np.square(each - truth)))) for each in (prior, found.trips)),
        len(found.log) - 1,
        time.perf_counter() - began,
    )


def main():
    say(
        f"The prior is {BIAS:.0%} of the true matrix, times lognormal factors for each origin and destination "
        f"({ZONE_SPREAD}) and each pair ({PAIR_SPREAD}). Means of {len(SEEDS)} seeds, before -> after."
    )
    rows = []
    for noise in (0.0, 0.1):
        trials = [trial(real_data("networks") / "Anaheim", seed, noise) for seed in SEEDS]
        for links in ("counted", "others"):
            figures = [
                _change([[getattr(fit, name) for fit in getattr(each, links)] for each in trials], decimals)
                for name, decimals in (("r_squared", 4), ("rmse", 0), ("mean_geh", 2), ("good_geh_pct", 1))
            ]
            rows.append([f"{noise:.0%}", links, *figures])
        say(
            f"With {noise:.0%} noise in the counts: RMSE of the matrix {_change([t.matrix_rmse for t in trials], 1)}, "
            f"{np.mean([t.rounds for t in trials]):.0f} rounds, {np.mean([t.seconds for t in trials]):.1f} s; the "
            f"other links fit better for {sum(t.others[1].rmse < t.others[0].rmse for t in trials)} seeds."
        )
    say_table(["noise", "links", "R2", "RMSE", "mean GEH", "GEH under 5, %"], rows)


def _change(pairs, decimals):
    return " -> ".join(f"{mean:.{decimals}f}" for mean in np.mean(pairs, axis=0))


if __name__ == "__main__":
    main()
