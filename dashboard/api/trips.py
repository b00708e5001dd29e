"""The travel time between any two detectors."""

from datetime import datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query

from dashboard.api.replies import Issued, Reply
from dashboard.data_source import DatabaseView
from dashboard.request_parameters import CurrentView, IssuedAt, Text, parse_time_parameter
from sections.clock import SLOT_MIN
from sections.errors import InputError
from sections.outlook.trips import Outlook
from sections.routing import trip_planner
from sections.routing.travel_times import HORIZON_MIN, NetworkSpeeds
from storage.database.tables.outlook.reading import load_outlook, outlook_version
from storage.database.tables.published import (
    PublishedCycle,
    RangeSource,
    load_cycle_speeds,
    load_modelled_steps,
)

router = APIRouter(tags=["forecasts"])
_TIME_HELP = "ISO 8601, or a bare time such as 18:00. Up to seven days ahead."


class Trip(Reply):
    depart_at: datetime
    arrive_at: datetime
    minutes: float
    minutes_p10: float
    minutes_p90: float
    beyond_horizon: bool
    """Whether the trip ends after the last forecast step."""
    rests_on: trip_planner.TripBasis
    """`forecast`; `forecast_and_outlook` for a trip that runs on into the outlook; or `outlook` for one that leaves
    after the forecast ends. Without an outlook, the last step's speeds are used for the rest of a trip."""
    modelled: bool
    """Whether the trip may meet the modelled queue at a closure."""


class TravelTime(Issued):
    length_km: float
    carriageways: list[str]
    free_flow_minutes: float
    trip: Trip
    """The trip that was asked for; by default, the trip that leaves at the issue time."""
    best: Trip
    """The first departure within `within_min` whose travel time is within 2% of the quickest."""
    departures: list[Trip]
    """A trip for each five-minute departure time of the forecast's six hours."""
    range_from: RangeSource
    """`scenarios`, or `speed_ranges` if the cycle's scenarios are not kept. The ranges are then those of trips
    on which every detector is at its p10, or at its p90, which are usually wider."""


@router.get("/travel-time", response_model=TravelTime)
def travel_time(
    moment: CurrentView,
    issued_at: IssuedAt,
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
    """Return travel times along the shortest path between two detectors, by default from the newest cycle."""
    if depart_at is not None and arrive_at is not None:
        raise InputError("Give depart_at or arrive_at, not both.")
    issue, zone = moment.issue(issued_at), ZoneInfo(moment.store.timezone)
    network = moment.network
    path = network.road_map.path(
        moment.detector(from_detector).detector_id, moment.detector(to_detector).detector_id
    )
    # Two entries, so that a reader of older cycles does not keep evicting the newest.
    speeds, range_from, outlook = moment.source.cached(
        "newest speeds" if issued_at is None else "chosen speeds",
        (issue, network.version, outlook_version(moment.connection)),
        lambda: _load_speeds(moment, issue),
    )
    modelled = load_modelled_steps(moment.connection, issue, network.keys[path.detectors])
    planner = trip_planner.TripPlanner(
        network.detectors, path, moment.clock.time(issue.slot), speeds, outlook, modelled
    )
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
        "range_from": range_from,
    }


def _load_speeds(
    moment: DatabaseView, issue: PublishedCycle
) -> tuple[NetworkSpeeds, RangeSource, Outlook | None]:
    """Return a cycle's speeds continued with the outlook, what their ranges come from, and that outlook."""
    speeds, range_from = load_cycle_speeds(moment.connection, moment.network, issue)
    outlook = load_outlook(moment.connection, moment.network, moment.clock, issue.slot)
    return speeds.continued(outlook, issue.slot), range_from, outlook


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
        rests_on=trip.rests_on,
        modelled=trip.modelled,
    )
