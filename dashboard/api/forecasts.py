"""A cycle's speeds, bottlenecks and matched dates."""

from datetime import date, datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query

from dashboard.api.network import DetectorsOnRoad
from dashboard.api.replies import Issued, Paged, Reply
from dashboard.charts import json_numbers
from dashboard.request_parameters import CurrentView, Page, RequestedIssue, Text, paging
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.routing.travel_times import HORIZON_MIN
from storage.database.tables.published import load_bottlenecks, load_matches, load_section_notes, load_speeds

router = APIRouter(tags=["forecasts"])


class Forecast(Reply):
    """One detector's speeds. Each list has one value for each of `target_times`."""

    detector_id: str
    speed_kmh: list[float]
    speed_p10_kmh: list[float]
    speed_p90_kmh: list[float]


class Forecasts(Issued, Paged):
    target_times: list[datetime]
    """The start of each five-minute interval."""
    horizons_min: list[int]
    forecasts: list[Forecast]
    without_forecast: list[str]
    """The detectors on this page that have no forecast."""


class Bottleneck(Reply):
    detector_id: str
    """The detector at the head of the queue."""
    road: str
    direction: str
    position_km: float
    name: str | None
    starts_at: datetime
    ends_at: datetime
    queue_km: float
    """The queue's greatest length."""
    delay_min: float
    """The greatest delay, compared with free flow."""
    probability: float


class Bottlenecks(Issued, Paged):
    bottlenecks: list[Bottleneck]


class Match(Reply):
    rank: int
    matched_date: date
    day_type: str | None
    weather: str | None
    distance: float | None
    weight: float


class Matches(Issued):
    section_id: str
    """The detector's local section."""
    matches: list[Match]
    notes: list[str]
    """Why the detector's global section was rematched, was filled from its profile, or failed."""


@router.get("/forecasts", response_model=Forecasts)
def forecasts(
    moment: CurrentView,
    issue: RequestedIssue,
    on_road: DetectorsOnRoad,
    page: Annotated[Page, paging(100, 1000)],
    detector_id: Annotated[
        list[Text] | None, Query(max_length=200, description="Repeat it for several.")
    ] = None,
    horizon_min: Annotated[
        int | None, Query(ge=SLOT_MIN, le=HORIZON_MIN, multiple_of=SLOT_MIN, description="Only that step.")
    ] = None,
) -> dict[str, Any]:
    """Return the forecast speeds and their ranges for each loop and probe, sorted by identifier."""
    network = moment.network
    named = {moment.detector(each).detector_id for each in detector_id or ()}
    wanted = [i for i in on_road if network.detectors[i].kind != "gate"]
    wanted = [i for i in wanted if network.detectors[i].detector_id in named] if named else wanted
    steps = range(HORIZON_SLOTS) if horizon_min is None else range(horizon_min // SLOT_MIN)[-1:]
    ids = np.array([network.detectors[index].detector_id for index in page.select(wanted)], object)
    speeds = load_speeds(moment.connection, network, issue, page.select(wanted))[:, :, steps]
    known = ~np.isnan(speeds[0, :, 0])
    rows = zip(ids[known], *json_numbers(speeds[:, known], 2), strict=True)
    return {
        **vars(issue),
        **page.reply_fields(wanted),
        "target_times": moment.times(issue, steps),
        "horizons_min": [SLOT_MIN * (step + 1) for step in steps],
        "forecasts": [dict(zip(Forecast.model_fields, row, strict=True)) for row in rows],
        "without_forecast": ids[~known].tolist(),
    }


@router.get("/bottlenecks", response_model=Bottlenecks)
def bottlenecks(
    moment: CurrentView,
    issue: RequestedIssue,
    on_road: DetectorsOnRoad,
    page: Annotated[Page, paging(1000, 10_000)],
    min_probability: Annotated[float, Query(ge=0, le=1)] = 0,
) -> dict[str, Any]:
    """Return the queues forecast for the next six hours, the earliest first."""
    ids = {moment.network.detectors[index].detector_id for index in on_road}
    found = [
        each
        for each in load_bottlenecks(moment.connection, issue)
        if each["detector_id"] in ids and each["probability"] >= min_probability
    ]
    return vars(issue) | page.reply_fields(found) | {"bottlenecks": page.select(found)}


@router.get("/matches", response_model=Matches)
def matches(moment: CurrentView, issue: RequestedIssue, detector_id: Text) -> dict[str, Any]:
    """Return the past dates that a detector's forecast came from, the closest match first."""
    detector, network = moment.detector(detector_id), moment.network
    section_id, today = str(detector.global_section), int(moment.clock.day(issue.slot))
    before_cuts = section_id in network.sections_revised_after(today)
    local_section = str(network.planned_sections[detector_id] if before_cuts else detector.local_section)
    return vars(issue) | {
        "section_id": local_section,
        "matches": load_matches(moment.connection, issue, local_section, section_id),
        "notes": load_section_notes(moment.connection, issue, section_id),
    }
