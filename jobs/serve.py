"""`serve`: ingest what arrives, forecast speeds and demand on their marks, and run `daily`, until told to stop."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cluster.memory import limit_spare_memory, return_freed_memory
from demand.forecasting.registry import COUNT_METHODS
from demand.periods import Periods
from jobs.cycle import run_cycle
from jobs.daily.run import run_daily
from jobs.demand.forecast import publish_demand_forecast
from jobs.demand.snapshot import find_demand
from jobs.feeds.follower import Follower
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, SLOT_S
from sections.errors import InputError, RoadcastError
from storage.database.migrations import require_current
from storage.database.tables.demand_days import demand_version, load_interval
from storage.database.tables.stored_days import data_until

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_POLL_S = 2.0
_RETRY_S = 10.0
_RETRY_DAILY_S = 1800
_DAILY_AFTER_S = 7 * 3600
"""How long after local midnight `daily` runs. By then the previous day's last forecasts can be scored in full."""


@dataclass(frozen=True)
class ServeClock:
    """The clock that `serve` follows: real time, or a simulated time that may run faster.

    The simulated time was `start_s` at the real time `began_s`. Both are in seconds since 1970.
    """

    start_s: float | None = None
    speed: float = 1.0
    began_s: float = 0.0

    def now_s(self) -> float:
        return (
            time.time() if self.start_s is None else self.start_s + self.speed * (time.time() - self.began_s)
        )


class ServeLoop:
    """The loop of `serve`, which runs each job when it is due and retries jobs that fail."""

    def __init__(
        self,
        workspace: Workspace,
        take_input: Callable[[], object],
        pace: ServeClock,
        stop: threading.Event,
        followers: Sequence[Follower] = (),
    ) -> None:
        self._workspace, self._take_input, self._pace = workspace, take_input, pace
        self._stop, self._followers = stop, followers
        self._awaits_agency = any(f.context.feed.is_agency for f in followers) and not workspace.data_until()
        self._last_cycle_slot: int | None = None
        self._last_demand_forecast: tuple[int, int | None] | None = None
        """The period of the last O-D forecast and, if that forecast was stale, the version of its data."""
        self._daily_due_s = 0.0
        self._daily: threading.Thread | None = None
        self._retry_after: dict[str, float] = {}
        limit_spare_memory()

    def run(self) -> None:
        """Run until `stop` is set. A `daily` that is still running is then abandoned, which is safe."""
        while not self._stop.is_set():
            self.step()
            until_due_s = SLOT_S - (self._pace.now_s() - self._workspace.settings.late_s) % SLOT_S
            self._stop.wait(min(_POLL_S, until_due_s / self._pace.speed))

    def step(self) -> None:
        """Ingest new input, then run whichever of the cycle, the O-D forecast and `daily` are due.

        Only the newest five-minute mark is ever due, so no backlog of cycles builds up.
        """
        is_due = self._due_mark() != self._last_cycle_slot and self._has_first_readings()
        self._attempt("ingest", self._take_input, at_once=is_due and "cycle" not in self._retry_after)
        has_cycled = (
            is_due
            and not self._stop.is_set()
            and self._attempt("cycle", lambda: self._cycle(self._due_mark()))
        )
        if not self._stop.is_set():
            self._attempt("demand_forecast", lambda: self._forecast_demand(self._due_mark()))
        if has_cycled:
            self._start_daily_if_due()

    def wait_for_daily(self) -> None:
        if self._daily is not None:
            self._daily.join()

    def _due_mark(self) -> int:
        """Return the newest slot whose wait for late data is over."""
        return int((self._pace.now_s() - self._workspace.settings.late_s) // SLOT_S)

    def _has_first_readings(self) -> bool:
        """Tell whether a store that began empty, to follow an agency, has a reading from before the due mark."""
        if self._awaits_agency:
            firsts = [follower.context.first_slot for follower in self._followers]
            self._awaits_agency = not any(first is not None and first < self._due_mark() for first in firsts)
        return not self._awaits_agency

    def _cycle(self, now: int) -> bool:
        with self._workspace.database.snapshot() as connection:
            has_readings, has_demand = data_until(connection) is not None, bool(demand_version(connection))
        if has_readings:
            result = run_cycle(self._workspace, now, self._workspace.settings.method, is_due=True).cycle
            if not result.detector_count:
                raise RoadcastError(result.failure)
        elif not has_demand:
            raise RoadcastError("The store has no readings yet")
        self._last_cycle_slot = now
        return True

    def _forecast_demand(self, mark: int) -> None:
        """Forecast demand once in each interval, and again when data arrives that a stale forecast lacked."""
        workspace, method = self._workspace, self._workspace.settings.demand.method
        with workspace.database.snapshot() as connection:
            interval_min, version = load_interval(connection), demand_version(connection)
            if method in COUNT_METHODS:
                version += data_until(connection) or 0
                if interval_min is None or workspace.settings.demand.use_estimates:
                    interval_min = SLOT_MIN
            if interval_min is None:
                return
            now = Periods(workspace.clock, interval_min).under_way(mark)
            if self._last_demand_forecast in ((now, None), (now, version)):
                return
            snapshot = find_demand(workspace, connection)
        is_stale = True
        try:
            is_stale = (
                snapshot is None
                or publish_demand_forecast(
                    workspace, snapshot, snapshot.context.periods.under_way(mark), method
                ).stale
            )
        except InputError as error:  # trying again would not help
            log.warning("No O-D forecast: %s", error, extra={"event": "demand_forecast_failed"})
        self._last_demand_forecast = now, version if is_stale else None

    def _attempt(self, job: str, work: Callable[[], _Result], at_once: bool = False) -> _Result | None:
        """Run a job and return its result, or log its failure and return None.

        A job that failed is skipped for a short while, unless `at_once` is set.
        """
        if not at_once and time.monotonic() < self._retry_after.get(job, 0):
            return None
        self._retry_after.pop(job, None)
        try:
            # A newer release may have upgraded the store meanwhile, and this one must then stop writing.
            with self._workspace.database.transaction() as connection:
                require_current(connection)
            return work()
        except Exception as error:
            if not self._stop.is_set():
                unexpected = not isinstance(error, RoadcastError | OSError)
                log.error("%s failed: %s", job, error, exc_info=unexpected, extra={"event": f"{job}_failed"})
        self._retry_after[job] = time.monotonic() + _RETRY_S / self._pace.speed
        return None

    def _start_daily_if_due(self) -> None:
        """Start `daily` on a thread, since training takes longer than a cycle can wait.

        Besides each morning, it is due when a feed has fetched its history.
        """
        if self._daily and self._daily.is_alive():
            return
        backfills = [each.backfill for each in self._followers if each.backfill.has_finished_days]
        for backfill in backfills:
            backfill.has_finished_days = False
        if backfills or self._pace.now_s() >= self._daily_due_s:
            self._daily = threading.Thread(target=self._run_daily, name="daily", daemon=True)
            self._daily.start()

    def _run_daily(self) -> None:
        outcome = self._attempt("daily", lambda: run_daily(self._workspace), at_once=True)
        return_freed_memory()
        now_s, clock = self._pace.now_s(), self._workspace.clock
        if outcome is None or outcome.failures:
            self._daily_due_s = now_s + _RETRY_DAILY_S
        else:
            day = clock.day(int((now_s - _DAILY_AFTER_S) // SLOT_S))
            self._daily_due_s = int(clock.midnight(day + 1)) * SLOT_S + _DAILY_AFTER_S
