"""Fit a method to the dates before a day: train its model further, if it has one, and calibrate its ranges.

The last dates are held out. On them a new model competes with the shipped one, and with the one in use.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from jobs.daily.training_data import gather_examples, gather_traffic
from jobs.daily.validation import ValidationResult, replay_held_out, score_held_out
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import ForecastPlan, update_inputs_and_plan
from jobs.runtime.forecasting.replay import ReplayedForecast
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.errors import RoadcastError
from sections.learning.model import Model
from sections.learning.network_model import NetworkModel
from sections.learning.network_training import (
    MAX_DETECTOR_DAYS,
    NetworkSettings,
    best_blend,
    fit_network_model,
)
from sections.learning.steps import PREDICTED_STEPS
from sections.learning.training import fine_tune
from sections.measures import SPEED
from sections.methods.network_blend import blend_with_network, network_speeds
from sections.methods.registry import METHODS
from sections.scoring.calibration import Calibration
from storage.arrays.models import model_key, shipped_model
from storage.database.tables.calendar import load_calendar
from storage.database.tables.models import TrainedMethod, TrainingAttempt

MIN_CALIBRATION_DAYS = 7
_WARM_UP_DAYS = 3
"""The first dates are skipped, as they have too little history before them to learn from."""
_CATCH_UP_EFFORT = 0.5
"""An accepted model is trained on with the held-out dates included, for this share of its first training."""
_NETWORK_CASES_PER_EXAMPLE, _MIN_NETWORK_DAYS = 7, 10
"""The network model sees so many cases for each of `[training] examples`, and is left out with fewer dates."""


class Trainer:
    """Trains and calibrates methods on the dates before `today`. Use it inside `locked_snapshot`."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, today: int) -> None:
        self._workspace, self._snapshot, self._parameters = workspace, snapshot, workspace.settings.parameters
        days = snapshot.days_before(today)
        self.days = days[days >= today - self._parameters.dates.history_days]
        """The dates to learn from."""
        self._held_out = self.days[-np.clip(min(len(self.days), self._parameters.training.days) // 4, 3, 7) :]

    def trains_model(self, method: str) -> bool:
        """Return whether the method has a model to train, and there are enough dates for that."""
        return METHODS[method].learns == "model" and len(self.days) >= self._parameters.training.fewest_days

    def learn(
        self, method: str, rival: Forecaster | None = None
    ) -> tuple[Forecaster, TrainingAttempt] | None:
        """Train or calibrate the method, and return the forecaster with a record of the attempt.

        Returns None if the method learns nothing, or there is too little history. `rival` is the forecaster
        in use. If it has a model of its own that does better on held-out dates, the attempt is not accepted.
        """
        if METHODS[method].learns == "nothing" or len(self.days) < MIN_CALIBRATION_DAYS:
            return None
        if self.trains_model(method):
            return self._train(method, rival)
        trial = self._validate(self._plan(method, self._held_out[0]), Forecaster(method), self._held_out)
        fitted = TrainedMethod(int(self.days[-1]), trial.calibration)
        return Forecaster(method, fitted), TrainingAttempt(fitted, True, trial.mae_kmh(self._held_out))

    def _train(self, method: str, rival: Forecaster | None) -> tuple[Forecaster, TrainingAttempt]:
        held_out, last_day = self._held_out, int(self.days[-1])
        days = self.days[_WARM_UP_DAYS:][-self._parameters.training.days :]
        plan = self._plan(method, min(days[0], held_out[0]))
        fitter = _ModelFitter(self._workspace, plan, days)
        model, trial, shipped_trial = self._compare_with_shipped(
            plan, method, fitter.fit(int(held_out[0]) - 1)
        )
        if lacking := sorted(trial.failed_sections - shipped_trial.failed_sections):
            raise RoadcastError(f"the new model could not forecast section {lacking[0]} on held-out dates")

        errors = trial.mae_kmh(held_out), shipped_trial.mae_kmh(held_out)
        is_local = _is_no_worse(*errors)
        best, accepted, rival_name = (
            (trial if is_local else shipped_trial),
            True,
            "shipped" if is_local else "new",
        )
        errors = errors if is_local else errors[::-1]
        if rival is not None and len(unseen := _days_unseen_by(rival, held_out)):
            errors = best.mae_kmh(unseen), self._validate(plan, rival, unseen).mae_kmh(unseen)
            accepted, rival_name = _is_no_worse(*errors), "last"

        if accepted and is_local:
            model = fitter.fit(last_day, start=model)
        data = model.to_bytes() if is_local else None
        fitted = TrainedMethod(last_day, best.calibration, None if data is None else model_key(data))
        return Forecaster(method, fitted, None, data), TrainingAttempt(fitted, accepted, *errors, rival_name)

    def _compare_with_shipped(
        self, plan: ForecastPlan, method: str, model: Model
    ) -> tuple[Model, ValidationResult, ValidationResult]:
        """Replay a new model and the shipped one on the held-out dates.

        Returns the new model with its network model's weight chosen there, its result, and the shipped model's.
        """
        data, shipped = model.to_bytes(), Forecaster(method)
        candidate = Forecaster(
            method, TrainedMethod(model.last_day, Calibration(), model_key(data)), None, data
        )
        issues: list[ReplayedForecast] = []

        def shipped_issues() -> Iterator[ReplayedForecast]:
            for new, old in replay_held_out(self._workspace, plan, [candidate, shipped], self._held_out):
                issues.append(new)
                yield old

        shipped_trial = score_held_out(shipped_issues())
        if shipped_trial.failed_sections:  # the new model alone may be the cause
            shipped_trial = self._validate(plan, shipped, self._held_out)
        return *_blend_and_score(model, issues), shipped_trial

    def _validate(self, plan: ForecastPlan, forecaster: Forecaster, days: Ints) -> ValidationResult:
        return score_held_out(
            issue for (issue,) in replay_held_out(self._workspace, plan, [forecaster], days)
        )

    def _plan(self, method: str, first_day: int) -> ForecastPlan:
        return update_inputs_and_plan(
            self._workspace, self._snapshot, range(first_day, self.days[-1] + 1), [method]
        )


class _ModelFitter:
    """Holds the training data of some dates, and fits models to all of it or to its earlier part."""

    def __init__(self, workspace: Workspace, plan: ForecastPlan, days: Ints) -> None:
        self._workspace, self._examples = workspace, gather_examples(workspace, plan, days)
        detectors = sum(len(section.local) for section in plan.snapshot.layout().sections)
        self._network_days = days[len(days) - min(len(days), MAX_DETECTOR_DAYS // detectors) :]
        has_enough = len(self._network_days) >= _MIN_NETWORK_DAYS
        self._traffic = gather_traffic(workspace, plan, self._network_days) if has_enough else None
        with workspace.database.snapshot() as connection:
            self._calendar = load_calendar(connection)

    def fit(self, last_day: int, start: Model | None = None) -> Model:
        """Return a model that is trained on the dates up to `last_day`.

        Without `start`, that is the shipped model trained further, with a new network model whose weight is zero.
        """
        from threadpoolctl import threadpool_limits

        effort = _CATCH_UP_EFFORT if start else 1.0
        # One thread for each model's arithmetic gives the same weights on any number of cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as beside:
            tuned = beside.submit(self._fine_tune, start or shipped_model(), last_day, effort)
            earlier = None if start is None else start.network
            has_network = start is None or earlier is not None
            network = self._fit_network(last_day, earlier, effort) if has_network else None
            return replace(tuned.result(), network=network)

    def _fine_tune(self, start: Model, last_day: int, effort: float) -> Model:
        analog = self._workspace.settings.parameters.analog
        with self._workspace.progress.busy("Training the sections' model") as work:
            return fine_tune(start, self._examples, last_day, analog, effort, work.report)

    def _fit_network(self, last_day: int, start: NetworkModel | None, effort: float) -> NetworkModel | None:
        days = self._network_days[self._network_days <= last_day]
        if self._traffic is None or not len(days) or np.isnan(self._traffic[1].speeds).all():
            return None
        cases = effort * _NETWORK_CASES_PER_EXAMPLE * self._workspace.settings.parameters.training.examples
        usual = NetworkSettings()
        settings = replace(usual, epochs=effort * usual.epochs, peak_rate=effort * usual.peak_rate)
        with self._workspace.progress.busy("Training the network model") as work:
            return fit_network_model(
                *self._traffic, days, self._calendar, int(cases), settings, start, work.report
            )


def _blend_and_score(model: Model, issues: Sequence[ReplayedForecast]) -> tuple[Model, ValidationResult]:
    """Choose the weight of a model's network model from its replayed forecasts, and score the blend."""
    if model.network is None or not (blend := _best_blend(model.network, issues)).any():
        return replace(model, network=None), score_held_out(issues)
    network = replace(model.network, blend=blend)
    blended = (
        replace(issue, forecasts=blend_with_network(network, issue.layout.sections, issue.forecasts))
        for issue in issues
    )
    return replace(model, network=network), score_held_out(blended)


def _best_blend(network: NetworkModel, issues: Sequence[ReplayedForecast]) -> Floats:
    cases = [np.zeros((3, len(PREDICTED_STEPS), 0), np.float32)]
    for issue in issues:
        for section_id, speeds in network_speeds(network, issue.layout.sections, issue.forecasts).items():
            recent = issue.forecasts[section_id].recent
            if recent is not None and not recent.lag_slots:
                measured = SPEED.unpack(issue.measured[section_id][:, PREDICTED_STEPS]).T
                cases.append(np.array([recent.predicted_kmh, speeds, measured]))
    return best_blend(*np.concatenate(cases, axis=2))


def _is_no_worse(mae_kmh: float | None, rival_mae_kmh: float | None) -> bool:
    return mae_kmh is None or rival_mae_kmh is None or mae_kmh <= rival_mae_kmh


def _days_unseen_by(rival: Forecaster, held_out: Ints) -> Ints:
    """Return the held-out dates on which a rival's own model can fairly be compared. Without one there are none."""
    if rival.fitted is None or rival.fitted.model_key is None:
        return held_out[:0]
    return np.asarray(held_out[held_out > rival.fitted.last_day])
