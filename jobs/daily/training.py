"""Fitting a method to the dates before a day: training its model, if it has one, and calibrating its ranges."""

import logging
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from cluster.dispatch import Failure, Task
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import Plan, prepare
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.forecasting.sound_readings import known_readings
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history.view import Context, History
from sections.learning.features import feature_needs
from sections.learning.model import ANCHORS
from sections.learning.training import Examples, examples_at, fit
from sections.methods.registry import METHODS
from sections.scoring.calibration import SPEED_FLOOR_KMH, TRAVEL_FLOOR_SHARE, Calibration, fit_stretch
from storage.arrays.models import model_key
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.models import Attempt, Fitted

_FEWEST_DAYS_TO_CALIBRATE = 7
_WARM_UP_DAYS = 3
"""The first dates have too little behind them to learn from."""
_REFIT_ABOVE_SHARE = 0.1
"""With a short history the held-out dates are too large a part of it to do without."""
_FIRST_MODEL_SLACK = 1.05, 0.1
"""A first model is refused only if it is this share and this many km/h worse than its stand-in."""


class Learner:
    """Use it while the snapshot is being read."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, today: int) -> None:
        self._workspace, self._snapshot, self._parameters = workspace, snapshot, workspace.settings.parameters
        days = snapshot.days_before(today)
        self.days = days[days >= today - self._parameters.dates.history_days]
        """Those that it learns from."""
        self._held_out = self.days[-np.clip(min(len(self.days), self._parameters.training.days) // 4, 3, 7) :]
        self._calibrating: dict[str, Trial] = {}
        """Ranges do not change a method's error, so its trial also serves when it is a model's rival."""

    def fewest_days(self, method: str) -> int:
        return (
            self._parameters.training.fewest_days if METHODS[method].stand_in else _FEWEST_DAYS_TO_CALIBRATE
        )

    def learn(self, method: str, rival: Forecaster | None = None) -> tuple[Forecaster, Attempt] | None:
        """None with too little history. A model is accepted if it does no worse than `rival` on held-out dates."""
        if len(self.days) < self.fewest_days(method):
            return None
        stand_in = METHODS[method].stand_in
        return (
            self._calibrate(method)
            if stand_in is None
            else self._train(method, rival or Forecaster(stand_in))
        )

    def _calibrate(self, method: str) -> tuple[Forecaster, Attempt]:
        plan = self._plan(method, self._held_out[0])
        trial = self._calibrating[method] = try_out(self._workspace, plan, Forecaster(method), self._held_out)
        fitted = Fitted(int(self.days[-1]), trial.calibration)
        return Forecaster(method, fitted), Attempt(fitted, True, trial.mae_kmh(self._held_out))

    def _train(self, method: str, rival: Forecaster) -> tuple[Forecaster, Attempt]:
        workspace, held_out = self._workspace, self._held_out
        days, last_day = self.days[_WARM_UP_DAYS:][-self._parameters.training.days :], int(self.days[-1])
        plan = self._plan(method, min(days[0], held_out[0]))
        examples = gather_examples(workspace, plan, days)
        earlier, eve = examples.target_day < held_out[0], int(held_out[0]) - 1
        model = self._fit(examples.where(earlier), eve)
        candidate = Forecaster(method, Fitted(eve, Calibration(), model_key(model)), None, model)
        trial = try_out(workspace, plan, candidate, held_out)

        rival, unseen = _fair_rival(rival, held_out)
        rival_trial = self._calibrating.get(rival.method) or try_out(workspace, plan, rival, unseen)
        if lacking := sorted(trial.failed_sections - rival_trial.failed_sections):
            raise RoadcastError(f"the new model could not forecast section {lacking[0]} on held-out dates")
        mae_kmh, rival_mae_kmh = trial.mae_kmh(unseen), rival_trial.mae_kmh(unseen)
        share, margin_kmh = (1, 0) if rival.method == method else _FIRST_MODEL_SLACK
        accepted = mae_kmh is None or rival_mae_kmh is None or mae_kmh <= share * rival_mae_kmh + margin_kmh

        if accepted and 1 - earlier.mean() > _REFIT_ABOVE_SHARE:
            model = self._fit(examples, last_day)
        fitted = Fitted(last_day, trial.calibration, model_key(model))
        attempt = Attempt(fitted, accepted, mae_kmh, rival_mae_kmh, rival.method)
        return Forecaster(method, fitted, None, model), attempt

    def _plan(self, method: str, first_day: int) -> Plan:
        return prepare(self._workspace, self._snapshot, range(first_day, self.days[-1] + 1), [method])

    def _fit(self, examples: Examples, seen_until: int) -> bytes:
        with self._workspace.progress.busy("Training"):
            return fit(examples, seen_until, self._parameters).to_bytes()


def _fair_rival(rival: Forecaster, held_out: Ints) -> tuple[Forecaster, Ints]:
    """With the held-out dates that it has not seen. A model that has seen them all gives way to its stand-in."""
    if rival.fitted is None or rival.stand_in is None:
        return rival, held_out
    unseen = held_out[held_out > rival.fitted.last_day]
    return (rival, unseen) if len(unseen) else (rival.stand_in, held_out)


# MERGED: Gathering from the workers the examples that a model is trained on.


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


# MERGED: Trying a forecaster on held-out dates: its error, and the stretch that its ranges need.


_DETECTOR_TIMES, _FEWEST_TIMES, _TIMES_A_DAY = 60_000, 7, 24
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Trial:
    calibration: Calibration
    day: Ints
    errors: Floats
    """For each issue time, the sum of absolute errors and their number."""
    failed_sections: frozenset[str]

    def mae_kmh(self, days: Ints) -> float | None:
        total, count = self.errors[np.isin(self.day, days)].sum(axis=0)
        return float(total / count) if count else None


def trial_slots(plan: Plan, days: Ints) -> Ints:
    """Issue times spread evenly over the dates and over the hours of the day, fewer for a large network."""
    count = int(
        np.clip(_DETECTOR_TIMES // len(plan.snapshot.network.detectors), _FEWEST_TIMES, 7 * _TIMES_A_DAY)
    )
    each_day = -(-count // 7)
    times_of_day = (np.arange(each_day) + days[:, None] * _GOLDEN % 1) * SLOTS_PER_DAY / each_day
    return np.unique(plan.snapshot.clock.slot(days[:, None], times_of_day.astype(np.int64)))


def try_out(workspace: Workspace, plan: Plan, forecaster: Forecaster, days: Ints) -> Trial:
    """Sees nothing after the last of `days`."""
    clock, slots = plan.snapshot.clock, trial_slots(plan, days)
    replayed = replay(
        workspace, plan, forecaster, slots.tolist(), int(clock.midnight(days[-1] + 1)), skip_failures=True
    )
    speeds, minutes, errors, failed = [], [], [], set[str]()
    for issue in workspace.progress.track(replayed, "Calibrating", len(slots)):
        times, measured = issue.travel_times()
        speeds.append(np.array([issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh]))
        minutes.append(np.array([times.minutes, times.p10, times.p90, measured]))
        error = np.abs(issue.speed_kmh - issue.measured_kmh)
        errors.append((np.nansum(error, dtype=np.float64), np.count_nonzero(~np.isnan(error))))
        failed |= {section.section_id for section in issue.layout.sections} - issue.forecasts.keys()
    speed, travel = np.concatenate(speeds, axis=1), np.concatenate(minutes, axis=1)
    calibration = Calibration(
        fit_stretch(speed, SPEED_FLOOR_KMH), fit_stretch(travel, TRAVEL_FLOOR_SHARE * travel[0])
    )
    return Trial(calibration, clock.day(slots), np.array(errors), frozenset(failed))
