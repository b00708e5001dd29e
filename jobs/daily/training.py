"""Fitting a method to the dates before a day: training its model, if it has one, and calibrating its ranges."""

import numpy as np

from jobs.daily.examples import gather_examples
from jobs.daily.validation import Trial, try_out
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import Plan, prepare
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.errors import RoadcastError
from sections.learning.training import Examples, fit
from sections.methods.registry import METHODS
from sections.scoring.calibration import Calibration
from storage.arrays.models import model_key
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
