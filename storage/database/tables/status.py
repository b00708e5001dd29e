"""How fresh the data and forecasts are, and how the jobs are doing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import get_args

from sqlalchemy import Connection

from sections.clock import SLOT_MIN
from sections.demo_network import TIMEZONE as DEMO_TIMEZONE
from sections.demo_network import has_demo_detectors
from storage.database.connection import fetch_rows, fetch_scalar
from storage.database.tables.live.feeds import FeedStatus, feeds_stale_min, load_feeds
from storage.database.tables.od_forecasts import PublishedOdCycle, find_published_od_cycle
from storage.database.tables.operations import Counter
from storage.database.tables.published import find_published_cycle


@dataclass(frozen=True)
class RegionStatus:
    """The state of one region. The last four fields describe the last cycle, and are None before any."""

    region: str
    sections: int
    data_until: datetime | None
    workers: int | None
    sections_failed: int | None
    sections_stale: int | None
    seconds: float | None
    """The time that the region's busiest worker spent."""


@dataclass(frozen=True)
class LastCycle:
    issued_at: datetime
    method: str
    status: str
    seconds: float
    stale: bool
    errors: Sequence[str]


@dataclass(frozen=True)
class JobStatus:
    job: str
    succeeded_at: datetime | None
    error: str | None
    """The error of the job's last run, if that failed."""


@dataclass(frozen=True)
class Status:
    """The state of the whole system at the time `now`."""

    now: datetime
    timezone: str
    stale_min: float
    data_until: datetime | None
    step_min: int
    """The shortest step of any detector other than a gate."""
    forecast_at: datetime | None
    """The issue time of the newest cycle that did not fail and was not made in advance."""
    last_cycle: LastCycle | None
    regions: Sequence[RegionStatus]
    jobs: Sequence[JobStatus]
    totals: Mapping[str, int]
    mae_kmh: Mapping[tuple[str, int], float]
    """By method and horizon, on the newest scored date."""
    demand: PublishedOdCycle | None = None
    """The newest O-D forecast."""
    feeds: Sequence[FeedStatus] = ()
    is_paused_demo: bool = False
    """Whether the store is the demo's, whose simulated time stands at the end of its readings."""

    def age_s(self, time: datetime | None) -> float | None:
        """Return the seconds since `time`, never negative."""
        return None if time is None else max((self.now - time).total_seconds(), 0)

    @property
    def data_is_stale(self) -> bool:
        """Whether readings are overdue. An hourly source is not late until its next hour has ended."""
        return self._is_older(self.data_until, self.stale_min + self.step_min - SLOT_MIN)

    @property
    def forecast_is_stale(self) -> bool:
        return self._is_older(self.forecast_at, self.stale_min)

    @property
    def demand_is_stale(self) -> bool:
        issue = self.demand
        return issue is not None and (
            issue.stale or self._is_older(issue.issued_at, issue.interval_min + self.stale_min)
        )

    @property
    def is_demand_only(self) -> bool:
        """Whether the store has O-D forecasts but no road network."""
        return self.demand is not None and not self.regions

    @property
    def is_stale(self) -> bool:
        """Whether the system as a whole is behind.

        Where there are detectors, demand is ignored, since old demand may be stored only for study.
        """
        return self.demand_is_stale if self.is_demand_only else self.data_is_stale or self.forecast_is_stale

    def _is_older(self, time: datetime | None, minutes: float) -> bool:
        return time is None or self.now - time > timedelta(minutes=minutes)


def load_status(connection: Connection, now: datetime, stale_min: float) -> Status:
    last, newest = _last_cycle(connection), find_published_cycle(connection)
    scores = fetch_rows(
        connection,
        """SELECT method, horizon_min, sum(mae_kmh * points) / sum(points) FROM internal.scores
           WHERE date = (SELECT max(date) FROM internal.scores) GROUP BY 1, 2 ORDER BY 1, 2""",
    )
    counted = dict(fetch_rows(connection, "SELECT name, total FROM internal.counters"))
    timezone = fetch_scalar(connection, "SELECT timezone FROM internal.store")
    data_until = fetch_scalar(connection, "SELECT max(data_until) FROM internal.stored_days")
    is_paused_demo = (
        timezone == DEMO_TIMEZONE
        and data_until is not None
        and now - data_until > timedelta(days=1)
        and has_demo_detectors(row[0] for row in fetch_rows(connection, "SELECT detector_id FROM detectors"))
    )
    return Status(
        now=data_until if is_paused_demo else now,
        is_paused_demo=is_paused_demo,
        timezone=timezone,
        stale_min=max(stale_min, feeds_stale_min(connection)),
        data_until=data_until,
        step_min=fetch_scalar(connection, "SELECT min(step_min) FROM detectors WHERE kind <> 'gate'")
        or SLOT_MIN,
        forecast_at=newest.issued_at if newest else None,
        last_cycle=last,
        regions=_regions(connection, last.issued_at if last else None),
        jobs=[JobStatus(*row) for row in fetch_rows(connection, "SELECT * FROM internal.jobs ORDER BY job")],
        totals={name: counted.get(name, 0) for name in get_args(Counter)},
        mae_kmh={(method, horizon_min): mae for method, horizon_min, mae in scores},
        demand=find_published_od_cycle(connection),
        feeds=load_feeds(connection),
    )


def _last_cycle(connection: Connection) -> LastCycle | None:
    found = fetch_rows(
        connection,
        """SELECT issued_at, method, status, date_part('epoch', finished_at - started_at), stale,
                  ARRAY(SELECT section_id || ': ' || error FROM internal.cycle_sections s
                        WHERE s.issued_at = c.issued_at AND error IS NOT NULL ORDER BY section_id)
           FROM internal.cycles c WHERE NOT in_advance ORDER BY issued_at DESC LIMIT 1""",
    )
    return LastCycle(*found[0]) if found else None


def _regions(connection: Connection, issued_at: datetime | None) -> list[RegionStatus]:
    found = fetch_rows(
        connection,
        """WITH by_worker AS (
               SELECT region, max(region_workers) AS workers, count(error) AS failed,
                      count(*) FILTER (WHERE stale) AS stale, sum(seconds) AS seconds
               FROM internal.cycle_sections WHERE issued_at = :at GROUP BY region, worker),
           last AS (
               SELECT region, max(workers) AS workers, sum(failed)::integer AS failed,
                      sum(stale)::integer AS stale, max(seconds) AS seconds
               FROM by_worker GROUP BY region),
           held AS (
               SELECT region, count(*) AS sections, max(newest.data_until) AS data_until
               FROM sections s LEFT JOIN LATERAL (
                   SELECT data_until FROM internal.stored_days d
                   WHERE d.section_id = s.section_id AND data_until IS NOT NULL ORDER BY date DESC LIMIT 1
               ) newest ON true GROUP BY region)
           SELECT region, sections, data_until, workers, failed, stale, seconds
           FROM held LEFT JOIN last USING (region) ORDER BY region""",
        at=issued_at,
    )
    return [RegionStatus(*row) for row in found]
