"""The status in words."""

from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from storage.database.tables.status import Status

_ERRORS_SHOWN = 5


def status_lines(status: Status) -> Iterator[str]:
    def when(time: datetime | None, is_stale: bool = False) -> str:
        shown = "never" if time is None else f"{time.astimezone(ZoneInfo(status.timezone)):%Y-%m-%d %H:%M %Z}"
        return f"{shown}{ago(status.age_s(time), ', ')}{': STALE' if is_stale else ''}"

    if not status.is_of_demand_alone:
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


def ago(seconds: float | None, prefix: str = "") -> str:
    if seconds is None:
        return ""
    unit, size = ("days", 86_400) if seconds >= 172_800 else ("h", 3600) if seconds >= 7200 else ("min", 60)
    return f"{prefix}{seconds // size:,.0f} {unit} ago"
