"""Gathering from the workers the examples that a model is trained on."""

import logging
import zlib
from functools import partial

import numpy as np

from cluster.dispatch import Failure, Task
from jobs.runtime.forecasting.plan import Plan
from jobs.runtime.forecasting.sound_readings import known_readings
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history.view import Context, History
from sections.learning.features import feature_needs
from sections.learning.model import ANCHORS
from sections.learning.training import Examples, examples_at
from storage.arrays.stored_history import StoredHistory

log = logging.getLogger(__name__)

_TIMES_TO_A_TASK = 200
"""Short tasks let a live cycle in between them."""
_MOST_TIMES_TO_LEARN_FROM = 5000


def gather_examples(workspace: Workspace, plan: Plan, days: Ints) -> Examples:
    """From random issue times, different in each section, and about as many whatever the network's size."""
    snapshot, budget = plan.snapshot, workspace.settings.parameters.training.examples
    layout, end = snapshot.layout(int(days[-1]) + 1), int(snapshot.clock.midnight(days[-1] + 1))
    detectors = sum(len(section.local) for section in layout.sections)
    slots = (snapshot.clock.midnight(days)[:, None] + np.arange(SLOTS_PER_DAY)).ravel()
    slots = np.unique(slots[slots < end])
    count = min(max(budget // (4 * detectors), 1), _MOST_TIMES_TO_LEARN_FROM, budget // 240, len(slots) // 3)
    # A small network needs more issue times to fill a small budget.
    count = max(count, min(budget // (detectors * len(ANCHORS)), _MOST_TIMES_TO_LEARN_FROM, len(slots) // 3))
    share = budget / (count * detectors * len(ANCHORS))
    tasks = []
    for section in layout.sections:
        random = np.random.default_rng(zlib.crc32(section.section_id.encode()))
        chosen = np.sort(random.choice(slots, count, replace=False))
        for part in np.array_split(chosen, -(-count // _TIMES_TO_A_TASK)):
            work = partial(
                _examples, plan.context(section), snapshot.stored(section), part.tolist(), end, share
            )
            tasks.append(Task(section.section_id, work))
    outcomes = dict(workspace.run_tasks("Examples", layout.loads, tasks))
    parts = [outcome for task in tasks if not isinstance(outcome := outcomes[task], Failure)]
    failures = {task.section_id: o.cause for task, o in outcomes.items() if isinstance(o, Failure)}
    for section_id, cause in failures.items():
        log.warning("Training goes on without all of section %s: %s", section_id, cause)
    if not parts:
        raise RoadcastError("no section's history could be read")
    return Examples.joined(parts)


def _examples(context: Context, stored: StoredHistory, slots: list[int], end: int, share: float) -> Examples:
    needs = feature_needs(context.section)
    random, parts = np.random.default_rng(slots), []
    for now in slots:
        later = min(now + HORIZON_SLOTS + SLOTS_PER_HOUR, end)
        readings = known_readings(context, stored, needs, range(now, later + 1))
        parts.append(
            examples_at(History(context, readings, now), History(context, readings, later), share, random)
        )
    return Examples.joined(parts)
