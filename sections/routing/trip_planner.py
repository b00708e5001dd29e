"""Trips between any two detectors, through one cycle's speeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby

import numpy as np

from sections.arrays import Floats
from sections.errors import InputError
from sections.network.elements import Detector
from sections.routing.road_map import Path
from sections.routing.travel_times import DEPARTURES_MIN, HORIZON_MIN, NetworkSpeeds

_MINUTE = timedelta(minutes=1)
_TOLERANCE_SHARE, _TOLERANCE_MIN = 0.02, 0.25


@dataclass(frozen=True)
class Trip:
    """One departure and its forecast travel time."""

    depart_at: datetime
    minutes: float
    minutes_p10: float
    minutes_p90: float
    free_flow_minutes: float
    beyond_horizon: bool
    """Whether the trip ends after the forecast does, so that its last part assumes the last speeds."""

    @property
    def arrive_at(self) -> datetime:
        return self.depart_at + self.minutes * _MINUTE


def best_trip(trips: Sequence[Trip]) -> Trip:
    """Return the first trip that is almost as quick as the quickest: nobody waits hours to save seconds."""
    quickest = min(trip.minutes for trip in trips)
    good_enough = quickest + max(_TOLERANCE_SHARE * quickest, _TOLERANCE_MIN)
    return next(trip for trip in trips if trip.minutes <= good_enough)


class TripPlanner:
    """Plans trips along one path. The trips' times are in UTC, and messages use the zone of `issued_at`."""

    def __init__(
        self, detectors: Sequence[Detector], path: Path, issued_at: datetime, speeds: NetworkSpeeds
    ) -> None:
        self._path, self._speeds, self._zone = path, speeds, issued_at.tzinfo
        self.issued_at = issued_at.astimezone(UTC)
        self.length_km = float(path.length_km.sum())
        passed = groupby(detectors[index].carriageway for index in path.detectors)
        self.carriageways = [" ".join(carriageway) for carriageway, _ in passed]
        if len(lacking := speeds.detectors_without_forecast(path)):
            raise InputError(
                f"Detector {detectors[lacking[0]].detector_id}, which is on the way, has no forecast "
                "in this cycle. The view cycle_sections says why."
            )

    def leaving(self, depart_at: datetime) -> Trip:
        """Return the trip that departs at this time."""
        return self._trip((depart_at - self.issued_at) / _MINUTE, "The departure is at")

    def arriving(self, arrive_at: datetime) -> Trip:
        """Return the last trip that arrives by this time."""
        depart_min = self._speeds.latest_departure(self._path, (arrive_at - self.issued_at) / _MINUTE)
        return self._trip(depart_min, "To arrive by then one must leave at about")

    def every_five_minutes(self) -> list[Trip]:
        """Return a trip for each departure over the forecast's horizon."""
        return self._trips(DEPARTURES_MIN)

    def _trip(self, depart_min: float, prefix: str) -> Trip:
        """Return one trip.

        If its departure is outside the forecast, raise an error that starts with `prefix`.
        """
        if not 0 <= depart_min < HORIZON_MIN:
            depart, first, last = (
                f"{(self.issued_at + minutes * _MINUTE).astimezone(self._zone):%Y-%m-%d %H:%M}"
                for minutes in (depart_min, 0, HORIZON_MIN)
            )
            raise InputError(
                f"{prefix} {depart}, but the forecast is for {first} to {last}. "
                "Choose a time within it, or another cycle."
            )
        return self._trips(np.array([depart_min]))[0]

    def _trips(self, departures_min: Floats) -> list[Trip]:
        times = self._speeds.travel_times([self._path], departures_min)
        rows = np.column_stack([departures_min, times.minutes[0], times.p10[0], times.p90[0]]).tolist()
        free_flow = times.free_flow_minutes.item()
        return [
            Trip(
                self.issued_at + depart * _MINUTE,
                minutes,
                p10,
                p90,
                free_flow,
                depart + minutes > HORIZON_MIN,
            )
            for depart, minutes, p10, p90 in rows
        ]
