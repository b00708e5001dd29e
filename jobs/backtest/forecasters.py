"""The forecasters that a live system would have had on a backtest's first day. None is stored."""

from dataclasses import dataclass, replace

from jobs.daily.training import Learner
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import date_of
from sections.errors import RoadcastError
from sections.methods.registry import METHODS


@dataclass(frozen=True, eq=False)
class Fit:
    forecaster: Forecaster
    note: str
    """What was learned, or why nothing was."""


class Fits:
    """Learns each method once, from the dates before `first_day`."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, first_day: int) -> None:
        self._learner, self._first_day = Learner(workspace, snapshot, first_day), first_day
        self.days_before = len(self._learner.days)
        self._found: dict[str, Fit] = {}

    def of(self, method: str) -> Fit:
        if method not in self._found:
            stand_in = METHODS[method].stand_in
            self._found[method] = (
                self._trained(method, self.of(stand_in).forecaster) if stand_in else self._calibrated(method)
            )
        return self._found[method]

    def _calibrated(self, method: str) -> Fit:
        learned = self._learner.learn(method)
        if learned is None:
            return Fit(Forecaster(method), f"its ranges are not calibrated: that {self._too_few(method)}")
        forecaster, attempt = learned
        return Fit(forecaster, f"ranges calibrated on dates up to {date_of(attempt.fitted.last_day)}")

    def _trained(self, method: str, stand_in: Forecaster) -> Fit:
        def giving_way(cause: str) -> Fit:
            return Fit(stand_in, f"{cause}, so these are the forecasts of {stand_in.method}")

        try:
            learned = self._learner.learn(method, stand_in)
        except RoadcastError as error:
            return giving_way(f"training failed ({error})")
        if learned is None:
            return giving_way(f"training {self._too_few(method)}")
        forecaster, attempt = learned
        if not attempt.accepted:
            return giving_way(
                f"its model was refused (off by {attempt.mae_kmh:.2f} km/h on held-out dates, "
                f"against {attempt.rival_mae_kmh:.2f})"
            )
        note = f"trained and calibrated on dates up to {date_of(attempt.fitted.last_day)}"
        return Fit(replace(forecaster, stand_in=stand_in), note)

    def _too_few(self, method: str) -> str:
        needed = self._learner.fewest_days(method)
        return f"needs {needed} dates before {date_of(self._first_day)} and the store has {self.days_before}"
