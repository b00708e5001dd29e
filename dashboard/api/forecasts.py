"""A cycle's speeds, flows, bottlenecks and matched dates."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query

from dashboard.api.network import DetectorsOnRoad, RequestedDetectors
from dashboard.api.replies import Issued, Paged, Reply, series_rows
from dashboard.data_source import DatabaseView
from dashboard.request_parameters import CurrentView, Page, RequestedIssue, Text, paging
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.routing.travel_times import HORIZON_MIN
from storage.database.tables.published import (
    CycleKind,
    PublishedCycle,
    load_bottlenecks,
    load_forecast_arrays,
    load_matches,
    load_section_notes,
)

router = APIRouter(tags=["forecasts"])


class Forecast(Reply):
    """One detector's speeds. Each list has one value for each of `target_times`."""

    detector_id: str
    speed_kmh: list[float]
    speed_p10_kmh: list[float]
    speed_p90_kmh: list[float]
    congestion_probability: list[float | None]
    """The probability that the speed is below 60 km/h. The values are null if the method gives none."""
    usual_speed_kmh: list[float | None]
    modelled: list[bool]
    """Whether the speed comes from the model of the queue at a closure."""


class FlowForecast(Reply):
    """One detector's vehicles in five minutes. Each list has one value for each of `target_times`."""

    detector_id: str
    flow: list[float | None]
    flow_p10: list[float | None]
    flow_p90: list[float | None]


class Steps(Issued, Paged):
    target_times: list[datetime]
    """The start of each five-minute interval."""
    horizons_min: list[int]


class Forecasts(Steps):
    forecasts: list[Forecast]
    without_forecast: list[str]
    """The detectors on this page that have no forecast."""


class FlowForecasts(Steps):
    forecasts: list[FlowForecast]
    without_forecast: list[str]
    """The detectors on this page that have no forecast flow: they do not count, or the method gives none."""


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
    usual_delay_min: float | None
    unusual: bool
    modelled: bool
    """Whether the queue comes from the model of a closure."""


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


async def _requested_steps(
    horizon_min: Annotated[
        int | None, Query(ge=SLOT_MIN, le=HORIZON_MIN, multiple_of=SLOT_MIN, description="Only that step.")
    ] = None,
) -> range:
    return range(HORIZON_SLOTS) if horizon_min is None else range(horizon_min // SLOT_MIN)[-1:]


_RequestedSteps = Annotated[range, Depends(_requested_steps)]


@router.get("/forecasts", response_model=Forecasts)
def forecasts(
    moment: CurrentView,
    issue: RequestedIssue,
    wanted: RequestedDetectors,
    steps: _RequestedSteps,
    page: Annotated[Page, paging(100, 1000)],
) -> dict[str, Any]:
    """Return the speeds, their ranges, the probability of congestion and the usual speeds, by detector."""
    return page.reply_fields(wanted) | _step_fields(moment, issue, "speeds", steps, page.select(wanted))


@router.get("/flow-forecasts", response_model=FlowForecasts)
def flow_forecasts(
    moment: CurrentView,
    issue: RequestedIssue,
    wanted: RequestedDetectors,
    steps: _RequestedSteps,
    page: Annotated[Page, paging(100, 1000)],
) -> dict[str, Any]:
    """Return the forecast flows and their ranges for each detector that counts vehicles, by identifier."""
    return page.reply_fields(wanted) | _step_fields(moment, issue, "flows", steps, page.select(wanted))


def _step_fields(
    moment: DatabaseView, issue: PublishedCycle, kind: CycleKind, steps: range, indices: Sequence[int]
) -> dict[str, Any]:
    """Return a reply's fields for some of a cycle's steps, and the detectors at `indices` in the network."""
    ids = [moment.network.detectors[index].detector_id for index in indices]
    values = load_forecast_arrays(moment.connection, kind, issue, moment.store.timezone, ids)
    rows, lacking = series_rows("detector_id", ids, {name: array[steps] for name, array in values.items()})
    return vars(issue) | {
        "target_times": moment.times(issue, steps),
        "horizons_min": [SLOT_MIN * (step + 1) for step in steps],
        "forecasts": rows,
        "without_forecast": lacking,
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
