"""Rain, incidents and roadworks, and what they do to the road."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_HOUR, Clock
from sections.simulation.layout import Carriageway, Layout
from sections.simulation.random_streams import RandomStream, stream_generator
from sections.simulation.road_capacity import RoadCells

_WET_DAY_PROBABILITY = 0.2
"""The probability that a spell of rain starts on a day."""
_HEAVY_RAIN_SPEED_LOSS, _HEAVY_RAIN_CAPACITY_LOSS = 0.16, 0.09
_KM_PER_DAILY_INCIDENT = 160.0
_INCIDENT_KINDS = {"Broken-down vehicle": 0.35, "Debris on the road": 0.15, "Collision": 0.5}
"""The probability of each kind of incident."""
_RUBBERNECKING_SHARE = 0.9
"""The share of their capacity that the open lanes keep beside an incident."""
_BOTTLENECK_JITTER = 0.06
_WORK_ZONE_SHARES = (0.8, 0.95)
"""The range of the share of their capacity that the open lanes keep beside roadworks."""


@dataclass(frozen=True)
class Incident:
    """A simulated incident, as it is reported."""

    slot: int
    duration_min: int
    road: str
    direction: str
    position_km: float
    description: str


@dataclass(frozen=True)
class Blockage:
    """An incident with its effect: the cell that it blocks, and the share of capacity that is left."""

    incident: Incident
    cell: int
    capacity_share: float
    lanes_closed: int


def draw_rain(seed: int, clock: Clock, day: int, slots: Ints) -> Floats:
    """Return the rain in mm an hour (slot) of a day and the evening before, the same over the whole network."""
    rain_mm_h = np.zeros(len(slots))
    for each in (day - 1, day):
        random = stream_generator(seed, RandomStream.RAIN, each)
        if random.random() < _WET_DAY_PROBABILITY:
            spell_mm = np.round(
                random.lognormal(0.4, 0.6) * random.gamma(3, 1 / 3, random.integers(2, 13)), 1
            )
            hour = (slots - clock.midnight(each)) // SLOTS_PER_HOUR - random.integers(23)
            during = (hour >= 0) & (hour < len(spell_mm))
            rain_mm_h[during] += spell_mm[hour[during]]
    return rain_mm_h


def draw_blockages(seed: int, clock: Clock, day: int, layout: Layout, road: RoadCells) -> list[Blockage]:
    """Draw the incidents that begin on a day, in order of time."""
    random = stream_generator(seed, RandomStream.INCIDENTS, day)
    count = random.poisson(layout.cells * layout.cell_km / _KM_PER_DAILY_INCIDENT)
    slots = clock.slot(day, np.sort(random.uniform(5.5, 21, count) * SLOTS_PER_HOUR))
    return [_draw_blockage(int(slot), layout, road, random) for slot in slots]


def draw_roadworks(
    seed: int, clock: Clock, day: int, count: int, layout: Layout, road: RoadCells
) -> list[Blockage]:
    """Draw lane closures of one to three hours, by day and each on a carriageway of its own."""
    random, found = stream_generator(seed, RandomStream.ROADWORKS, day), []
    for way in random.permutation(len(layout.carriageways))[:count].tolist():
        carriageway = layout.carriageways[way]
        travelled = int(random.integers(carriageway.link.cells // 2, carriageway.link.cells - 1))
        slot = int(clock.slot(day, random.integers(6 * SLOTS_PER_HOUR, 18 * SLOTS_PER_HOUR)))
        closed = 2 if road.lanes[carriageway.first_cell + travelled] > 3 else 1
        duration_min, share = 30 * int(random.integers(2, 7)), random.uniform(*_WORK_ZONE_SHARES)
        found.append(
            place_blockage(carriageway, travelled, road, slot, duration_min, "Roadworks", closed, share)
        )
    return found


def place_blockage(
    way: Carriageway,
    travelled: int,
    road: RoadCells,
    slot: int,
    duration_min: int,
    kind: str,
    closed: int,
    open_share: float = _RUBBERNECKING_SHARE,
) -> Blockage:
    """Close some lanes, `travelled` cells along a carriageway. The open lanes keep `open_share` of their capacity."""
    cell = way.first_cell + travelled
    lanes, position_km = int(road.lanes[cell]), way.link.position_km(way.offset(travelled))
    description = f"{kind}, {closed} of {lanes} lanes closed"
    incident = Incident(slot, duration_min, way.link.road, way.direction, position_km, description)
    return Blockage(incident, cell, open_share * (lanes - closed) / lanes, closed)


def road_conditions(
    road: RoadCells, slots: Ints, rain_mm_h: Floats, blocked: list[Blockage], random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the capacity in vehicles an hour (slot, cell), and the share of the free speed left (slot)."""
    wetness = rain_mm_h / (rain_mm_h + 1.5)
    capacity_vph = np.outer(
        (1 - _HEAVY_RAIN_CAPACITY_LOSS * wetness).astype(np.float32), road.capacity_vph.astype(np.float32)
    )
    # An unsteady discharge is what sends stop-and-go waves back through a queue.
    bottlenecks = np.flatnonzero(road.capacity_drop)
    capacity_vph[:, bottlenecks] *= random.lognormal(0, _BOTTLENECK_JITTER, (len(slots), len(bottlenecks)))
    for blockage in blocked:
        since_min = (slots - blockage.incident.slot) * SLOT_MIN
        during = (since_min >= 0) & (since_min < blockage.incident.duration_min)
        capacity_vph[during, blockage.cell] *= blockage.capacity_share
    return capacity_vph, 1 - _HEAVY_RAIN_SPEED_LOSS * wetness


def _draw_blockage(slot: int, layout: Layout, road: RoadCells, random: np.random.Generator) -> Blockage:
    way = layout.carriageways[random.integers(len(layout.carriageways))]
    travelled = int(random.integers(1, way.link.cells))
    cell = way.first_cell + travelled
    kind = random.choice(list(_INCIDENT_KINDS), p=list(_INCIDENT_KINDS.values()))
    lanes = int(road.lanes[cell])
    closed = 2 if kind == "Collision" and lanes > 2 and random.random() < 0.3 else 1
    duration_min = SLOT_MIN * round(np.clip(random.lognormal(np.log(35), 0.45), 10, 90) / SLOT_MIN)
    return place_blockage(way, travelled, road, slot, duration_min, kind, closed)
