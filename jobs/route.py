"""`route`: the travel time between any two detectors, from the newest cycle."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from jobs.workspace import Workspace
from sections.errors import InputError
from sections.forecast import Courses
from sections.travel import HORIZON_MIN, NetworkSpeeds
from storage.tables.cycles import load_newest_courses
from storage.tables.models import travel_stretch_of_cycle
from storage.tables.network import StoredNetwork

_MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Trip:
    depart_at: datetime
    minutes: float
    minutes_p10: float
    minutes_p90: float
    free_flow_minutes: float
    beyond_horizon: bool

    @property
    def arrive_at(self) -> datetime:
        return self.depart_at + self.minutes * _MINUTE


class Planner:
    """Trips along the shortest way between two detectors."""

    def __init__(self, workspace: Workspace, origin: str, destination: str) -> None:
        network, self._zone = workspace.require_network(), ZoneInfo(workspace.store.timezone)
        self._path = network.road_map.path(origin, destination)
        self.issued_at, self._speeds = _newest_speeds(workspace, network)
        self.length_km = float(self._path.length_km.sum())
        passed = groupby(network.detectors[index].carriageway for index in self._path.detectors)
        self.carriageways = [" ".join(carriageway) for carriageway, _ in passed]
        if len(lacking := self._speeds.lacking(self._path)):
            raise InputError(
                f"Detector {network.detectors[lacking[0]].detector_id}, which is on the way, has no forecast "
                "in the newest cycle. The view cycle_sections says why."
            )

    def leaving(self, depart_at: datetime) -> Trip:
        return self._trip((depart_at - self.issued_at) / _MINUTE, "The departure is at")

    def arriving(self, arrive_at: datetime) -> Trip:
        """The last trip that is there in time."""
        depart_min = self._speeds.latest_departure(self._path, (arrive_at - self.issued_at) / _MINUTE)
        return self._trip(depart_min, "To arrive by then one must leave at about")

    def _trip(self, depart_min: float, wish: str) -> Trip:
        if not 0 <= depart_min < HORIZON_MIN:
            depart, first, last = (
                f"{(self.issued_at + minutes * _MINUTE).astimezone(self._zone):%Y-%m-%d %H:%M}"
                for minutes in (depart_min, 0, HORIZON_MIN)
            )
            raise InputError(
                f"{wish} {depart}, but the newest forecast is for {first} to {last}. "
                "Choose a time within it, or run a new cycle."
            )
        times = self._speeds.travel_times([self._path], np.array([depart_min]))
        return Trip(
            depart_at=self.issued_at + depart_min * _MINUTE,
            minutes=times.minutes.item(),
            minutes_p10=times.p10.item(),
            minutes_p90=times.p90.item(),
            free_flow_minutes=times.free_flow_minutes.item(),
            beyond_horizon=depart_min + times.minutes.item() > HORIZON_MIN,
        )


def _newest_speeds(workspace: Workspace, network: StoredNetwork) -> tuple[datetime, NetworkSpeeds]:
    with workspace.database.snapshot() as connection:
        newest = load_newest_courses(connection)
        stretch = None if newest is None else travel_stretch_of_cycle(connection, newest[0])
    if newest is None:
        raise InputError("There is no forecast yet. Make one with `roadcast cycle`.")
    index = {network.detector_keys[d.detector_id]: i for i, d in enumerate(network.detectors)}
    parts = []
    for keys, courses in newest[1]:
        indices = np.array([index.get(key, -1) for key in keys.tolist()])
        in_service = indices >= 0
        parts.append(
            (indices[in_service], Courses(courses.speeds[:, in_service], courses.free_flow[in_service]))
        )
    return newest[0].astimezone(UTC), NetworkSpeeds(network.road_map, parts, stretch)
