"""`demand backtest`: replay past issue times with the live forecast's own code, and score them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from cluster.dispatch import Task, TaskFailure, dispatch
from demand.estimation.live_counts import LiveCounts, dates_like_today
from demand.forecasting.registry import COUNT_METHODS, forecast_demand
from demand.forecasting.scores import DemandScores
from demand.matrices import SparseMatrix
from jobs.demand.live_counts import LiveCountReader, NoLiveInputError, open_count_reader
from jobs.demand.matrix_files import pair_rows, to_sparse
from jobs.demand.snapshot import DemandSnapshot, one_load_per_worker
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError, RoadcastError

_ISSUES_PER_BATCH = 48
_Issue = tuple[int, LiveCounts | None]
_HISTORY_DAYS, _HISTORY_SAMPLE_SIZE = (7, 14, 28, 56, 112, 224, 448), 24


@dataclass(frozen=True, eq=False)
class _IssueResult:
    """The scores of the forecast of one issue time, and its matrices if they were asked for."""

    now: int
    scores: DemandScores
    totals: Floats
    """(2, step): the forecast and the measured trips of all pairs."""
    matrices: list[SparseMatrix]


class DemandBacktest:
    """Replays O-D methods at the given hours of some dates, and collects `scores` and `totals` by method."""

    def __init__(
        self, workspace: Workspace, snapshot: DemandSnapshot, days: range, hours: Sequence[int]
    ) -> None:
        """Choose the issue times. An hour within an interval stands for that interval's start."""
        self._workspace, self.snapshot, context = workspace, snapshot, snapshot.context
        stored_days, periods = context.date_list().day, context.periods
        asked = stored_days[
            (stored_days >= days.start) & (stored_days < days.stop) & (stored_days > stored_days[0])
        ]
        if not len(asked):
            raise InputError(
                "There is no demand between --from and --to with a date before it. "
                f"The demand runs from {date_of(stored_days[0])} to {date_of(stored_days[-1])}."
            )
        nows = np.unique(asked[:, None] * periods.per_day + np.array(hours) * 60 // periods.interval_min)
        self.nows: list[int] = nows[periods.exists(nows)].tolist()
        self.steps = len(snapshot.history(int(nows[0])).horizon)
        self._days_before = min(int(asked[0] - stored_days[0]), context.parameters.history_days)
        self.scores: dict[str, DemandScores] = {}
        self.totals: dict[str, dict[int, Floats]] = {}
        self._score_cache: dict[tuple[str, int, bytes], DemandScores] = {}
        self._last_refusal: NoLiveInputError | None = None

    def score(self, method: str, with_rows: bool = False) -> Iterator[pl.DataFrame]:
        """Replay and score one method. This is a generator, which does the work only as it is iterated.

        With `with_rows`, it yields the forecasts, with the column `method` and the columns of
        `od_forecasts`.
        """
        periods, zones = self.snapshot.context.periods, self.snapshot.context.zones
        self.scores[method], self.totals[method] = DemandScores.empty(self.steps), {}
        for issue in self._replay(method, method, self.nows, None, with_rows):
            self.scores[method] += issue.scores
            self.totals[method][issue.now] = issue.totals
            if method in COUNT_METHODS:
                self._score_cache[self._cache_key(method, issue.now, None)] = issue.scores
            for period, matrix in enumerate(issue.matrices, issue.now):
                if periods.exists(period):
                    rows = pair_rows(zones, matrix, periods.time(period), periods.time(issue.now))
                    yield rows.select(
                        pl.repeat(method, rows.height, dtype=pl.String).alias("method"), pl.all()
                    )
        if method in COUNT_METHODS and not self.totals[method] and self._last_refusal is not None:
            raise self._last_refusal

    def by_history(self, method: str) -> dict[int, DemandScores]:
        """Return a method's scores by days of history, on a sample of the issue times.

        The longest history tried is the one that even the first issue time has.
        """
        nows = sorted(np.random.default_rng(0).permutation(self.nows)[:_HISTORY_SAMPLE_SIZE].tolist())
        found = {}
        for days in (*(days for days in _HISTORY_DAYS if 1.25 * days < self._days_before), self._days_before):
            found[days] = DemandScores.empty(self.steps)
            scored = {now: self._score_cache.get(self._cache_key(method, now, days)) for now in nows}
            fresh = [now for now in nows if scored[now] is None]
            for issue in self._replay(f"{method}, {days} days", method, fresh, days, with_rows=False):
                scored[issue.now] = issue.scores
            for scores in filter(None, scored.values()):
                found[days] += scores
        return found

    def _cache_key(self, method: str, now: int, history_days: int | None) -> tuple[str, int, bytes]:
        """Return the key under which the scores of a method that uses counts are cached.

        Such a method gives the same forecast from the same dates, and od-neural would train again to find
        that out.
        """
        return method, now, dates_like_today(self.snapshot.history(now, history_days)).tobytes()

    def _issues(
        self, reader: LiveCountReader | None, nows: Sequence[int], history_days: int | None
    ) -> list[_Issue]:
        """Pair each issue time with its live counts, leaving out times at which a live forecast would be refused."""
        issues: list[_Issue] = []
        for now in nows:
            try:
                live = (
                    None
                    if reader is None
                    else reader.read_live_counts(self.snapshot.history(now, history_days))
                )
                issues.append((now, live))
            except NoLiveInputError as refusal:
                self._last_refusal = refusal
        return issues

    def _replay(
        self, label: str, method: str, nows: Sequence[int], history_days: int | None, with_rows: bool
    ) -> Iterator[_IssueResult]:
        """Replay the issue times on the workers, and yield the results in order of time."""
        client = self._workspace.client
        loads = one_load_per_worker(client)
        work = partial(_replay_issues, self.snapshot, method, history_days, with_rows)

        def in_order() -> Iterator[_IssueResult]:
            with open_count_reader(self._workspace, method, self.snapshot.context.zones) as reader:
                yield from in_batches(reader)

        def in_batches(reader: LiveCountReader | None) -> Iterator[_IssueResult]:
            for first in range(0, len(nows), _ISSUES_PER_BATCH):
                some = self._issues(reader, nows[first : first + _ISSUES_PER_BATCH], history_days)
                # Each worker gets consecutive times, so that a day's model is seldom trained on two workers.
                each = -(-len(some) // len(loads))
                tasks = [
                    Task(load.section_id, partial(work, some[i * each : (i + 1) * each]))
                    for i, load in enumerate(loads)
                ]
                issues = []
                for _, outcome in dispatch(client, loads, tasks):
                    if isinstance(outcome, TaskFailure):
                        raise RoadcastError(f"{method} failed: {outcome.cause}")
                    issues += outcome
                yield from sorted(issues, key=lambda issue: issue.now)

        return self._workspace.progress.track(in_order(), label, len(nows))


def _replay_issues(
    snapshot: DemandSnapshot, method: str, history_days: int | None, with_rows: bool, asked: Sequence[_Issue]
) -> list[_IssueResult]:
    """Forecast and score some issue times. Runs on a worker."""
    issues = []
    for now, live in asked:
        history, started = snapshot.history(now, history_days), time.perf_counter()
        if history.known_until() is None:
            continue
        forecast = forecast_demand(history, method, live)
        scores = DemandScores.empty(len(history.horizon))
        scores.seconds.append(time.perf_counter() - started)
        actual = snapshot.history(now + len(history.horizon)).mean(now + history.horizon[None])
        scores.add(forecast, actual)
        totals = np.array([forecast.trips.sum(axis=(1, 2)), actual.sum(axis=(1, 2))])
        issues.append(
            _IssueResult(
                now, scores, totals, [to_sparse(step) for step in forecast.trips] if with_rows else []
            )
        )
    return issues
