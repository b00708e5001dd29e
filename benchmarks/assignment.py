"""User equilibrium on the three TNTP networks, and Chicago Sketch beside AequilibraE on the same cores."""

import argparse
import os
import time
from importlib.metadata import version
from importlib.util import find_spec
from statistics import median

import numpy as np

from benchmarks.measuring import real_data
from demand.planning.assignment import Costs, assign, least_costs
from jobs.cli.terminal import say, say_table
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_trips
from storage.formats.planning.tntp import read_tntp_network

_NETWORKS = {
    "SiouxFalls": (Costs(), 1e-10, 4_231_335.287107),
    "Anaheim": (Costs(), 1e-10, 1_286_032.171096),
    "Chicago-Sketch": (Costs(toll_weight=0.02, distance_weight=0.04), 1e-8, 17_313_018.738748),
}
_RUNS = 3
_HOW_TO_GET_IT = """AequilibraE is not installed, so there is no comparison. Keep it out of the project:
  uv pip install --python .venv/bin/python --target /tmp/aequilibrae aequilibrae
  PYTHONPATH=/tmp/aequilibrae python -m benchmarks.assignment"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gap", type=float, default=1e-6, help="the relative gap of the comparison")
    parser.add_argument("--most-seconds", type=float, default=600, help="when to stop AequilibraE")
    parser.add_argument("--algorithm", default="bfw", choices=["bfw", "cfw", "fw"], help="AequilibraE's")
    options = parser.parse_args()
    header = ["network", "gap", "iterations", "objective", "off the best known", "seconds"]
    say_table(header, [_depth(name) for name in _NETWORKS], [False, *[True] * 5])
    say()
    if find_spec("aequilibrae"):
        _compare(options)
    else:
        say(_HOW_TO_GET_IT)


def _depth(name):
    costs, gap, best = _NETWORKS[name]
    found, seconds = _timed(*_read(name), costs, gap)
    figures = f"{found.gap:.1e}", str(len(found.log)), f"{found.objective:,.6f}"
    return [name, *figures, f"{found.objective / best - 1:.1e}", f"{seconds:.2f}"]


def _compare(options):
    graph, trips = _read("Chicago-Sketch")
    costs = _NETWORKS["Chicago-Sketch"][0]
    fixed = costs.toll_weight * graph.toll + costs.distance_weight * graph.length
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

    def row(name, used, iterations, own_gap, flow, seconds):
        delay = graph.free_flow_min * graph.b * (flow / graph.capacity) ** graph.power
        cost = graph.free_flow_min + fixed + delay
        gap = 1 - np.sum(trips * least_costs(graph, cost)) / (flow @ cost)
        objective = flow @ (cost - delay + delay / (graph.power + 1))
        figures = f"{own_gap:.1e}", f"{gap:.1e}", f"{objective:,.2f}", f"{seconds:.2f}"
        return [name, str(used), str(iterations), *figures]

    ours, seconds = _timed(graph, trips, costs, options.gap)
    iterations, their_gap, flow, their_seconds = _aequilibrae(graph, trips, fixed, cores, options)
    rival = f"AequilibraE {version('aequilibrae')} {options.algorithm}"
    say_table(
        ["Chicago-Sketch", "cores", "iterations", "own gap", "gap of its flows", "objective", "seconds"],
        [
            row("Roadcast", 1, len(ours.log), ours.gap, ours.flow, seconds),
            row(rival, cores, iterations, their_gap, flow, their_seconds),
        ],
        [False, *[True] * 6],
    )
    bound = "" if their_gap <= options.gap else "more than "
    say(f"\nTo a gap of {options.gap:g}, Roadcast is {bound}{their_seconds / seconds:.1f} times as fast.")


def _read(name):
    stem = real_data("networks") / name / name.replace("-", "")
    graph = read_tntp_network(InputFile(f"{stem}_net.tntp"))
    trips = read_trips(InputFile(f"{stem}_trips.tntp"), Zones(graph.zones, name), ReadOptions(), say)
    return graph, trips.matrix


def _timed(graph, trips, costs, gap):
    """The median leaves out the first run's compiling."""
    seconds = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        found = assign(graph, trips, costs, gap)
        seconds.append(time.perf_counter() - started)
    return found, median(seconds)


def _aequilibrae(graph, trips, fixed, cores, options):
    """Only its iterations are timed, and it stops by its own measure of the gap."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.paths import TrafficAssignment

    job = TrafficAssignment()
    job.set_classes([_traffic_class(graph, trips, fixed)])
    job.set_vdf("BPR")
    job.set_vdf_parameters({"alpha": "b", "beta": "power"})
    job.set_capacity_field("capacity")
    job.set_time_field("free_flow_min")
    job.max_iter, job.rgap_target = 1_000_000, options.gap
    job.set_algorithm(options.algorithm)
    job.set_cores(cores)
    solver, started = job.assignment, time.perf_counter()
    converged = solver.check_convergence
    # It has no limit on time of its own.
    solver.check_convergence = lambda: converged() or time.perf_counter() - started > options.most_seconds
    job.execute()
    seconds = time.perf_counter() - started
    flow = job.results()["PCE_tot"].reindex(np.arange(len(fixed)) + 1).fillna(0).to_numpy()
    return solver.iter, solver.rgap, flow, seconds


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
            # It refuses a time of zero.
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
