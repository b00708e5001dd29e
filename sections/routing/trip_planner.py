"""Trips between any two detectors, through one cycle's speeds and then through the outlook."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Literal

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOT_MIN, slot_of
from sections.errors import InputError
from sections.network.elements import Detector
from sections.outlook.trips import Outlook
from sections.routing.road_map import Path
from sections.routing.travel_times import DEPARTURES_MIN, HORIZON_MIN, NetworkSpeeds

TripBasis = Literal["forecast", "forecast_and_outlook", "outlook"]
"""The speeds that a trip is driven through: the cycle's, those and then the outlook's, or the outlook's alone."""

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
    """Whether the trip ends after the forecast does. Without an outlook, its last part assumes the last speeds."""
    rests_on: TripBasis
    modelled: bool = False
    """Whether the trip may meet the modelled queue at a closure."""

    @property
    def arrive_at(self) -> datetime:
        return self.depart_at + self.minutes * _MINUTE


def best_trip(trips: Sequence[Trip]) -> Trip:
    """Return the first trip that is almost as quick as the quickest: nobody waits hours to save seconds."""
    quickest = min(trip.minutes for trip in trips)
    good_enough = quickest + max(_TOLERANCE_SHARE * quickest, _TOLERANCE_MIN)
    return next(trip for trip in trips if trip.minutes <= good_enough)


class TripPlanner:
    """Plans trips along one path. The trips' times are in UTC, and messages use the zone of `issued_at`.

    A trip that leaves within the cycle's horizon is driven through `speeds`, which must have been `continued`
    with the outlook if there is one. A later trip is driven through the outlook alone.
    """

    def __init__(
        self,
        detectors: Sequence[Detector],
        path: Path,
        issued_at: datetime,
        speeds: NetworkSpeeds,
        outlook: Outlook | None = None,
        modelled_steps: range = range(0),
    ) -> None:
        self._modelled_min = modelled_steps.start * SLOT_MIN, modelled_steps.stop * SLOT_MIN
        self._path, self._speeds, self._zone = path, speeds, issued_at.tzinfo
        self.issued_at, self._issue_slot = issued_at.astimezone(UTC), slot_of(issued_at)
        self.length_km = float(path.length_km.sum())
        passed = groupby(detectors[index].carriageway for index in path.detectors)
        self.carriageways = [" ".join(carriageway) for carriageway, _ in passed]
        if len(lacking := speeds.detectors_without_forecast(path)):
            raise InputError(
                f"Detector {detectors[lacking[0]].detector_id}, which is on the way, has no forecast "
                "in this cycle. The view cycle_sections says why."
            )
        self.outlook = outlook
        """None unless it covers the whole path."""
        self._why_no_outlook = (
            "A later trip needs an outlook, and none is stored for this cycle's date. "
            f"`roadcast daily --at {issued_at:%Y-%m-%d}` makes one, if an earlier date has readings."
        )
        if outlook is not None and len(lacking := outlook.detectors_without_outlook(path)):
            self.outlook = None
            self._why_no_outlook = (
                f"A later trip needs the outlook, which has no speeds for {detectors[lacking[0]].detector_id}. "
                "`roadcast daily` adds them once that detector has readings on an earlier date."
            )

    def leaving(self, depart_at: datetime) -> Trip:
        """Return the trip that departs at this time."""
        return self._trip((depart_at - self.issued_at) / _MINUTE, "The departure is at")

    def arriving(self, arrive_at: datetime) -> Trip:
        """Return the last trip that arrives by this time."""
        arrive_min = (arrive_at - self.issued_at) / _MINUTE
        depart_min = self._speeds.latest_departure(self._path, arrive_min)
        if self.outlook is not None and arrive_min > HORIZON_MIN:
            later_min = self.outlook.latest_departure(self._path, self._issue_slot, arrive_min)
            # At the horizon the two may disagree, and the cycle's last minute is then the last that is in time.
            depart_min = later_min if later_min >= HORIZON_MIN else min(depart_min, HORIZON_MIN - 1)
        return self._trip(depart_min, "To arrive by then one must leave at about")

    def every_five_minutes(self) -> list[Trip]:
        """Return a trip for each departure over the forecast's horizon."""
        return self._trips(DEPARTURES_MIN)

    def _trip(self, depart_min: float, prefix: str) -> Trip:
        """Return one trip.

        If its departure is outside the forecast and the outlook, raise an error that starts with `prefix`.
        """
        if 0 <= depart_min < HORIZON_MIN:
            return self._trips(np.array([depart_min]))[0]
        stop_min, cure = HORIZON_MIN, "Choose a time within it, or another cycle."
        if self.outlook is not None:
            stop_min = (self.outlook.stop_slot(self._issue_slot) - self._issue_slot) * SLOT_MIN
            if 0 <= depart_min < stop_min:
                return self._outlook_trip(self.outlook, depart_min)
        elif depart_min > 0:
            cure = self._why_no_outlook
        depart, first, last = (
            f"{(self.issued_at + minutes * _MINUTE).astimezone(self._zone):%Y-%m-%d %H:%M}"
            for minutes in (depart_min, 0, stop_min)
        )
        subject = "the forecast" if self.outlook is None else "the forecast with its outlook"
        raise InputError(f"{prefix} {depart}, but {subject} is for {first} to {last}. {cure}")

    def _trips(self, departures_min: Floats) -> list[Trip]:
        times = self._speeds.travel_times([self._path], departures_min)
        rows = np.column_stack([departures_min, times.minutes[0], times.p10[0], times.p90[0]]).tolist()
        free_flow = times.free_flow_minutes.item()
        past_horizon: TripBasis = "forecast" if self.outlook is None else "forecast_and_outlook"
        return [
            Trip(
                self.issued_at + depart * _MINUTE,
                minutes,
                p10,
                p90,
                free_flow,
                depart + minutes > HORIZON_MIN,
                past_horizon if depart + minutes > HORIZON_MIN else "forecast",
                modelled=depart < self._modelled_min[1] and depart + minutes > self._modelled_min[0],
            )
            for depart, minutes, p10, p90 in rows
        ]

    def _outlook_trip(self, outlook: Outlook, depart_min: float) -> Trip:
        times = outlook.travel_times(self._path, self._issue_slot, np.array([depart_min]))
        return Trip(
            self.issued_at + depart_min * _MINUTE,
            times.minutes.item(),
            times.p10.item(),
            times.p90.item(),
            self._speeds.travel_times([self._path], np.zeros(1)).free_flow_minutes.item(),
            beyond_horizon=True,
            rests_on="outlook",
        )
