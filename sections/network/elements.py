"""The road network: detectors, junctions, routes, and the sections that they form."""

import re
from dataclasses import dataclass
from typing import Literal

Kind = Literal["loop", "probe", "gate"]
KM_PER_MILE = 1.609344
KM_PER_DEGREE = 111.2
COMPASS = re.compile(r"(n|s|e|w|north|south|east|west)[ /_-]?(b|bound)?\.?")


def normalise_direction(direction: str) -> str:
    """Return one spelling for all the spellings of a direction.

    >>> {normalise_direction(spelling) for spelling in ("N", "nb", "Northbound")}
    {'n'}
    """
    direction = direction.lower()
    return direction[0] if COMPASS.fullmatch(direction) else direction


@dataclass(frozen=True, slots=True)
class Detector:
    """A loop, a probe or a gate.

    A loop measures at a point. A probe times the stretch from `position_km` on for `length_km`. A gate counts
    the vehicles that enter and leave the network.
    """

    detector_id: str
    kind: Kind
    road: str
    direction: str
    position_km: float
    ascending: bool
    """Whether traffic runs toward higher positions."""
    length_km: float | None = None
    lanes: int | None = None
    latitude: float | None = None
    longitude: float | None = None
    name: str | None = None
    local_section: str | None = None
    """Always None for a gate, which belongs to a global section only."""
    global_section: str | None = None
    region: str | None = None

    @property
    def carriageway(self) -> tuple[str, str]:
        return self.road, self.direction

    @property
    def along_km(self) -> float:
        """A position that grows in the direction of travel."""
        return self.position_km if self.ascending else -self.position_km


@dataclass(frozen=True, slots=True)
class Junction:
    """Where one road meets a junction. Rows with the same name are the same junction."""

    junction: str
    road: str
    position_km: float


@dataclass(frozen=True, slots=True)
class Route:
    """A journey between two detectors, whose travel time each cycle forecasts."""

    route_id: str
    from_detector: str
    to_detector: str
    name: str | None = None


@dataclass(frozen=True)
class Network:
    """The tables that describe a network.

    Junctions or routes of None were not given, and are to be derived from the detectors.
    """

    detectors: tuple[Detector, ...]
    junctions: tuple[Junction, ...] | None = None
    routes: tuple[Route, ...] | None = None
