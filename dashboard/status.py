"""The status for programs: the same from the API and from `roadcast status --json`."""

from datetime import datetime
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict

from storage.database.tables.status import JobStatus, LastCycle, RegionStatus, Status


class StatusReply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    now: datetime
    timezone: str
    stale: bool
    """The readings or the forecast are; in a store of demand alone, the O-D forecast is."""
    data_until: datetime | None
    data_stale: bool
    forecast_issued_at: datetime | None
    """Of the newest cycle that did not fail."""
    forecast_stale: bool
    demand_forecast_issued_at: datetime | None
    demand_forecast_stale: bool
    """There is an O-D forecast, and it is overdue or its input was."""
    last_cycle: LastCycle | None
    regions: list[RegionStatus]
    jobs: list[JobStatus]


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
    )
