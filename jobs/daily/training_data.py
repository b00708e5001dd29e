"""Gather what the models learn from, on the workers: sampled examples, and whole days of traffic."""

import logging
import zlib
from functools import partial

import numpy as np

from cluster.dispatch import Task, TaskFailure
from cluster.memory import trim_heap
from jobs.runtime.forecasting.plan import ForecastPlan
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history.readings import ReadingRequest
from sections.history.view import History, SectionContext
from sections.learning.features import feature_requests
from sections.learning.network_model import TrafficDays
from sections.learning.network_training import traffic_day
from sections.learning.steps import PREDICTED_STEPS
from sections.learning.training import Examples, sample_examples
from sections.measures import SPEED
from storage.arrays.stored_history import StoredHistory

log = logging.getLogger(__name__)

_ISSUE_TIMES_PER_TASK = 200
"""Tasks are kept short so that a live cycle can run between them."""
_MAX_TRAINING_ISSUE_TIMES = 5000


def gather_examples(workspace: Workspace, plan: ForecastPlan, days: Ints) -> Examples:
    """Build training examples on the workers, from random issue times on `days`.

    The issue times differ in each section. The number of examples is about the same for any size of network.
    """
    snapshot, budget = plan.snapshot, workspace.settings.parameters.training.examples
    layout, end = snapshot.layout(int(days[-1]) + 1), int(snapshot.clock.midnight(days[-1] + 1))
    detectors = sum(len(section.local) for section in layout.sections)
    slots = (snapshot.clock.midnight(days)[:, None] + np.arange(SLOTS_PER_DAY)).ravel()
    slots = np.unique(slots[slots < end])
    count = min(max(budget // (4 * detectors), 1), _MAX_TRAINING_ISSUE_TIMES, budget // 240, len(slots) // 3)
    # A small network needs more issue times to fill a small budget.
    count = max(
        count, min(budget // (detectors * len(PREDICTED_STEPS)), _MAX_TRAINING_ISSUE_TIMES, len(slots) // 3)
    )
    share = budget / (count * detectors * len(PREDICTED_STEPS))
    tasks = []
    for section in layout.sections:
        random = np.random.default_rng(zlib.crc32(section.section_id.encode()))
        chosen = np.sort(random.choice(slots, count, replace=False))
        for part in np.array_split(chosen, -(-count // _ISSUE_TIMES_PER_TASK)):
            work = partial(
                _section_examples,
                plan.context(section),
                snapshot.stored_history(section),
                part.tolist(),
                end,
                share,
            )
            tasks.append(Task(section.section_id, work))
    outcomes = dict(workspace.run_tasks("Examples", layout.loads, tasks))
    failures = {task.section_id: o.cause for task, o in outcomes.items() if isinstance(o, TaskFailure)}
    parts = [outcome for task in tasks if not isinstance(outcome := outcomes.pop(task), TaskFailure)]
    for section_id, cause in failures.items():
        log.warning("Training goes on without all of section %s: %s", section_id, cause)
    if not parts:
        raise RoadcastError("no section's history could be read")
    return Examples.concatenate(parts, trim_heap)


def _section_examples(
    context: SectionContext, stored: StoredHistory, slots: list[int], end: int, share: float
) -> Examples:
    """Build one section's examples at `slots`, keeping a random `share`. Readings from `end` on are not used."""
    requests = feature_requests(context.section)
    random, parts = np.random.default_rng(slots), []
    for now in slots:
        later = min(now + HORIZON_SLOTS + SLOTS_PER_HOUR, end)
        readings = read_masked_readings(context, stored, requests, range(now, later + 1))
        parts.append(
            sample_examples(History(context, readings, now), History(context, readings, later), share, random)
        )
    return Examples.concatenate(parts)


def gather_traffic(
    workspace: Workspace, plan: ForecastPlan, days: Ints
) -> tuple[tuple[str, ...], TrafficDays] | None:
    """Return the ids of the network's loops and probes, and their traffic on `days`. Nothing later is read.

    Sections that fail are left out, and the result is None if all do.
    """
    snapshot = plan.snapshot
    layout = snapshot.layout(int(days[-1]) + 1)
    tasks = {
        section: Task(
            section.section_id,
            partial(section_traffic, plan.context(section), snapshot.stored_history(section), days),
        )
        for section in layout.sections
        if len(section.local)
    }
    outcomes = dict(workspace.run_tasks("Traffic", layout.loads, list(tasks.values())))
    done = {
        section: found
        for section, task in tasks.items()
        if not isinstance(found := outcomes[task], TaskFailure)
    }
    if not done:
        return None
    ids = tuple(each for section in done for each in section.detector_ids[: len(section.local)])
    return ids, TrafficDays.concatenate(list(done.values()), axis=1)


def section_traffic(context: SectionContext, stored: StoredHistory, days: Ints) -> TrafficDays:
    """Return one section's traffic on `days`, each day with the usual speeds that were known at its start."""
    requests, parts = [ReadingRequest(SPEED, context.section.road_columns)], []
    end = int(context.clock.midnight(days[-1] + 1))
    for midnight in context.clock.midnight(days).tolist():
        later = min(midnight + SLOTS_PER_DAY + HORIZON_SLOTS + SLOTS_PER_HOUR, end)
        readings = read_masked_readings(context, stored, requests, range(midnight, later + 1))
        parts.append(traffic_day(History(context, readings, midnight), History(context, readings, later)))
    return TrafficDays.concatenate(parts, axis=0)
