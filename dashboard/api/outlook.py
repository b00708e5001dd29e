"""The seven-day outlook of speeds and travel times."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter

from dashboard.api.network import RequestedDetectors, RequestedRoutes
from dashboard.api.replies import Paged, Reply, series_rows
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.request_parameters import CurrentView, Page, RequestedSlots, paging
from storage.database.tables.published import (
    NO_OUTLOOK,
    VIEWS,
    OutlookKind,
    has_outlook,
    load_outlook_slots,
    load_outlook_tables,
)

router = APIRouter(tags=["forecasts"])


class DetectorOutlook(Reply):
    """One detector's speeds. Each list has one value for each of `target_times`."""

    detector_id: str
    speed_kmh: list[float | None]
    speed_p10_kmh: list[float | None]
    speed_p90_kmh: list[float | None]


class SpeedOutlook(Paged):
    target_times: list[datetime]
    """The start of each interval."""
    outlook: list[DetectorOutlook]
    without_outlook: list[str]
    """The detectors on this page that have no outlook on these dates."""


class RouteOutlook(Reply):
    """One route's travel times. Each list has one value for each of `departure_times`."""

    route_id: str
    minutes: list[float | None]
    minutes_p10: list[float | None]
    minutes_p90: list[float | None]


class TravelTimeOutlook(Paged):
    departure_times: list[datetime]
    outlook: list[RouteOutlook]
    without_outlook: list[str]
    """The routes on this page that have no outlook on these dates."""


@router.get("/speed-outlook", response_model=SpeedOutlook)
def speed_outlook(
    moment: CurrentView,
    wanted: RequestedDetectors,
    span: RequestedSlots,
    page: Annotated[Page, paging(10, 100)],
) -> dict[str, Any]:
    """Return the speeds of the next seven days and their ranges for each loop and probe, sorted by identifier."""
    ids = [moment.network.detectors[index].detector_id for index in page.select(wanted)]
    return page.reply_fields(wanted) | _outlook_fields(moment, "speed-outlook", ids, span, "target_times")


@router.get("/travel-time-outlook", response_model=TravelTimeOutlook)
def travel_time_outlook(
    moment: CurrentView,
    span: RequestedSlots,
    page: Annotated[Page, paging(10, 100)],
    wanted: RequestedRoutes,
) -> dict[str, Any]:
    """Return the travel times of the next seven days and their ranges for each route, sorted by identifier."""
    fields = _outlook_fields(moment, "travel-time-outlook", page.select(wanted), span, "departure_times")
    return page.reply_fields(wanted) | fields


def _outlook_fields(
    moment: DatabaseView, kind: OutlookKind, ids: Sequence[str], span: range, times_field: str
) -> dict[str, Any]:
    """Return a reply's times, its `outlook` and its `without_outlook`."""
    if not has_outlook(moment.connection):
        raise NotFoundError(NO_OUTLOOK)
    view, slots = VIEWS[kind], load_outlook_slots(moment.connection, kind, moment.clock, ids, span)
    values = {name: np.full((len(slots), len(ids)), np.nan) for name in view.units}
    for table in load_outlook_tables(moment.connection, kind, moment.clock, ids, span):
        view.fill_arrays(values, table, slots, ids)
    rows, lacking = series_rows(view.key, ids, values)
    return {
        times_field: [moment.clock.time(slot) for slot in slots],
        "outlook": rows,
        "without_outlook": lacking,
    }
