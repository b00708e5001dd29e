"""The examples that the shipped model learns from: real networks, often made worse than they were.

The shipped model must work where the history is short, counts are absent, detectors fall silent and readings
come late or at a coarse step. A share of the issue times is therefore given one or more of those faults.
"""

import pickle
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import date
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import NETWORKS, load_home
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR, day_of
from sections.history.readings import Series
from sections.history.view import History
from sections.learning.features import feature_requests
from sections.learning.training import Examples, sample_examples
from sections.measures import FLOW, MISSING, OCCUPANCY

ISSUE_TIMES = {"san-jose": 3000, "taiwan": 700, "orange-county": 1500, "metr-la": 1000, "korea": 900}
"""For each section. A small network gets more, so that none is drowned out."""
KEPT_SHARE = 0.6
SHORT_HISTORY_DAYS = (0.1, 0.4, 1, 1.5, 2.5, 3.5, 5, 7, 10)
FAULT_SHARES = {
    "short history": 0.2,
    "no counts": 0.15,
    "no occupancy": 0.15,
    "outage": 0.06,
    "late": 0.04,
    "coarse": 0.05,
}


def pretraining_examples(homes, name):
    """Return a network's examples from all its days before the test days, making them unless `homes` has them."""
    path = homes / f"{name}-examples.pickle"
    if not path.exists():
        test_start = day_of(date.fromisoformat(NETWORKS[name].test[0]))
        sections, first_day = open_sections(homes, name, test_start)
        examples = sample_days(
            sections, range(first_day, test_start), ISSUE_TIMES[name], KEPT_SHARE, with_faults=True
        )
        path.write_bytes(pickle.dumps(examples, protocol=5))
    return pickle.loads(path.read_bytes())


def open_sections(homes, name, stop_day):
    """Return each section's context and stored history for the days before `stop_day`, and the first of those days."""
    with (
        open_workspace(Settings(load_home(homes, name, False))) as workspace,
        locked_snapshot(workspace) as snapshot,
    ):
        days = range(int(snapshot.days[0]), stop_day + 1)
        plan = update_inputs_and_plan(workspace, snapshot, days, ["analog"])
        sections = plan.snapshot.layout().sections
        return [
            (plan.context(section), plan.snapshot.stored_history(section)) for section in sections
        ], days.start


def sample_days(sections, days, count, share, with_faults):
    """Return examples from `count` random issue times in each section. Nothing after `days` is read."""
    with ProcessPoolExecutor(2, get_context("spawn"), initializer=threadpool_limits, initargs=(1,)) as pool:
        largest_first = sorted(sections, key=lambda each: -len(each[0].section.local))
        parts = [
            pool.submit(_sample_section, *each, days, count, share, with_faults) for each in largest_first
        ]
        return Examples.concatenate([part.result() for part in parts])


def _sample_section(context, stored, days, count, share, with_faults):
    random = np.random.default_rng(zlib.crc32(context.section.section_id.encode()))
    first, end = context.clock.midnight([days.start, days.stop]).tolist()
    requests, parts = feature_requests(context.section), []
    for now in np.sort(random.choice(np.arange(first + 1, end), count, replace=False)).tolist():
        later = min(now + HORIZON_SLOTS + SLOTS_PER_HOUR, end)
        readings = read_masked_readings(context, stored, requests, range(now, later + 1))
        then = (
            _with_faults(context, readings, now, random) if with_faults else History(context, readings, now)
        )
        parts.append(sample_examples(then, History(context, readings, later), share, random))
    return Examples.concatenate(parts)


def _with_faults(context, readings, now, random):
    """Return the history at `now`, with each fault of FAULT_SHARES added by chance."""
    faults = {fault for fault, share in FAULT_SHARES.items() if random.random() < share}
    first, stop = 0, now
    if "short history" in faults:
        first = now - int(random.choice(SHORT_HISTORY_DAYS) * random.uniform(0.5, 1.3) * SLOTS_PER_DAY)
    elif faults & {"outage", "coarse"}:  # these copy the readings, which is slow for a long history
        first = now - 28 * SLOTS_PER_DAY
    if "late" in faults:
        stop = now - int(random.integers(1, 5 * SLOTS_PER_HOUR))
    if first:
        # Only a date of which at least half is left stays in the date list.
        first_day = int(context.clock.day(first + SLOTS_PER_DAY // 2))
        context = replace(context, dates=context.dates.between(first_day, first_day + 1000))
    known = {measure: each.between(first, stop) for measure, each in readings.items()}
    for measure in (FLOW, OCCUPANCY) if "no counts" in faults else (OCCUPANCY,) * ("no occupancy" in faults):
        known[measure] = replace(known[measure], series=())
    if "outage" in faults:
        detectors = len(context.section.local)
        silent_rows = random.choice([1, 2, 3, 6, 12, 48, 600], detectors) * (random.random(detectors) < 0.4)
        known = {
            m: replace(r, series=tuple(_silenced(s, silent_rows) for s in r.series)) for m, r in known.items()
        }
    if "coarse" in faults:
        step = int(random.choice([2, 3, 3, 3, 12]))
        known = {
            m: replace(r, series=tuple(_coarsened(s, m, step) for s in r.series)) for m, r in known.items()
        }
    return History(context, known, now)


def _silenced(series, silent_rows):
    """Return the series without each column's last so many rows."""
    is_silent = np.arange(len(series.values))[::-1, None] < silent_rows
    return replace(series, values=np.where(is_silent, np.int16(MISSING), series.values))


def _coarsened(series, measure, step):
    """Return a five-minute series as a source with intervals of `step` slots would have reported it."""
    skipped = -series.first_slot % step
    rows = max(len(series.values) - skipped, 0) // step
    parts = series.values[skipped : skipped + rows * step].reshape(rows, step, series.values.shape[1])
    combined = parts.sum(axis=1) // (1 if measure.is_count else step)
    values = np.where((parts >= 0).all(axis=1), combined, MISSING).astype(np.int16)
    return Series(values, series.first_slot + skipped, step)
