"""Time user equilibrium on the three TNTP networks, and compare with AequilibraE on Chicago Sketch.

Both programs are warmed up, then run in turn equally often, to each relative gap. AequilibraE gets every
core and only its iterations are timed; Roadcast gets one core, and its setup is timed too.
"""

import argparse
import os
import sys
import time
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from statistics import median

import numpy as np

from benchmarks.measuring import real_data
from demand.planning.assignment import CostWeights, assign, least_costs
from jobs.cli.terminal import say, say_table
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_trips
from storage.formats.planning.tntp import read_tntp_network

_NETWORKS = {
    "SiouxFalls": (CostWeights(), 1e-10, 4_231_335.287107),
    "Anaheim": (CostWeights(), 1e-10, 1_286_032.171096),
    "Chicago-Sketch": (CostWeights(toll_weight=0.02, distance_weight=0.04), 1e-8, 17_313_018.738748),
}
"""Each network's cost weights, the relative gap to reach, and the best known objective."""
_GAPS = 1e-4, 1e-6
"""The relative gap that planners usually ask for, and Roadcast's default."""
_WARM_UP_GAP = 0.1
_HOW_TO_INSTALL = """AequilibraE is not installed, so there is no comparison. Keep it out of the project:
  uv pip install --python .venv/bin/python --target /tmp/peers aequilibrae
  python -m benchmarks.assignment --peers /tmp/peers"""


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.assignment", description=__doc__)
    parser.add_argument("--peers", metavar="FOLDER", help="where AequilibraE is installed")
    parser.add_argument(
        "--gaps", type=float, nargs="+", default=_GAPS, help="the relative gaps to compare at"
    )
    parser.add_argument("--runs", type=int, default=3, help="how often each program is timed")
    parser.add_argument("--max-seconds", type=float, default=600, help="when to stop a run of AequilibraE")
    parser.add_argument("--algorithm", default="bfw", choices=["bfw", "cfw", "fw"], help="AequilibraE's")
    options = parser.parse_args()
    if options.peers:
        # Last on the path, so that the project's NumPy and SciPy win over the copies that came with the peer.
        sys.path.append(options.peers)
    header = ["network", "gap", "iterations", "objective", "off the best known", "seconds"]
    say_table(header, [_convergence_row(name, options.runs) for name in _NETWORKS], [False, *[True] * 5])
    say()
    if find_spec("aequilibrae"):
        _compare(options)
    else:
        say(_HOW_TO_INSTALL)


@dataclass(frozen=True)
class _Run:
    iterations: int
    gap: float
    """The relative gap, as the program itself measures it."""
    flow: np.ndarray
    seconds: float


def _convergence_row(name, runs):
    """Solve one network to a very small gap, and compare the objective with the best known."""
    (graph, trips), (costs, gap, best) = _read(name), _NETWORKS[name]
    found = assign(graph, trips, costs, gap)  # not timed, since the first run compiles
    seconds = median(_run_roadcast(graph, trips, costs, gap).seconds for _ in range(runs))
    figures = f"{found.gap:.1e}", str(len(found.log)), f"{found.objective:,.6f}"
    return [name, *figures, f"{found.objective / best - 1:.1e}", f"{seconds:.2f}"]


def _compare(options):
    graph, trips = _read("Chicago-Sketch")
    costs = _NETWORKS["Chicago-Sketch"][0]
    fixed = costs.toll_weight * graph.toll + costs.distance_weight * graph.length
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    rival = f"AequilibraE {version('aequilibrae')} {options.algorithm}"
    programs = (
        partial(_run_roadcast, graph, trips, costs),
        partial(_run_aequilibrae, graph, trips, fixed, cores, options),
    )

    def row(name, cores_used, runs):
        """Recompute the gap and the objective from the flows, in the same way for both programs."""
        last, seconds = runs[-1], [run.seconds for run in runs]
        delay = graph.free_flow_min * graph.b * (last.flow / graph.capacity) ** graph.power
        cost = graph.free_flow_min + fixed + delay
        gap = 1 - np.sum(trips * least_costs(graph, cost)) / (last.flow @ cost)
        objective = last.flow @ (cost - delay + delay / (graph.power + 1))
        figures = f"{last.gap:.1e}", f"{gap:.1e}", f"{objective:,.2f}", f"{median(seconds):.2f}"
        return [
            name,
            str(cores_used),
            str(last.iterations),
            *figures,
            f"{min(seconds):.2f}-{max(seconds):.2f}",
        ]

    say(f"Medians of {options.runs} runs each. NumPy {np.__version__} from {np.__path__[0]}")
    for program in programs:
        program(_WARM_UP_GAP)
    for gap in options.gaps:
        ours, theirs = zip(
            *([program(gap) for program in programs] for _ in range(options.runs)), strict=True
        )
        say()
        say_table(
            [
                "Chicago-Sketch",
                "cores",
                "iterations",
                "own gap",
                "gap of its flows",
                "objective",
                "seconds",
                "range",
            ],
            [row("Roadcast", 1, ours), row(rival, cores, theirs)],
            [False, *[True] * 7],
        )
        ratio = median(run.seconds for run in theirs) / median(run.seconds for run in ours)
        bound = "" if all(run.gap <= gap for run in theirs) else "more than "
        say(f"To a gap of {gap:g}, Roadcast is {bound}{ratio:.1f} times as fast.")


def _read(name):
    stem = real_data("networks") / name / name.replace("-", "")
    graph = read_tntp_network(InputFile(f"{stem}_net.tntp"))
    trips = read_trips(InputFile(f"{stem}_trips.tntp"), Zones(graph.zones, name), ReadOptions(), say)
    return graph, trips.matrix


def _run_roadcast(graph, trips, costs, gap):
    started = time.perf_counter()
    found = assign(graph, trips, costs, gap)
    return _Run(len(found.log), found.gap, found.flow, time.perf_counter() - started)


def _run_aequilibrae(graph, trips, fixed, cores, options, gap):
    """Run AequilibraE until its own measure of the gap is reached, timing only its iterations."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.paths import TrafficAssignment

    job = TrafficAssignment()
    job.set_classes([_traffic_class(graph, trips, fixed)])
    job.set_vdf("BPR")
    job.set_vdf_parameters({"alpha": "b", "beta": "power"})
    job.set_capacity_field("capacity")
    job.set_time_field("free_flow_min")
    job.max_iter, job.rgap_target = 1_000_000, gap
    job.set_algorithm(options.algorithm)
    job.set_cores(cores)
    solver, started = job.assignment, time.perf_counter()
    converged = solver.check_convergence
    # AequilibraE has no time limit of its own.
    solver.check_convergence = lambda: converged() or time.perf_counter() - started > options.max_seconds
    job.execute()
    seconds = time.perf_counter() - started
    flow = job.results()["PCE_tot"].reindex(np.arange(len(fixed)) + 1).fillna(0).to_numpy()
    return _Run(solver.iter, solver.rgap, flow, seconds)


def _traffic_class(graph, trips, fixed):
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficClass

    roads = Graph()
    roads.network = pd.DataFrame(
        {
            "link_id": np.arange(len(fixed)) + 1,
            "a_node": graph.tail + 1,
            "b_node": graph.head + 1,
            "direction": 1,
            "capacity": graph.capacity,
            # AequilibraE refuses a free-flow time of zero.
            "free_flow_min": np.maximum(graph.free_flow_min, 1e-12),
            "b": graph.b,
            "power": graph.power,
            "fixed": fixed,
        }
    )
    roads.prepare_graph(graph.zone_nodes + 1)
    roads.set_graph("free_flow_min")
    roads.set_blocked_centroid_flows(not graph.passable.all())
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(trips), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = graph.zone_nodes + 1
    matrix.matrices[:, :, 0] = trips
    matrix.computational_view(["trips"])
    cars = TrafficClass("cars", roads, matrix)
    cars.set_fixed_cost("fixed")
    return cars


if __name__ == "__main__":
    main()
