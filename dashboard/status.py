"""The status, as JSON for the API and `roadcast status --json`, and as lines of text for people."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict

from sections.clock import SLOT_MIN
from sections.wording import pluralise
from storage.database.tables.cycles import CLOCK_TOLERANCE
from storage.database.tables.live.feeds import FeedStatus
from storage.database.tables.status import JobStatus, LastCycle, RegionStatus, Status

_ERRORS_SHOWN = 5


class StatusReply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    now: datetime
    timezone: str
    stale: bool
    """Whether the readings or the forecast are stale. In a store with only demand, whether the O-D forecast is."""
    data_until: datetime | None
    data_stale: bool
    forecast_issued_at: datetime | None
    """The issue time of the newest cycle that did not fail and was not made in advance."""
    forecast_stale: bool
    demand_forecast_issued_at: datetime | None
    demand_forecast_stale: bool
    """Whether there is an O-D forecast that is overdue, or whose input was overdue."""
    last_cycle: LastCycle | None
    regions: list[RegionStatus]
    jobs: list[JobStatus]
    feeds: list[FeedStatus]


def status_reply(status: Status) -> StatusReply:
    return StatusReply(
        now=status.now.astimezone(ZoneInfo(status.timezone)).replace(microsecond=0),
        timezone=status.timezone,
        stale=status.is_stale,
        data_until=status.data_until,
        data_stale=status.data_is_stale,
        forecast_issued_at=status.forecast_at,
        forecast_stale=status.forecast_is_stale,
        demand_forecast_issued_at=status.demand.issued_at if status.demand else None,
        demand_forecast_stale=status.demand_is_stale,
        last_cycle=status.last_cycle,
        regions=list(status.regions),
        jobs=list(status.jobs),
        feeds=list(status.feeds),
    )


def status_lines(status: Status) -> Iterator[str]:
    """Yield the lines that `roadcast status` prints."""

    def when(time: datetime | None, is_stale: bool = False) -> str:
        shown = "never" if time is None else f"{time.astimezone(ZoneInfo(status.timezone)):%Y-%m-%d %H:%M %Z}"
        # Readings finer than five minutes are stored while their interval is still under way.
        is_future = time is not None and time > status.now + CLOCK_TOLERANCE + timedelta(minutes=SLOT_MIN)
        age = ", which is in the future" if is_future else format_age(status.age_s(time), ", ")
        return f"{shown}{age}{': STALE' if is_stale else ''}"

    if not status.is_demand_only:
        yield f"Readings until   {when(status.data_until, status.data_is_stale)}"
        yield f"Newest forecast  {when(status.forecast_at, status.forecast_is_stale)}"
    if status.demand is not None:
        yield f"O-D forecast     {when(status.demand.issued_at, status.demand_is_stale)}"
    if (last := status.last_cycle) is not None:
        stale = ", from stale readings" if last.stale else ""
        yield f"Last cycle       {last.status}, by {last.method}, in {last.seconds:.1f} s{stale}"
        yield from (f"  {error}" for error in last.errors[:_ERRORS_SHOWN])
        if len(last.errors) > _ERRORS_SHOWN:
            yield f"  ... and {len(last.errors) - _ERRORS_SHOWN} more, in the view cycle_sections"
    for job in status.jobs:
        if job.error is not None:
            yield f"{job.job} is failing (last success: {when(job.succeeded_at)}): {job.error}"
    for feed in status.feeds:
        if feed.error is None:
            left = f"; {pluralise(feed.history_days_left, 'day')} of history to go" * bool(
                feed.history_days_left
            )
            yield f"Feed {feed.name} last answered {when(feed.last_success_at)}{left}"
        else:
            yield f"Feed {feed.name} is failing (last success: {when(feed.last_success_at)}): {feed.error}"


def format_age(seconds: float | None, prefix: str = "") -> str:
    """Format an age, such as "5 min ago", after `prefix`. None gives an empty string."""
    if seconds is None:
        return ""
    unit, size = ("days", 86_400) if seconds >= 172_800 else ("h", 3600) if seconds >= 7200 else ("min", 60)
    return f"{prefix}{seconds // size:,.0f} {unit} ago"
