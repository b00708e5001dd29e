"""What was measured: the rows of the SQL views of the same names."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query

from dashboard.api.network import RequestedDetectors, RequestedRoutes
from dashboard.api.replies import Paged, Reply
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.request_parameters import CurrentView, Page, RequestedIssue, RequestedSlots, Text, paging
from sections.clock import SLOTS_PER_DAY
from sections.errors import InputError
from storage.database.tables.measured import views

router = APIRouter(tags=["measurements"])
_Page = Annotated[Page, paging(1000, 10_000)]
_MAX_ROUTE_DAYS = 3_000
"""How many routes times dates one request may select."""
_MAX_READING_DETECTORS = 10


class Reading(Reply):
    time: datetime
    """The start of the interval."""
    detector_id: str
    step_min: int
    speed_kmh: float | None
    flow: int | None
    occupancy_pct: float | None
    inflow: int | None
    outflow: int | None
    masked: bool
    """Whether one of the values was found faulty."""


class Readings(Paged):
    readings: list[Reading]


class SpeedForecastError(Reply):
    issued_at: datetime
    detector_id: str
    target_time: datetime
    horizon_min: int
    speed_kmh: float
    measured_kmh: float
    error_kmh: float
    """The forecast minus the measurement."""


class SpeedForecastErrors(Paged):
    speed_forecast_errors: list[SpeedForecastError]


class MeasuredTravelTime(Reply):
    route_id: str
    depart_at: datetime
    minutes: float


class MeasuredTravelTimes(Paged):
    measured_travel_times: list[MeasuredTravelTime]


class MeasuredBottleneck(Reply):
    date: date
    detector_id: str
    starts_at: datetime
    ends_at: datetime
    queue_km: float
    delay_min: float
    delay_vehicle_hours: float | None
    mean_delay_min: float


class MeasuredBottlenecks(Paged):
    measured_bottlenecks: list[MeasuredBottleneck]


class PeriodReliability(Reply):
    route_id: str
    month: date
    period: str
    departures: int
    mean_minutes: float
    p50_minutes: float
    p80_minutes: float
    p95_minutes: float
    travel_time_index: float | None
    planning_time_index: float | None
    buffer_index: float
    """In percent."""
    lottr: float
    free_flow_minutes: float | None


class RouteReliability(Paged):
    route_reliability: list[PeriodReliability]


def _requested_ids(moment: CurrentView, indices: RequestedDetectors) -> list[str]:
    return [moment.network.detectors[index].detector_id for index in indices]


_DetectorIds = Annotated[list[str], Depends(_requested_ids)]


@router.get("/readings", response_model=Readings)
def readings(
    moment: CurrentView,
    detector_id: Annotated[
        list[Text], Query(max_length=_MAX_READING_DETECTORS, description="Repeat it for several.")
    ],
    slots: RequestedSlots,
    page: _Page,
) -> dict[str, Any]:
    """Return some detectors' readings of the last `keep_sql_readings_days`."""
    for name in detector_id:
        if name not in moment.network.detector_keys:
            raise NotFoundError(f'There is no detector "{name}".')
    return _reply(moment, views.READINGS, slots, detector_id, page)


@router.get("/speed-forecast-errors", response_model=SpeedForecastErrors)
def speed_forecast_errors(
    moment: CurrentView, issue: RequestedIssue, ids: _DetectorIds, page: _Page
) -> dict[str, Any]:
    """Return one cycle's speeds beside those that were then measured."""
    return _reply(moment, views.ERRORS, range(issue.slot, issue.slot + 1), ids, page)


@router.get("/measured-travel-times", response_model=MeasuredTravelTimes)
def measured_travel_times(
    moment: CurrentView, ids: RequestedRoutes, slots: RequestedSlots, page: _Page
) -> dict[str, Any]:
    """Return how long the routes took, for a departure every five minutes."""
    if len(ids) > 1 and len(ids) * (len(slots) // SLOTS_PER_DAY) > _MAX_ROUTE_DAYS:
        raise InputError(
            f"Give one route_id, or from and to for at most {_MAX_ROUTE_DAYS} routes times dates."
        )
    return _reply(moment, views.TRAVEL_TIMES, slots, ids, page)


@router.get("/measured-bottlenecks", response_model=MeasuredBottlenecks)
def measured_bottlenecks(
    moment: CurrentView, ids: _DetectorIds, slots: RequestedSlots, page: _Page
) -> dict[str, Any]:
    """Return the queues that occurred, by the detector at their head."""
    return _reply(moment, views.BOTTLENECKS, slots, ids, page)


@router.get("/route-reliability", response_model=RouteReliability)
def route_reliability(
    moment: CurrentView, ids: RequestedRoutes, slots: RequestedSlots, page: _Page
) -> dict[str, Any]:
    """Return each route's reliability by month and period, computed like the FHWA's measures."""
    return _reply(moment, views.RELIABILITY, slots, ids, page)


def _reply(
    moment: DatabaseView, view: views.MeasuredView, slots: range, ids: Sequence[str], page: Page
) -> dict[str, Any]:
    selection = views.Selection(view, moment.clock, slots, ids)
    rows = selection.rows(moment.connection, page.limit, page.offset)
    return page.reply_fields(range(selection.count(moment.connection))) | {view.name: rows}
