"""Fit each method of a backtest as a live system would have fitted it on the first day. Nothing is stored."""

from dataclasses import dataclass, replace

from jobs.daily.training import MIN_CALIBRATION_DAYS, Trainer
from jobs.runtime.forecasting.forecaster import Forecaster, fallback_for
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import date_of
from sections.errors import RoadcastError
from sections.methods.registry import METHODS


@dataclass(frozen=True, eq=False)
class BacktestForecaster:
    """The forecaster that a backtest uses for a method."""

    forecaster: Forecaster
    note: str
    """What was learned, or why nothing was, for the report."""


class BacktestForecasters:
    """Trains or calibrates each method once, on the dates before `first_day`."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, first_day: int) -> None:
        self._learner, self._first_day = Trainer(workspace, snapshot, first_day), first_day
        self.days_before = len(self._learner.days)
        self._by_method: dict[str, BacktestForecaster] = {}

    def for_method(self, method: str) -> BacktestForecaster:
        """Return the method's forecaster, fitting it on first use."""
        if method not in self._by_method:
            fit = self._fit(method)
            forecaster = replace(fit.forecaster, fallback=fallback_for(method))
            self._by_method[method] = BacktestForecaster(forecaster, fit.note)
        return self._by_method[method]

    def _fit(self, method: str) -> BacktestForecaster:
        learns, unfitted = METHODS[method].learns, Forecaster(method)
        if learns == "nothing":
            return BacktestForecaster(unfitted, "the shipped model, with nothing learned from this store")
        shipped = "the shipped model; " if learns == "model" else ""
        try:
            learned = self._learner.learn(method)
        except RoadcastError as error:
            if learns != "model":
                raise
            return BacktestForecaster(unfitted, f"{shipped}training failed ({error})")
        if learned is None:
            lack = f"needs {MIN_CALIBRATION_DAYS} dates before {date_of(self._first_day)} and the store has"
            note = f"{shipped}its ranges are not calibrated: that {lack} {self.days_before}"
            return BacktestForecaster(unfitted, note)
        forecaster, attempt = learned
        until = f"on dates up to {date_of(attempt.fitted.last_day)}"
        if attempt.fitted.model_key is not None:
            return BacktestForecaster(forecaster, f"trained and calibrated {until}")
        if attempt.rival_name is not None:
            shipped = "the shipped model, which did better than a trained one; "
        return BacktestForecaster(forecaster, f"{shipped}ranges calibrated {until}")
