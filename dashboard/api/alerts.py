"""The alerts of unusual queues, and the closures."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query

from dashboard.api.network import DetectorsOnRoad
from dashboard.api.replies import Paged, Reply
from dashboard.request_parameters import CurrentView, Page, RequestedSlots, paging
from storage.database.tables.live.listings import ALERTS, CLOSURES

router = APIRouter(tags=["alerts"])
_Page = Annotated[Page, paging(1000, 10_000)]


class TrafficAlert(Reply):
    alert_id: int
    detector_id: str
    """The detector that was last at the head of the queue."""
    raised_at: datetime
    cleared_at: datetime | None
    extra_delay_min: float
    """The delay beyond the usual, at its worst so far."""
    cause: str | None
    latest_extra_delay_min: float
    queue_km: float
    expected_end_at: datetime | None
    joined_alert_id: int | None
    """The older alert whose queue this one ran into."""


class TrafficAlerts(Paged):
    traffic_alerts: list[TrafficAlert]


class Closure(Reply):
    closure_id: str
    starts_at: datetime
    ends_at: datetime | None
    road: str
    direction: str
    position_km: float
    lanes_closed: str | None
    """A number, or "all"."""
    announced_at: datetime | None
    description: str | None
    end_position_km: float | None


class Closures(Paged):
    closures: list[Closure]


@router.get("/traffic-alerts", response_model=TrafficAlerts)
def traffic_alerts(
    moment: CurrentView,
    on_road: DetectorsOnRoad,
    slots: RequestedSlots,
    page: _Page,
    only_open: Annotated[bool, Query(alias="open", description="Only those that have not cleared.")] = False,
) -> dict[str, Any]:
    """Return the alerts of unusual queues, the newest first."""
    ids = {moment.network.detectors[index].detector_id for index in on_road}
    found = [
        row
        for row in ALERTS.rows(moment.connection, moment.clock, slots)
        if row["detector_id"] in ids and not (only_open and row["cleared_at"])
    ]
    return page.reply_fields(found) | {"traffic_alerts": page.select(found)}


@router.get("/closures", response_model=Closures)
def closures(
    moment: CurrentView, on_road: DetectorsOnRoad, slots: RequestedSlots, page: _Page
) -> dict[str, Any]:
    """Return the lane closures, the latest start first."""
    ways = {moment.network.detectors[index].carriageway for index in on_road}
    rows = CLOSURES.rows(moment.connection, moment.clock, slots)
    found = [row for row in rows if (row["road"], row["direction"]) in ways]
    return page.reply_fields(found) | {"closures": page.select(found)}
