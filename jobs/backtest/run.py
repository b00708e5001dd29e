"""Replaying a request's days with each of its methods in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from jobs.backtest.forecasters import Fits
from jobs.backtest.method_scores import Tally
from jobs.backtest.request import Request
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import Plan, prepare
from jobs.runtime.forecasting.replay import Replayed, replay
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import date_of
from sections.errors import InputError
from sections.parameters import Parameters
from sections.scoring.bottleneck_scores import BottleneckScores
from sections.scoring.forecast_errors import Scores
from sections.wording import counted


class Backtest:
    """Use it while the snapshot is being read. Dates before or after all readings are left out."""

    def __init__(self, workspace: Workspace, snapshot: Snapshot, request: Request) -> None:
        self.workspace, self._snapshot = workspace, snapshot
        self.request = replace(request, days=_days_with_readings(snapshot, request.days))
        self.slots: list[int] = self.request.issue_slots(snapshot.clock).tolist()
        self.tallies: dict[str, Tally] = {}

    @cached_property
    def plan(self) -> Plan:
        # Scoring must know the faults of the days that the forecasts reach.
        date_lists = update_date_lists(self.workspace, self._snapshot, self.request.days.stop + 1)
        return prepare(
            self.workspace, self._snapshot, self.request.days, self.request.methods, date_lists=date_lists
        )

    @cached_property
    def fits(self) -> Fits:
        return Fits(self.workspace, self.plan.snapshot, self.request.days.start)

    @property
    def title(self) -> str:
        return f"Backtest of {date_of(self.request.days[0])} to {date_of(self.request.days[-1])}"

    @property
    def extent(self) -> str:
        return f"{counted(len(self.slots), 'issue time')}, every {self.request.every_min} minutes"

    @property
    def speeds(self) -> dict[str, Scores]:
        return {tally.label: tally.speeds for tally in self.tallies.values()}

    @property
    def trips(self) -> dict[str, Scores]:
        return {tally.label: tally.trips for tally in self.tallies.values()}

    @property
    def bottlenecks(self) -> dict[str, BottleneckScores]:
        return {tally.label: tally.bottlenecks for tally in self.tallies.values()}

    @property
    def notes(self) -> list[str]:
        return [note for tally in self.tallies.values() for note in tally.notes]

    def scored(self, method: str) -> Iterator[Replayed]:
        """Learns the method, then gives each issue time once it counts in `tallies`."""
        rule = self.workspace.settings.parameters.bottlenecks
        tally = self.tallies[method] = Tally(method, self.fits.of(method), self.request, rule)
        for issue in self.replay(method, tally.forecaster, self.slots):
            tally.add(issue)
            yield issue

    def replay(
        self, label: str, forecaster: Forecaster, slots: Sequence[int], parameters: Parameters | None = None
    ) -> Iterator[Replayed]:
        issues = replay(self.workspace, self.plan, forecaster, slots, parameters=parameters)
        return self.workspace.progress.track(issues, label, len(slots))


def _days_with_readings(snapshot: Snapshot, asked: range) -> range:
    days = snapshot.days.tolist()
    if not days:
        raise InputError("The store has no readings. Load some with `roadcast ingest PATH`.")
    if not any(day in asked for day in days):
        raise InputError(
            "There are no readings between --from and --to. "
            f"Choose dates that have some; the readings run from {date_of(days[0])} to {date_of(days[-1])}."
        )
    return range(max(asked.start, days[0]), min(asked.stop, days[-1] + 1))
