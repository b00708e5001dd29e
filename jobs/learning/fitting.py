"""Fitting a method to the dates before a day: training its model, if it has one, and calibrating its ranges."""

import logging
import zlib
from functools import partial

import numpy as np

from cluster.dispatch import Failure, Task
from jobs.forecasting.forecaster import Forecaster
from jobs.forecasting.plan import Plan, prepare
from jobs.forecasting.readings import known_readings
from jobs.learning.trial import try_out
from jobs.snapshot import Snapshot
from jobs.workspace import Workspace
from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history import Context, History
from sections.learning.features import ANCHORS, feature_needs
from sections.learning.training import Examples, examples_at, fit
from sections.methods.registry import METHODS
from sections.ranges import Calibration
from storage.arrays.history import StoredHistory
from storage.arrays.models import model_key
from storage.tables.models import Attempt, Fitted

log = logging.getLogger(__name__)

_TIMES_TO_A_TASK = 200
"""Short tasks let a live cycle in between them."""
FEWEST_DAYS_TO_CALIBRATE = 7
_WARM_UP_DAYS = 3
"""The first dates have too little behind them to learn from."""
_MOST_TIMES_TO_LEARN_FROM = 5000
_REFIT_ABOVE_SHARE = 0.1
"""With a short history the held-out dates are too large a part of it to do without."""
_FIRST_MODEL_SLACK = 1.05, 0.1
"""A first model is refused only if it is this share and this many km/h worse than its stand-in."""


def ended_days(snapshot: Snapshot, today: int) -> Ints:
    """The dates before today on which any section has readings."""
    days = np.unique(
        np.concatenate([np.empty(0, np.int64), *(v.days for v in snapshot.all_versions.values())])
    )
    return days[days < today]


def learn(
    workspace: Workspace, snapshot: Snapshot, method: str, today: int, rival: Forecaster | None = None
) -> tuple[Forecaster, Attempt] | None:
    """None with too little history. A model is accepted if it does no worse than `rival` on held-out dates."""
    rules, stand_in = workspace.settings.parameters.training, METHODS[method].stand_in
    days = ended_days(snapshot, today)
    days = days[days >= today - workspace.settings.parameters.dates.history_days]
    if len(days) < (rules.fewest_days if stand_in else FEWEST_DAYS_TO_CALIBRATE):
        return None
    held_out, last_day = days[-np.clip(min(len(days), rules.days) // 4, 3, 7) :], int(days[-1])
    if stand_in is None:
        plan = prepare(workspace, snapshot, range(held_out[0], last_day + 1), [method])
        trial = try_out(workspace, plan, Forecaster(method), held_out)
        fitted = Fitted(last_day, trial.calibration)
        return Forecaster(method, fitted), Attempt(fitted, True, trial.mae_kmh(held_out))
    days = days[_WARM_UP_DAYS:][-rules.days :]
    plan = prepare(workspace, snapshot, range(min(days[0], held_out[0]), last_day + 1), [method])
    return _train(workspace, plan, method, days, held_out, rival or Forecaster(stand_in))


def _train(
    workspace: Workspace, plan: Plan, method: str, days: Ints, held_out: Ints, rival: Forecaster
) -> tuple[Forecaster, Attempt]:
    examples, last_day = _gather_examples(workspace, plan, days), int(days[-1])
    earlier = examples.target_day < held_out[0]

    def fitted_to(chosen: Examples, seen_until: int) -> bytes:
        with workspace.progress.busy("Training"):
            return fit(chosen, seen_until, workspace.settings.parameters).to_bytes()

    model = fitted_to(examples.where(earlier), int(held_out[0]) - 1)
    candidate = Forecaster(method, Fitted(int(held_out[0]) - 1, Calibration(), model_key(model)), None, model)
    trial = try_out(workspace, plan, candidate, held_out)
    unseen = held_out[held_out > rival.fitted.last_day] if rival.fitted and rival.stand_in else held_out
    if not len(unseen):
        rival, unseen = rival.stand_in or rival, held_out
    rival_trial = try_out(workspace, plan, rival, unseen)
    if lacking := sorted(trial.failed_sections - rival_trial.failed_sections):
        raise RoadcastError(f"the new model could not forecast section {lacking[0]} on held-out dates")
    mae_kmh, rival_mae_kmh = trial.mae_kmh(unseen), rival_trial.mae_kmh(unseen)
    share, margin_kmh = (1, 0) if rival.method == method else _FIRST_MODEL_SLACK
    accepted = mae_kmh is None or rival_mae_kmh is None or mae_kmh <= share * rival_mae_kmh + margin_kmh
    if accepted and 1 - earlier.mean() > _REFIT_ABOVE_SHARE:
        model = fitted_to(examples, last_day)
    fitted = Fitted(last_day, trial.calibration, model_key(model))
    attempt = Attempt(fitted, accepted, mae_kmh, rival_mae_kmh, rival.method)
    return Forecaster(method, fitted, None, model), attempt


def _gather_examples(workspace: Workspace, plan: Plan, days: Ints) -> Examples:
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
