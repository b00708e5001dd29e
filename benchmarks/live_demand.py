"""Score od-kalman and od-neural against the true matrix, on the simulated network and days of the demo."""

import time
from argparse import ArgumentParser
from collections import defaultdict
from dataclasses import dataclass
from datetime import date

import numpy as np
from threadpoolctl import threadpool_limits

from demand.estimation.counted_network import ENTERING, LEAVING, PASSING, build_counted_network
from demand.estimation.daily_estimate import LinkReadings
from demand.estimation.k_shortest_paths import shortest_paths
from demand.estimation.live_counts import DAY_SLOTS, LiveCounts, dates_like_today, historical_matrix
from demand.estimation.parameters import Estimation
from demand.estimation.window import WINDOW_SLOTS
from demand.forecasting.history import DemandContext, DemandHistory
from demand.forecasting.parameters import DemandParameters
from demand.forecasting.registry import COUNT_METHODS, forecast_demand
from demand.matrices import SparseMatrices
from demand.periods import Periods
from jobs.cli.terminal import say, say_table
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR, Clock, day_of
from sections.history.calendar import Calendar
from sections.network.carriageways import DetectorOrder
from sections.routing.road_map import RoadMap
from sections.simulation import DEMO, Simulation

KINDS = ("ordinary", "network", "origins", "pairs")
TEST_SEEDS, VALIDATION_SEEDS = (1, 2, 3), (11, 12)
HOURS, DAYS_BEFORE, TODAY = (7, 9, 11, 13, 15, 17), 14, day_of(date(2025, 6, 10))


def disturbance(kind, pairs, random):
    """Return (slot, pair) factors on demand. Unlike od-neural's smooth training data, they are few, sudden and
    large.
    """
    hour, scale = np.arange(SLOTS_PER_DAY)[:, None] / SLOTS_PER_HOUR, np.ones((SLOTS_PER_DAY, len(pairs)))
    origins = np.array([origin for origin, _ in pairs])
    if kind == "network":
        scale *= np.interp(hour, [4, 6, 12, 15, 24], [1, *random.permutation([0.7, 1.15]).repeat([2, 1]), 1])
    for _ in range({"origins": 6, "pairs": len(pairs) // 4}.get(kind, 0)):
        own = origins == random.choice(origins) if kind == "origins" else [random.integers(len(pairs))]
        start = random.uniform(4, 14)
        lasts = (hour > start) & (hour < start + random.uniform(4, 10))
        scale[:, own] *= np.where(lasts, random.choice([0.3, 0.5, 1.6, 2.0]), 1)
    return scale


@dataclass
class InMemoryTrips:
    trips: dict

    def matrices(self, day):
        return self.trips[day]


class Trial:
    """A simulated network with the true demand of the weeks before TODAY, held in memory."""

    def __init__(self, design, seed, days_before=DAYS_BEFORE):
        self.simulation = simulation = Simulation(design, Clock("UTC"), seed)
        detectors, rules = simulation.network.detectors, Estimation()
        gates = [index for index, detector in enumerate(detectors) if detector.kind == "gate"]
        detector_order = DetectorOrder.from_detectors(
            detectors, RoadMap(detectors, simulation.network.junctions).stretch_km
        )
        self.network = build_counted_network(
            detectors, detector_order, simulation.network.junctions, detector_order.carriageways, gates
        )
        self.paths = shortest_paths(self.network, rules.paths, rules.max_trip_km)
        self.zones = tuple(sorted({zone for pair in simulation.pairs for zone in pair}))
        self.days = {day: simulation.day(day) for day in range(TODAY - days_before, TODAY)}
        self._stored = InMemoryTrips(
            {day: SparseMatrices.of(self.true_trips(own)) for day, own in self.days.items()}
        )

    def true_trips(self, day):
        origin, destination = np.searchsorted(self.zones, self.simulation.pairs).T
        trips = np.zeros((SLOTS_PER_DAY, len(self.zones), len(self.zones)), np.float32)
        trips[:, origin, destination] = day.trips
        return trips

    def known_at(self, today, slot, parameters):
        """Return the history and the live counts at a slot of TODAY."""
        totals = np.array([day.trips.sum(axis=1) for day in self.days.values()], float)
        periods, now = Periods(Clock("UTC"), 5), TODAY * SLOTS_PER_DAY + slot
        context = DemandContext(periods, self.zones, min(self.days), totals, Calendar(), parameters)
        history = DemandHistory(context, self._stored, now)
        latest = dates_like_today(history)[-1]
        recent = self._observed(self.days[TODAY - 1], today, range(slot - WINDOW_SLOTS, slot))
        reference = self._observed(self.days[latest - 1], self.days[latest], DAY_SLOTS)
        return history, LiveCounts(self.network, self.paths, Estimation().logit_per_s, now, recent, reference)

    def _observed(self, eve, day, slots):
        def on_links(name, kind):
            values = np.vstack([getattr(eve, name), getattr(day, name)])[SLOTS_PER_DAY + np.array(slots)]
            is_own = (self.network.detector >= 0) & (self.network.counts == kind)
            return np.where(is_own[:, None], values.T[self.network.detector], np.nan)

        flows = [on_links("flow", PASSING), on_links("inflow", ENTERING), on_links("outflow", LEAVING)]
        return LinkReadings(np.fmax.reduce(flows), on_links("speed_kmh", PASSING))

    def errors(self, kind, hours, parameters, methods=tuple(COUNT_METHODS)):
        """Forecast a disturbed day, and return an (issue, 4) array for each method.

        The columns are the mean squared errors of the pairs in the next interval, of the pairs over the
        next hour and of the origins over that hour; and the seconds taken.
        """
        random = np.random.default_rng([self.simulation.seed, KINDS.index(kind)])
        today = self.simulation.day(TODAY, disturbance(kind, self.simulation.pairs, random))
        truth, found = self.true_trips(today), defaultdict(list)
        for slot in SLOTS_PER_HOUR * np.array(hours):
            history, live = self.known_at(today, int(slot), parameters)
            for method in ("historical", *methods):
                started = time.perf_counter()
                if method == "historical":
                    trips = historical_matrix(history, range(SLOTS_PER_HOUR))
                else:
                    trips = forecast_demand(history, method, live).trips[:SLOTS_PER_HOUR]
                off, pairs = trips - truth[slot : slot + SLOTS_PER_HOUR], len(self.simulation.pairs)
                squares = (off[0] ** 2).sum() / pairs, (off.sum(axis=0) ** 2).sum() / pairs
                origins = (off.sum(axis=(0, 2)) ** 2).mean()
                found[method].append((*squares, origins, time.perf_counter() - started))
        return {method: np.array(rows) for method, rows in found.items()}


def main():
    parser = ArgumentParser(prog="python -m benchmarks.live_demand", description=__doc__)
    parser.add_argument("--validation", action="store_true", help="the seeds on which settings are chosen")
    seeds = VALIDATION_SEEDS if parser.parse_args().validation else TEST_SEEDS
    found, parameters = defaultdict(list), DemandParameters(horizon_min=60)
    for seed in seeds:
        trial = Trial(DEMO, seed)
        for kind in KINDS:
            for method, rows in trial.errors(kind, HOURS, parameters).items():
                found[kind, method].extend(rows)
    say(
        f"Simulated data: {len(seeds)} networks of about {len(trial.simulation.pairs)} pairs, "
        f"{len(HOURS)} issue times a day.\n"
        "Root mean squared error in trips, and its change from the historical matrix's."
    )
    rows = []
    for (kind, method), own in found.items():
        errors, base = (np.sqrt(np.mean(each, axis=0)[:3]) for each in (own, found[kind, "historical"]))
        cells = [f"{e:.2f} ({e / b - 1:+.0%})" for e, b in zip(errors, base, strict=True)]
        seconds = np.array(own)[:, 3]
        rows.append([kind, method, *cells, f"{np.median(seconds):.2f}", f"{seconds.max():.2f}"])
    headings = ["pairs, next 5 min", "pairs, next hour", "origins, next hour", "median s", "longest s"]
    say_table(["day", "method", *headings], rows, [False, False, *[True] * len(headings)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
