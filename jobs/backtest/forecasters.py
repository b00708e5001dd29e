"""Fit each method of a backtest as a live system would have fitted it on the first day. Nothing is stored."""

from dataclasses import dataclass, replace

from jobs.daily.training import Trainer
from jobs.runtime.forecasting.forecaster import Forecaster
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
            fallback = METHODS[method].fallback
            self._by_method[method] = (
                self._train(method, self.for_method(fallback).forecaster)
                if fallback
                else self._calibrate(method)
            )
        return self._by_method[method]

    def _calibrate(self, method: str) -> BacktestForecaster:
        learned = self._learner.learn(method)
        if learned is None:
            return BacktestForecaster(
                Forecaster(method), f"its ranges are not calibrated: that {self._short_history_note(method)}"
            )
        forecaster, attempt = learned
        return BacktestForecaster(
            forecaster, f"ranges calibrated on dates up to {date_of(attempt.fitted.last_day)}"
        )

    def _train(self, method: str, fallback: Forecaster) -> BacktestForecaster:
        def use_fallback(cause: str) -> BacktestForecaster:
            return BacktestForecaster(fallback, f"{cause}, so these are the forecasts of {fallback.method}")

        try:
            learned = self._learner.learn(method, fallback)
        except RoadcastError as error:
            return use_fallback(f"training failed ({error})")
        if learned is None:
            return use_fallback(f"training {self._short_history_note(method)}")
        forecaster, attempt = learned
        if not attempt.accepted:
            return use_fallback(
                f"its model was refused (off by {attempt.mae_kmh:.2f} km/h on held-out dates, "
                f"against {attempt.rival_mae_kmh:.2f})"
            )
        note = f"trained and calibrated on dates up to {date_of(attempt.fitted.last_day)}"
        return BacktestForecaster(replace(forecaster, fallback=fallback), note)

    def _short_history_note(self, method: str) -> str:
        needed = self._learner.min_days(method)
        return f"needs {needed} dates before {date_of(self._first_day)} and the store has {self.days_before}"
