"""The two distance kernels on one core, against blocked, in-place NumPy and against scikit-learn.

The unweighted kernel compares today with every date, as `lknn` does. The weighted kernel is called as one
`boosted` cycle calls it. Run by itself, this simulates arrays of national size, and needs 3.5 GB of memory;
`python -m benchmarks.cycle --only kernel` reads them from the national store instead.

Times are the thread's CPU time. The rivals get their windows cut out and converted beforehand, for nothing.
`weighted_percent_of_cycle` is the most that any faster kernel, such as one in hand-written vector instructions,
could take off a `boosted` cycle.
"""

import time
from argparse import ArgumentParser
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from jobs.runtime.snapshot import locked_snapshot
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, weekday
from sections.history.readings import ReadingRequest, Readings, Series
from sections.matching.distance import add_squared_gaps, distances
from sections.matching.layers import matching_requests
from sections.measures import MISSING, OCCUPANCY, SPEED
from sections.parameters import Analog
from sections.simulation import NATIONAL

WINDOW_SLOTS = 48
BOOSTED_SEARCHES = (Analog(), Analog(window_min=40, recency_min=7.5, least_weight=0))
_RUNS = 9
_BLOCK_CELLS = 60_000
"""NumPy works on about this many cells at a time, so that its buffers stay in the level 2 cache."""


def main():
    parser = ArgumentParser(prog="python -m benchmarks.kernel", description=__doc__)
    parser.add_argument("--days", type=int, default=471, help="of history (default: %(default)s)")
    parser.add_argument(
        "--cycle-s",
        type=float,
        default=0.96,
        help="a warm `boosted` cycle on two workers, from benchmarks.cycle (default: %(default)s)",
    )
    options = parser.parse_args()
    figures = _compare(_simulated_cases(options.days))
    # The two workers share the sections, so the cycle waits for half of the kernel's CPU time.
    figures["weighted_percent_of_cycle"] = 100 * (figures["weighted_ms"] / 2) / (1000 * options.cycle_s)
    for name, value in figures.items():
        print(f"{name:<34}{value:>8.1f}")


def measure(feed):
    """Time the kernels on a store's speeds and occupancies."""
    cases = []
    with locked_snapshot(feed.workspace) as snapshot:
        for section in snapshot.layout().sections:
            days = snapshot.versions(section).days[:-1]
            past = snapshot.clock.slot(days, snapshot.clock.wall_slots(feed.now) % SLOTS_PER_DAY)
            for request in matching_requests(section):
                if request.measure in (SPEED, OCCUPANCY):
                    readings = snapshot.stored_history(section).read(
                        request, past[0] - 2 * WINDOW_SLOTS, feed.now
                    )
                    cases.append((readings, feed.now, days, past))
    return _compare(cases)


def _simulated_cases(day_count):
    """Yield (readings, now, past days, their slots) for each section's speeds and occupancies.

    The values are noise with 3% missing, repeated every week. No contestant's time depends on the values.
    """
    random, days = np.random.default_rng(0), np.arange(day_count)
    noon = SLOTS_PER_DAY // 2
    for measure, detectors in ((SPEED, NATIONAL.loops + NATIONAL.probes), (OCCUPANCY, NATIONAL.loops)):
        for columns in np.array_split(np.arange(detectors), NATIONAL.global_sections):
            week = random.integers(0, 10_000, (7 * SLOTS_PER_DAY + 1, len(columns)), np.int16)
            week[random.random(week.shape) < 0.03] = MISSING
            now = day_count * SLOTS_PER_DAY + noon
            series = Series(np.resize(week, (now, len(columns))), 0, 1)
            yield (
                Readings(ReadingRequest(measure, columns), (series,)),
                now,
                days,
                days * SLOTS_PER_DAY + noon,
            )


def _compare(cases):
    """Check that all contestants agree, then time each as often, in turn."""
    unweighted, weighted = [], []
    for readings, now, days, past in cases:
        unweighted.append(_unweighted_contestants(readings, now, past))
        if readings.request.measure == SPEED:
            working_days = past[weekday(days) < 5]
            weighted += [_weighted_contestants(readings, now, working_days, s) for s in BOOSTED_SEARCHES]
    with threadpool_limits(1), np.errstate(invalid="ignore", divide="ignore"):
        return _race("kernel", unweighted) | _race("weighted", weighted)


def _race(title, cases):
    """Each case maps the contestants' names to functions. A ratio is the median of the runs' ratios."""
    names = list(cases[0])
    for case in cases:
        expected = case["kernel"]()
        for name in names[1:]:
            # scikit-learn expands the square, which loses digits.
            rtol = {"numpy": 1e-4, "sklearn": 1e-3}[name]
            np.testing.assert_allclose(case[name](), expected, rtol=rtol, err_msg=name)
    # Each contestant passes over the whole network in turn, so none finds its data in the processor's cache.
    runs = [{name: sum(_cpu_ms(case[name]) for case in cases) for name in names} for _ in range(_RUNS)]
    figures = {f"{title}_ms": median(run["kernel"] for run in runs)}
    for name in names[1:]:
        figures[f"{title}_{name}_ms"] = median(run[name] for run in runs)
        figures[f"{title}_vs_{name}"] = median(run[name] / run["kernel"] for run in runs)
    return figures


def _cpu_ms(function):
    started = time.thread_time()
    function()
    return 1000 * (time.thread_time() - started)


def _unweighted_contestants(readings, now, past):
    """Each returns every date's distance, with all columns as one group."""
    # Workers import the benchmark's modules as they start, and would be charged for this one's memory.
    from sklearn.metrics.pairwise import nan_euclidean_distances

    series, measure = readings.as_one_series(), readings.request.measure
    windows = _cut_windows(series, np.append(past, now), WINDOW_SLOTS).reshape(len(past) + 1, -1)
    dates, today = windows[:-1], windows[-1]
    one_group = np.zeros(len(readings.request.columns), np.int64)
    floats = measure.unpack(windows)
    # scikit-learn scales the sum up to all cells, and does not give the count that would undo that.
    rescale = 1 / np.sqrt(np.maximum(((dates | today) >= 0).sum(axis=1), 1) * len(today))

    def with_kernel():
        return distances(readings, now, past, WINDOW_SLOTS, one_group, 1)[0][:, 0]

    return {
        "kernel": with_kernel,
        "numpy": lambda: _numpy_unweighted(dates, today) / measure.scale,
        "sklearn": lambda: nan_euclidean_distances(floats[-1:], floats[:-1])[0] * rescale,
    }


def _weighted_contestants(readings, now, past, search):
    """Each returns Σ w (X − D)² and Σ w as (2, detector, candidate), as `find_analogs` needs them."""
    series, shift = readings.as_one_series(), search.shift_min // SLOT_MIN
    ends = np.append(past[-search.dates :, None] + [-shift, 0, shift], now)
    rows, columns = search.window_min // SLOT_MIN, np.arange(series.values.shape[1])
    age_min = np.arange(rows)[::-1] * SLOT_MIN
    weights = (np.exp(-age_min / search.recency_min) + search.least_weight).astype(np.float32)
    starts, windows = series.rows_ended_by(ends) - rows, _cut_windows(series, ends, rows)

    def with_kernel():
        sums = np.zeros((2, len(columns), len(ends) - 1), np.float32)
        add_squared_gaps(series.values, starts[-1], starts[:-1], weights, columns, sums[0].T, sums[1].T)
        return sums

    return {
        "kernel": with_kernel,
        "numpy": lambda: _numpy_weighted(windows[:-1], windows[-1], weights),
    }


def _cut_windows(series, ends, rows):
    """Copy the int16 windows that end at some slots, as (window, row, column)."""
    return series.values[series.rows_ended_by(ends)[:, None] + np.arange(-rows, 0)]


def _numpy_unweighted(dates, today):
    squared, shared = np.empty(len(dates), np.float32), np.empty(len(dates))
    for block, gaps, known in _gaps_by_block(dates, today):
        np.matmul(gaps[:, None], gaps[:, :, None], out=squared[block, None, None])
        shared[block] = [np.count_nonzero(row) for row in known]  # far quicker than with `axis`
    return np.sqrt(squared) / shared


def _numpy_weighted(windows, today, weights):
    sums = np.empty((2, len(windows), windows.shape[2]), np.float32)
    for block, gaps, known in _gaps_by_block(windows, today):
        np.matmul(weights, np.square(gaps, out=gaps), out=sums[0, block])
        np.copyto(gaps, known.view(np.uint8))
        np.matmul(weights, gaps, out=sums[1, block])
    return sums.transpose(0, 2, 1)


def _gaps_by_block(windows, today):
    """Yield a slice of the windows, its float32 gaps (0 where unknown), and where both readings are known.

    All is done in int16 until the last step, and in buffers that are used again.
    """
    size = max(_BLOCK_CELLS // today.size, 1)
    todays = np.repeat(today[None], size, axis=0)  # broadcasting would shorten NumPy's inner loops
    buffers = [todays, *(np.empty(todays.shape, kind) for kind in (np.int16, np.int16, np.bool_, np.float32))]
    for first in range(0, len(windows), size):
        past = windows[first : first + size]
        now, mask, gaps, known, floats = buffers if len(past) == size else (b[: len(past)] for b in buffers)
        np.greater_equal(np.bitwise_or(past, now, out=mask), 0, out=known)
        np.copyto(mask, known.view(np.uint8))
        np.multiply(np.subtract(past, now, out=gaps), mask, out=gaps)
        np.copyto(floats, gaps)
        yield slice(first, first + size), floats, known


if __name__ == "__main__":
    main()
