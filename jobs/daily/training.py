"""Fit a method to the dates before a day: train its model, if it has one, and calibrate its ranges.

The workers gather the training examples. The forecaster is then validated on held-out dates, which gives its
error and the scale that its ranges need.
"""

import logging
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from cluster.dispatch import Task, TaskFailure
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import ForecastPlan, update_inputs_and_plan
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history.view import History, SectionContext
from sections.learning.features import feature_requests
from sections.learning.model import PREDICTED_STEPS
from sections.learning.training import Examples, fit, sample_examples
from sections.methods.registry import METHODS
from sections.scoring.calibration import SPEED_FLOOR_KMH, TRAVEL_FLOOR_SHARE, Calibration, fit_range_scale
from storage.arrays.models import model_key
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.models import TrainedMethod, TrainingAttempt

log = logging.getLogger(__name__)

_MIN_CALIBRATION_DAYS = 7
_WARM_UP_DAYS = 3
"""The first dates are skipped, as they have too little history before them to learn from."""
_REFIT_ABOVE_SHARE = 0.1
"""An accepted model is refitted on all dates if the held-out dates have more than this share of the examples."""
_FIRST_MODEL_TOLERANCE = 1.05, 0.1
"""A first model is refused only if its error exceeds its fallback's, times this factor, plus this many km/h."""
_ISSUE_TIMES_PER_TASK = 200
"""Tasks are kept short so that a live cycle can run between them."""
_MAX_TRAINING_ISSUE_TIMES = 5000
_VALIDATION_DETECTOR_TIMES, _MIN_VALIDATION_TIMES, _MAX_VALIDATION_TIMES_PER_DAY = 60_000, 7, 24
"""The size of a validation: detectors times issue times, with bounds on the number of issue times."""
_GOLDEN_FRACTION = (5**0.5 - 1) / 2
"""Shifts each day's issue times by the golden ratio, so that the days cover different times of day."""


class Trainer:
    """Trains and calibrates methods on the dates before `today`. Use it inside `locked_snapshot`."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, today: int) -> None:
        self._workspace, self._snapshot, self._parameters = workspace, snapshot, workspace.settings.parameters
        days = snapshot.days_before(today)
        self.days = days[days >= today - self._parameters.dates.history_days]
        """The dates to learn from."""
        self._held_out = self.days[-np.clip(min(len(self.days), self._parameters.training.days) // 4, 3, 7) :]
        self._validations: dict[str, ValidationResult] = {}
        """Calibration does not change a method's error, so these are reused when a model is compared with it."""

    def min_days(self, method: str) -> int:
        """Return the number of dates that the method needs before it can be trained or calibrated."""
        return self._parameters.training.fewest_days if METHODS[method].fallback else _MIN_CALIBRATION_DAYS

    def learn(
        self, method: str, rival: Forecaster | None = None
    ) -> tuple[Forecaster, TrainingAttempt] | None:
        """Train or calibrate the method, and return the forecaster with a record of the attempt.

        Returns None if there is too little history. A model is accepted if it does no worse than `rival` on
        the held-out dates.
        """
        if len(self.days) < self.min_days(method):
            return None
        fallback = METHODS[method].fallback
        return (
            self._calibrate(method)
            if fallback is None
            else self._train(method, rival or Forecaster(fallback))
        )

    def _calibrate(self, method: str) -> tuple[Forecaster, TrainingAttempt]:
        plan = self._plan(method, self._held_out[0])
        trial = self._validations[method] = validate_forecaster(
            self._workspace, plan, Forecaster(method), self._held_out
        )
        fitted = TrainedMethod(int(self.days[-1]), trial.calibration)
        return Forecaster(method, fitted), TrainingAttempt(fitted, True, trial.mae_kmh(self._held_out))

    def _train(self, method: str, rival: Forecaster) -> tuple[Forecaster, TrainingAttempt]:
        workspace, held_out = self._workspace, self._held_out
        days, last_day = self.days[_WARM_UP_DAYS:][-self._parameters.training.days :], int(self.days[-1])
        plan = self._plan(method, min(days[0], held_out[0]))
        examples = gather_examples(workspace, plan, days)
        earlier, last_training_day = examples.target_day < held_out[0], int(held_out[0]) - 1
        model = self._fit(examples.where(earlier), last_training_day)
        candidate = Forecaster(
            method, TrainedMethod(last_training_day, Calibration(), model_key(model)), None, model
        )
        trial = validate_forecaster(workspace, plan, candidate, held_out)

        rival, unseen = _fair_rival(rival, held_out)
        rival_trial = self._validations.get(rival.method) or validate_forecaster(
            workspace, plan, rival, unseen
        )
        if lacking := sorted(trial.failed_sections - rival_trial.failed_sections):
            raise RoadcastError(f"the new model could not forecast section {lacking[0]} on held-out dates")
        mae_kmh, rival_mae_kmh = trial.mae_kmh(unseen), rival_trial.mae_kmh(unseen)
        share, margin_kmh = (1, 0) if rival.method == method else _FIRST_MODEL_TOLERANCE
        accepted = mae_kmh is None or rival_mae_kmh is None or mae_kmh <= share * rival_mae_kmh + margin_kmh

        if accepted and 1 - earlier.mean() > _REFIT_ABOVE_SHARE:
            model = self._fit(examples, last_day)
        fitted = TrainedMethod(last_day, trial.calibration, model_key(model))
        attempt = TrainingAttempt(fitted, accepted, mae_kmh, rival_mae_kmh, rival.method)
        return Forecaster(method, fitted, None, model), attempt

    def _plan(self, method: str, first_day: int) -> ForecastPlan:
        return update_inputs_and_plan(
            self._workspace, self._snapshot, range(first_day, self.days[-1] + 1), [method]
        )

    def _fit(self, examples: Examples, seen_until: int) -> bytes:
        with self._workspace.progress.busy("Training"):
            return fit(examples, seen_until, self._parameters).to_bytes()


def _fair_rival(rival: Forecaster, held_out: Ints) -> tuple[Forecaster, Ints]:
    """Return the forecaster to compare a new model with, and the held-out dates that it was not trained on.

    If `rival` was trained on all the held-out dates, its fallback is returned instead.
    """
    if rival.fitted is None or rival.fallback is None:
        return rival, held_out
    unseen = held_out[held_out > rival.fitted.last_day]
    return (rival, unseen) if len(unseen) else (rival.fallback, held_out)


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
    parts = [outcome for task in tasks if not isinstance(outcome := outcomes[task], TaskFailure)]
    failures = {task.section_id: o.cause for task, o in outcomes.items() if isinstance(o, TaskFailure)}
    for section_id, cause in failures.items():
        log.warning("Training goes on without all of section %s: %s", section_id, cause)
    if not parts:
        raise RoadcastError("no section's history could be read")
    return Examples.concatenate(parts)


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


@dataclass(frozen=True, eq=False)
class ValidationResult:
    """A forecaster's errors on held-out dates, and the calibration that its ranges need."""

    calibration: Calibration
    day: Ints
    """The day of each issue time."""
    errors: Floats
    """(issue time, 2): the sum of absolute errors in km/h, and their number."""
    failed_sections: frozenset[str]

    def mae_kmh(self, days: Ints) -> float | None:
        total, count = self.errors[np.isin(self.day, days)].sum(axis=0)
        return float(total / count) if count else None


def validation_slots(plan: ForecastPlan, days: Ints) -> Ints:
    """Return issue times spread evenly over `days` and over the hours of the day; fewer for a large network."""
    count = int(
        np.clip(
            _VALIDATION_DETECTOR_TIMES // len(plan.snapshot.network.detectors),
            _MIN_VALIDATION_TIMES,
            7 * _MAX_VALIDATION_TIMES_PER_DAY,
        )
    )
    each_day = -(-count // 7)
    times_of_day = (np.arange(each_day) + days[:, None] * _GOLDEN_FRACTION % 1) * SLOTS_PER_DAY / each_day
    return np.unique(plan.snapshot.clock.slot(days[:, None], times_of_day.astype(np.int64)))


def validate_forecaster(
    workspace: Workspace, plan: ForecastPlan, forecaster: Forecaster, days: Ints
) -> ValidationResult:
    """Replay the forecaster on `days`, and measure its error and calibration. Nothing after `days` is seen."""
    clock, slots = plan.snapshot.clock, validation_slots(plan, days)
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
        fit_range_scale(speed, SPEED_FLOOR_KMH), fit_range_scale(travel, TRAVEL_FLOOR_SHARE * travel[0])
    )
    return ValidationResult(calibration, clock.day(slots), np.array(errors), frozenset(failed))
