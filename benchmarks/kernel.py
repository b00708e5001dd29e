"""The distance kernel over all dates of a national history, against NumPy and scikit-learn on one core."""

import time
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from jobs.runtime.snapshot import reading
from sections.clock import SLOTS_PER_DAY
from sections.matching.distance import distances
from sections.matching.layers import matching_needs
from sections.measures import OCCUPANCY, SPEED

WINDOW_SLOTS = 48
_RUNS = 7


def measure(feed):
    """Each source of each section counts as one group. The others get their windows cut out beforehand."""
    cases = []
    with reading(feed.workspace) as snapshot:
        for section in snapshot.layout().sections:
            days = snapshot.versions(section).days[:-1]
            past = snapshot.clock.slot(days, snapshot.clock.wall(feed.now) % SLOTS_PER_DAY)
            for need in matching_needs(section):
                if need.measure in (SPEED, OCCUPANCY):
                    readings = snapshot.stored(section).read(need, past[0] - WINDOW_SLOTS, feed.now)
                    cases.append(_ways(readings, feed.now, past))
    with threadpool_limits(1), np.errstate(invalid="ignore"):
        for ways in cases:
            np.testing.assert_allclose(ways["kernel"](), ways["numpy"](), rtol=1e-4)
        # Each way passes over the whole network in turn, so none finds its data in the processor's cache.
        runs = [
            {name: sum(_seconds(ways[name]) for ways in cases) for name in cases[0]} for _ in range(_RUNS)
        ]
    return {
        "kernel_ms": 1000 * median(run["kernel"] for run in runs),
        "kernel_vs_numpy": median(run["numpy"] / run["kernel"] for run in runs),
        "kernel_vs_sklearn": median(run["sklearn"] / run["kernel"] for run in runs),
    }


def _ways(readings, now, past):
    # Workers import the benchmark's modules as they start, and would be charged for this one's memory.
    from sklearn.metrics.pairwise import nan_euclidean_distances

    dates = readings.read(past - WINDOW_SLOTS, WINDOW_SLOTS).reshape(len(past), -1)
    today = readings.before(now, WINDOW_SLOTS).reshape(1, -1)
    one_group = np.zeros(len(readings.need.columns), np.int64)

    def with_numpy():
        gaps = dates - today
        return np.sqrt(np.nansum(gaps**2, axis=1)) / (~np.isnan(gaps)).sum(axis=1)

    return {
        "kernel": lambda: distances(readings, now, past, WINDOW_SLOTS, one_group, 1)[0][:, 0],
        "numpy": with_numpy,
        "sklearn": lambda: nan_euclidean_distances(today, dates),
    }


def _seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started
