"""The travel time between any two detectors."""

from datetime import datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query

from dashboard.api.replies import Issued, Reply
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.request_parameters import CurrentView, Text, parse_time_parameter
from sections.clock import SLOT_MIN
from sections.errors import InputError
from sections.routing import trip_planner
from sections.routing.travel_times import HORIZON_MIN
from storage.database.tables.published import PublishedCycle, load_newest_speeds

router = APIRouter(tags=["forecasts"])
_TIME_HELP = "ISO 8601, or a bare time such as 18:00."


class Trip(Reply):
    depart_at: datetime
    arrive_at: datetime
    minutes: float
    minutes_p10: float
    minutes_p90: float
    beyond_horizon: bool
    """Whether the trip ends after the last forecast step. That step's speeds are used for the rest of the trip."""


class TravelTime(Issued):
    length_km: float
    carriageways: list[str]
    free_flow_minutes: float
    trip: Trip
    """The trip that was asked for; by default, the trip that leaves at the issue time."""
    best: Trip
    """The first departure within `within_min` whose travel time is within 2% of the quickest."""
    departures: list[Trip]
    """A trip for each five-minute departure time."""


@router.get("/travel-time", response_model=TravelTime)
def travel_time(
    moment: CurrentView,
    from_detector: Text,
    to_detector: Text,
    depart_at: Annotated[Text | None, Query(description=_TIME_HELP)] = None,
    arrive_at: Annotated[
        Text | None, Query(description=f"{_TIME_HELP} Gives the last trip that is in time.")
    ] = None,
    within_min: Annotated[
        int, Query(ge=0, le=HORIZON_MIN, description="How long `best` may wait.")
    ] = HORIZON_MIN,
) -> dict[str, Any]:
    """Return travel times along the shortest path between two detectors, from the newest cycle."""
    if depart_at is not None and arrive_at is not None:
        raise InputError("Give depart_at or arrive_at, not both.")
    issue, zone = moment.issue(), ZoneInfo(moment.store.timezone)
    planner = _planner(moment, issue, from_detector, to_detector)
    departures = planner.every_five_minutes()
    trip = departures[0]
    if depart_at is not None:
        trip = planner.leaving(parse_time_parameter(moment, depart_at, "depart_at", issue.issued_at))
    if arrive_at is not None:
        trip = planner.arriving(parse_time_parameter(moment, arrive_at, "arrive_at", issue.issued_at))
    return vars(issue) | {
        "length_km": round(planner.length_km, 3),
        "carriageways": planner.carriageways,
        "free_flow_minutes": round(trip.free_flow_minutes, 3),
        "trip": _trip_reply(trip, zone),
        "best": _trip_reply(trip_planner.best_trip(departures[: within_min // SLOT_MIN + 1]), zone),
        "departures": [_trip_reply(each, zone) for each in departures],
    }


def _planner(
    moment: DatabaseView, issue: PublishedCycle, origin: str, destination: str
) -> trip_planner.TripPlanner:
    network = moment.network
    path = network.road_map.path(
        moment.detector(origin).detector_id, moment.detector(destination).detector_id
    )
    version = issue, network.version
    newest = moment.source.cached(
        "scenarios", version, lambda: load_newest_speeds(moment.connection, network)
    )
    if newest is None:
        raise NotFoundError("The newest forecast cannot be driven. Make another with `roadcast cycle`.")
    return trip_planner.TripPlanner(network.detectors, path, moment.clock.time(issue.slot), newest[1])


def _trip_reply(trip: trip_planner.Trip, zone: ZoneInfo) -> Trip:
    def to_the_second(time: datetime) -> datetime:
        return (time + timedelta(seconds=0.5)).replace(microsecond=0).astimezone(zone)

    return Trip(
        depart_at=to_the_second(trip.depart_at),
        arrive_at=to_the_second(trip.arrive_at),
        minutes=round(trip.minutes, 3),
        minutes_p10=round(trip.minutes_p10, 3),
        minutes_p90=round(trip.minutes_p90, 3),
        beyond_horizon=trip.beyond_horizon,
    )
