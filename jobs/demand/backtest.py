"""`demand backtest`: replay past issue times with the live forecast's own code, and score them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from cluster.dispatch import Failure, Task, dispatch
from demand.estimation.live_counts import LiveCounts, dates_like_today
from demand.forecasting.registry import COUNT_METHODS, forecast_demand
from demand.forecasting.scores import DemandScores
from demand.matrices import Matrix
from jobs.demand.live_counts import CountFeed, NothingToGoOnError, count_feed
from jobs.demand.matrix_files import listed, pair_rows
from jobs.demand.snapshot import DemandSnapshot, one_for_each_worker
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError, RoadcastError

_TASKS_AT_ONCE = 48
_Issue = tuple[int, LiveCounts | None]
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
        self._scored: dict[tuple[str, int, bytes], DemandScores] = {}
        self._lack: NothingToGoOnError | None = None

    def score(self, method: str, with_rows: bool = False) -> Iterator[pl.DataFrame]:
        """Runs as it is iterated. Gives `method` and the columns of `od_forecasts`, if they are wanted."""
        periods, zones = self.snapshot.context.periods, self.snapshot.context.zones
        self.scores[method], self.totals[method] = DemandScores.none(self.steps), {}
        for issue in self._replay(method, method, self.nows, None, with_rows):
            self.scores[method] += issue.scores
            self.totals[method][issue.now] = issue.totals
            if method in COUNT_METHODS:
                self._scored[self._key(method, issue.now, None)] = issue.scores
            for period, matrix in enumerate(issue.matrices, issue.now):
                if periods.exists(period):
                    rows = pair_rows(zones, matrix, periods.time(period), periods.time(issue.now))
                    yield rows.select(
                        pl.repeat(method, rows.height, dtype=pl.String).alias("method"), pl.all()
                    )
        if method in COUNT_METHODS and not self.totals[method] and self._lack is not None:
            raise self._lack

    def by_history(self, method: str) -> dict[int, DemandScores]:
        """A sample of the issue times, with shorter histories, up to what even the first has behind it."""
        nows = sorted(np.random.default_rng(0).permutation(self.nows)[:_HISTORY_TIMES].tolist())
        found = {}
        for days in (*(days for days in _HISTORY_DAYS if 1.25 * days < self._days_before), self._days_before):
            found[days] = DemandScores.none(self.steps)
            scored = {now: self._scored.get(self._key(method, now, days)) for now in nows}
            fresh = [now for now in nows if scored[now] is None]
            for issue in self._replay(f"{method}, {days} days", method, fresh, days, with_rows=False):
                scored[issue.now] = issue.scores
            for scores in filter(None, scored.values()):
                found[days] += scores
        return found

    def _key(self, method: str, now: int, history_days: int | None) -> tuple[str, int, bytes]:
        """A method on counts gives the same from the same dates, and od-neural would train again to find that."""
        return method, now, dates_like_today(self.snapshot.history(now, history_days)).tobytes()

    def _issues(self, feed: CountFeed | None, nows: Sequence[int], history_days: int | None) -> list[_Issue]:
        """Without the times at which a live forecast would have been refused."""
        issues: list[_Issue] = []
        for now in nows:
            try:
                live = None if feed is None else feed.known_to(self.snapshot.history(now, history_days))
                issues.append((now, live))
            except NothingToGoOnError as lack:
                self._lack = lack
        return issues

    def _replay(
        self, label: str, method: str, nows: Sequence[int], history_days: int | None, with_rows: bool
    ) -> Iterator[Replayed]:
        client = self._workspace.client
        loads = one_for_each_worker(client)
        work = partial(_replayed, self.snapshot, method, history_days, with_rows)

        def in_order() -> Iterator[Replayed]:
            with count_feed(self._workspace, method, self.snapshot.context.zones) as feed:
                yield from in_batches(feed)

        def in_batches(feed: CountFeed | None) -> Iterator[Replayed]:
            for first in range(0, len(nows), _TASKS_AT_ONCE):
                some = self._issues(feed, nows[first : first + _TASKS_AT_ONCE], history_days)
                # In runs, so that a day's model is seldom trained on two workers.
                each = -(-len(some) // len(loads))
                tasks = [
                    Task(load.section_id, partial(work, some[i * each : (i + 1) * each]))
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
    snapshot: DemandSnapshot, method: str, history_days: int | None, with_rows: bool, asked: Sequence[_Issue]
) -> list[Replayed]:
    issues = []
    for now, live in asked:
        history, started = snapshot.history(now, history_days), time.perf_counter()
        if history.known_until() is None:
            continue
        forecast = forecast_demand(history, method, live)
        scores = DemandScores.none(len(history.horizon))
        scores.seconds.append(time.perf_counter() - started)
        happened = snapshot.history(now + len(history.horizon)).mean(now + history.horizon[None])
        scores.add(forecast, happened)
        totals = np.array([forecast.trips.sum(axis=(1, 2)), happened.sum(axis=(1, 2))])
        issues.append(
            Replayed(now, scores, totals, [listed(step) for step in forecast.trips] if with_rows else [])
        )
    return issues
