"""`demand backtest`: replay past issue times with the live forecast's own code, and score them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from cluster.dispatch import Failure, Task, dispatch, live_workers
from cluster.placement import Load, workers_of
from demand.forecasting import forecast_demand
from demand.matrices import Matrix
from demand.scores import DemandScores
from jobs.demand.snapshot import REGION, DemandSnapshot
from jobs.demand.tables import listed, pair_rows
from jobs.workspace import Workspace
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError, RoadcastError

_TASKS_AT_ONCE = 48
_HISTORY_DAYS, _HISTORY_TIMES = (7, 14, 28, 56, 112, 224, 448), 24


@dataclass(frozen=True, eq=False)
class Replayed:
    now: int
    scores: DemandScores
    totals: Floats
    """(2, step): forecast and measured."""
    matrices: list[Matrix]


class DemandBacktest:
    def __init__(
        self, workspace: Workspace, snapshot: DemandSnapshot, days: range, hours: Sequence[int]
    ) -> None:
        """An hour within an interval stands for that interval's start."""
        self._workspace, self.snapshot, context = workspace, snapshot, snapshot.context
        held, periods = context.date_list().day, context.periods
        asked = held[(held >= days.start) & (held < days.stop) & (held > held[0])]
        if not len(asked):
            raise InputError(
                "There is no demand between --from and --to with a date before it. "
                f"The demand runs from {date_of(held[0])} to {date_of(held[-1])}."
            )
        nows = np.unique(asked[:, None] * periods.per_day + np.array(hours) * 60 // periods.interval_min)
        self.nows: list[int] = nows[periods.exists(nows)].tolist()
        self.steps = len(snapshot.history(int(nows[0])).horizon)
        self._days_before = min(int(asked[0] - held[0]), context.parameters.history_days)
        self.scores: dict[str, DemandScores] = {}
        self.totals: dict[str, dict[int, Floats]] = {}

    def score(self, method: str, with_rows: bool = False) -> Iterator[pl.DataFrame]:
        """Runs as it is iterated. Gives `method` and the columns of `od_forecasts`, if they are wanted."""
        periods, zones = self.snapshot.context.periods, self.snapshot.context.zones
        self.scores[method], self.totals[method] = DemandScores.none(self.steps), {}
        for issue in self._replay(method, method, self.nows, None, with_rows):
            self.scores[method] += issue.scores
            self.totals[method][issue.now] = issue.totals
            for period, matrix in enumerate(issue.matrices, issue.now):
                if periods.exists(period):
                    rows = pair_rows(zones, matrix, periods.time(period), periods.time(issue.now))
                    yield rows.select(
                        pl.repeat(method, rows.height, dtype=pl.String).alias("method"), pl.all()
                    )

    def by_history(self, method: str) -> dict[int, DemandScores]:
        """A sample of the issue times, with shorter histories, up to what even the first has behind it."""
        nows = sorted(np.random.default_rng(0).permutation(self.nows)[:_HISTORY_TIMES].tolist())
        found = {}
        for days in (*(days for days in _HISTORY_DAYS if 1.25 * days < self._days_before), self._days_before):
            found[days] = DemandScores.none(self.steps)
            for issue in self._replay(f"{method}, {days} days", method, nows, days, with_rows=False):
                found[days] += issue.scores
        return found

    def _replay(
        self, label: str, method: str, nows: Sequence[int], history_days: int | None, with_rows: bool
    ) -> Iterator[Replayed]:
        client = self._workspace.client
        workers = live_workers(client)
        loads = [
            Load(f"demand {i}", REGION, 1) for i in range(len(workers_of(REGION, workers) or workers) or 1)
        ]
        work = partial(_replayed, self.snapshot, method, history_days, with_rows)

        def in_order() -> Iterator[Replayed]:
            for first in range(0, len(nows), _TASKS_AT_ONCE):
                some = nows[first : first + _TASKS_AT_ONCE]
                tasks = [
                    Task(load.section_id, partial(work, some[i :: len(loads)]))
                    for i, load in enumerate(loads)
                ]
                issues = []
                for _, outcome in dispatch(client, loads, tasks):
                    if isinstance(outcome, Failure):
                        raise RoadcastError(f"{method} failed: {outcome.cause}")
                    issues += outcome
                yield from sorted(issues, key=lambda issue: issue.now)

        return self._workspace.progress.track(in_order(), label, len(nows))


def _replayed(
    snapshot: DemandSnapshot, method: str, history_days: int | None, with_rows: bool, nows: Sequence[int]
) -> list[Replayed]:
    issues = []
    for now in nows:
        history, started = snapshot.history(now, history_days), time.perf_counter()
        if history.known_until() is None:
            continue
        forecast = forecast_demand(history, method)
        scores = DemandScores.none(len(history.horizon))
        scores.seconds.append(time.perf_counter() - started)
        happened = snapshot.history(now + len(history.horizon)).mean(now + history.horizon[None])
        scores.add(forecast, happened)
        totals = np.array([forecast.trips.sum(axis=(1, 2)), happened.sum(axis=(1, 2))])
        issues.append(
            Replayed(now, scores, totals, [listed(step) for step in forecast.trips] if with_rows else [])
        )
    return issues
