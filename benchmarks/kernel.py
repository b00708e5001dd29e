"""The distance kernel over all dates of a national history, against NumPy and scikit-learn on one core."""

import time

import numpy as np
from sklearn.metrics.pairwise import nan_euclidean_distances
from threadpoolctl import threadpool_limits

from jobs.snapshot import reading
from sections.clock import SLOTS_PER_DAY
from sections.matching.distance import distances
from sections.matching.layers import matching_needs
from sections.measures import OCCUPANCY, SPEED

WINDOW_SLOTS = 48
_RUNS = 3


def measure(feed):
    """Each source of each section counts as one group. The others get their windows cut out beforehand."""
    seconds = {"kernel": 0.0, "numpy": 0.0, "sklearn": 0.0}
    with reading(feed.workspace) as snapshot, threadpool_limits(1):
        for section in snapshot.layout().sections:
            days = snapshot.versions(section).days[:-1]
            past = snapshot.clock.slot(days, snapshot.clock.wall(feed.now) % SLOTS_PER_DAY)
            for need in matching_needs(section):
                if need.measure in (SPEED, OCCUPANCY):
                    readings = snapshot.stored(section).read(need, past[0] - WINDOW_SLOTS, feed.now)
                    for name, spent in _compare(readings, feed.now, past).items():
                        seconds[name] += spent
    return {
        "kernel_ms": 1000 * seconds["kernel"],
        "kernel_vs_numpy": seconds["numpy"] / seconds["kernel"],
        "kernel_vs_sklearn": seconds["sklearn"] / seconds["kernel"],
    }


def _compare(readings, now, past):
    dates = readings.read(past - WINDOW_SLOTS, WINDOW_SLOTS).reshape(len(past), -1)
    today = readings.before(now, WINDOW_SLOTS).reshape(1, -1)
    one_group = np.zeros(len(readings.need.columns), np.int64)

    def with_numpy():
        gaps = dates - today
        return np.sqrt(np.nansum(gaps**2, axis=1)) / (~np.isnan(gaps)).sum(axis=1)

    ways = {
        "kernel": lambda: distances(readings, now, past, WINDOW_SLOTS, one_group, 1)[0][:, 0],
        "numpy": with_numpy,
        "sklearn": lambda: nan_euclidean_distances(today, dates),
    }
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(ways["kernel"](), with_numpy(), rtol=1e-4)
        # In turn, so that each finds the processor's cache filled by the others.
        runs = [{name: _seconds(way) for name, way in ways.items()} for _ in range(_RUNS)]
    return {name: float(np.median([run[name] for run in runs])) for name in ways}


def _seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started
