"""Where the simulated detectors stand, what they report of the traffic, and when they report nothing.

A detector is silent about 4% of the time in outages that last days, and 1% of the time in short gaps.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.compiling import compiled
from sections.network.elements import Detector, Kind
from sections.simulation.cell_connections import CellConnections
from sections.simulation.cell_transmission import CellTraffic
from sections.simulation.layout import Carriageway, Gate, Layout, NetworkDesign, apportion
from sections.simulation.random_streams import RandomStream, draw_normal_errors, stream_generator
from sections.simulation.road_capacity import RoadCells

_VEHICLE_AND_LOOP_KM = 0.0065
_SLOWEST_KMH, _FASTEST_KMH = 1.0, 160.0
_LOOP_NOISE, _PROBE_NOISE = 0.008, 0.025
"""Relative errors of speed."""
_SPEED_SPREAD, _COUNT_SPREAD = 0.1, 0.4
"""Further relative errors, which shrink with the root of the number of vehicles."""
_EMPTY_CELL_VEHICLES = np.float32(1e-3)
"""Vehicles added to a cell at free speed, so that an empty one has a speed."""


_PERIOD_SLOTS = 8 * SLOTS_PER_DAY
"""Outages are drawn for a period at a time, and none is longer than a period."""
_OUTAGES_PER_PERIOD = 0.062
_GAPS_PER_DAY = 0.55
_MEAN_GAP_SLOTS = 6


@dataclass(frozen=True)
class Sensors:
    """The detectors, and the cells that they measure."""

    detectors: tuple[Detector, ...]
    """Loops, then probes, then gates."""
    loop_cell: Ints
    loop_bias: Floats
    """(loop): a factor on the loop's speeds, since no loop is calibrated perfectly."""
    probe_cells: Ints
    """(probe, 2): the first cell, and the one after the last."""


def place_sensors(
    design: NetworkDesign, layout: Layout, road: RoadCells, random: np.random.Generator
) -> Sensors:
    """Spread the design's loops and probes over the carriageways, in proportion to their lengths."""
    cells = [way.link.cells for way in layout.carriageways]
    loops, probes = [], []
    for way, count in zip(layout.carriageways, apportion(design.loops, cells), strict=True):
        loops += _place_loops(way, count, road, random)
    for way, count in zip(layout.carriageways, apportion(design.probes, cells), strict=True):
        probes += _place_probes(way, count, road)
    return Sensors(
        detectors=(
            *(each for each, _ in loops),
            *(each for each, _ in probes),
            *map(_gate_detector, layout.gates),
        ),
        loop_cell=np.array([cell for _, cell in loops], np.int64),
        loop_bias=random.normal(1, 0.015, len(loops)).astype(np.float32),
        probe_cells=np.array([span for _, span in probes], np.int64).reshape(-1, 2),
    )


def read_sensors(
    sensors: Sensors,
    road: RoadCells,
    connections: CellConnections,
    traffic: CellTraffic,
    random: np.random.Generator,
) -> Floats:
    """Return noisy readings of the traffic as (measure, slot, detector), NaN where not measured.

    The measures are speed, flow, occupancy, inflow and outflow.
    """
    slots, loops, probes = len(traffic.passed), len(sensors.loop_cell), len(sensors.probe_cells)
    readings = np.full((5, slots, len(sensors.detectors)), np.nan, np.float32)
    cell_kmh = _cell_speed(road, traffic)
    pct_per_vehicle = 100 * _VEHICLE_AND_LOOP_KM / road.cell_km / road.lanes
    _read_loops(
        (cell_kmh, traffic.passed, traffic.present),
        (sensors.loop_cell, sensors.loop_bias, pct_per_vehicle[sensors.loop_cell].astype(np.float32)),
        draw_normal_errors(random, (2, slots, loops)),
        readings,
    )
    speed_kmh, _, _, inflow, outflow = readings
    probe_error = 1 + _PROBE_NOISE * draw_normal_errors(random, (slots, probes))
    speed_kmh[:, loops : loops + probes] = _stretch_speed(sensors.probe_cells, cell_kmh) * probe_error
    np.clip(speed_kmh, _SLOWEST_KMH, _FASTEST_KMH, out=speed_kmh)
    inflow[:, loops + probes :], outflow[:, loops + probes :] = _read_gates(connections, traffic)
    return readings


def draw_missing_mask(seed: int, slots: Ints, detectors: int) -> Bools:
    """Return whether each detector reports nothing, as (slot, detector), for the slots of one day."""
    first, last = int(slots[0]), int(slots[-1])
    spells = [
        _draw_outages(seed, period, detectors)
        for period in range(first // _PERIOD_SLOTS - 1, last // _PERIOD_SLOTS + 1)
    ]
    random = stream_generator(seed, RandomStream.GAPS, first)
    gaps = random.poisson(_GAPS_PER_DAY * detectors)
    lengths = random.geometric(1 / _MEAN_GAP_SLOTS, gaps)
    spells.append(np.array([random.integers(detectors, size=gaps), random.choice(slots, gaps), lengths]))
    detector, start, length = np.hstack(spells)
    begins, ends = np.clip([start - first, start + length - first], 0, len(slots))
    mask = np.zeros((len(slots), detectors), np.bool_)
    for column, begin, end in zip(detector.tolist(), begins.tolist(), ends.tolist(), strict=True):
        mask[begin:end, column] = True
    return mask


def _draw_outages(seed: int, period: int, detectors: int) -> Ints:
    """Draw one period's outages as (3, outage): the detector, the first slot and the length in slots."""
    random = stream_generator(seed, RandomStream.OUTAGES, period)
    failing = np.flatnonzero(random.random(detectors) < _OUTAGES_PER_PERIOD)
    starts = period * _PERIOD_SLOTS + random.integers(_PERIOD_SLOTS, size=len(failing))
    return np.array([failing, starts, random.integers(SLOTS_PER_DAY, _PERIOD_SLOTS, len(failing))])


def _make_detector(way: Carriageway, kind: Kind, number: int, travelled: float, road: RoadCells) -> Detector:
    section, offset = f"{way.link.name}{way.direction}", way.offset(travelled)
    latitude, longitude = way.link.coordinates(offset)
    return Detector(
        detector_id=f"{section}-{kind[0].upper()}{number:02}",
        kind=kind,
        road=way.link.road,
        direction=way.direction,
        position_km=way.link.position_km(offset),
        ascending=way.ascending,
        lanes=int(road.lanes[way.first_cell + int(travelled)]),
        latitude=latitude,
        longitude=longitude,
        local_section=section,
        global_section=way.link.name,
    )


def _place_loops(
    way: Carriageway, count: int, road: RoadCells, random: np.random.Generator
) -> list[tuple[Detector, int]]:
    places = (np.arange(count) + random.uniform(0.3, 0.7, count)) * way.link.cells / max(count, 1)
    return [
        (_make_detector(way, "loop", number, travelled, road), way.first_cell + int(travelled))
        for number, travelled in enumerate(places, 1)
    ]


def _place_probes(way: Carriageway, count: int, road: RoadCells) -> list[tuple[Detector, tuple[int, int]]]:
    if count > way.link.cells:
        raise ValueError("more probes than cells; raise section_km or steps_per_slot")
    edges = np.rint(np.linspace(0, way.link.cells, count + 1)).astype(int).tolist()
    return [
        (
            replace(
                _make_detector(way, "probe", number, a, road), length_km=round((b - a) * road.cell_km, 3)
            ),
            (way.first_cell + a, way.first_cell + b),
        )
        for number, (a, b) in enumerate(pairwise(edges), 1)
    ]


def _gate_detector(gate: Gate) -> Detector:
    latitude, longitude = gate.link.coordinates(gate.offset)
    return Detector(
        detector_id=gate.gate_id,
        kind="gate",
        road=gate.link.road,
        direction=gate.link.direction(ascending=True),
        position_km=gate.link.position_km(gate.offset),
        ascending=True,
        latitude=latitude,
        longitude=longitude,
        global_section=gate.link.name,
    )


def _cell_speed(road: RoadCells, traffic: CellTraffic) -> Floats:
    """Return the space-mean speed (slot, road cell): the distance travelled over the time spent."""
    on_road = slice(len(road.lanes))
    travelled = traffic.passed[:, on_road] * np.float32(road.cell_km * SLOTS_PER_HOUR)
    travelled += _EMPTY_CELL_VEHICLES * road.free_speed_kmh.astype(np.float32)
    return np.asarray(travelled / (traffic.present[:, on_road] + _EMPTY_CELL_VEHICLES))


@compiled
def _read_loops(
    cells: tuple[Floats, Floats, Floats], loops: tuple[Ints, Floats, Floats], error: Floats, readings: Floats
) -> None:
    """Fill in the loops' speed, flow and occupancy, given standard errors (2, slot, loop)."""
    cell_kmh, passed, present = cells
    loop_cell, bias, pct_per_vehicle = loops
    for slot in range(len(passed)):
        for loop in range(len(loop_cell)):
            cell = loop_cell[loop]
            scatter = np.float32(1) / np.sqrt(passed[slot, cell] + np.float32(2))
            speed_error = 1 + error[0, slot, loop] * (_LOOP_NOISE + _SPEED_SPREAD * scatter)
            count_error = 1 + error[1, slot, loop] * _COUNT_SPREAD * scatter
            readings[0, slot, loop] = cell_kmh[slot, cell] * bias[loop] * speed_error
            readings[1, slot, loop] = np.rint(passed[slot, cell] * count_error)
            readings[2, slot, loop] = min(present[slot, cell] * pct_per_vehicle[loop] * count_error, 100.0)


def _stretch_speed(probe_cells: Ints, cell_kmh: Floats) -> Floats:
    """Return the probes' speeds (slot, probe): the length of each stretch over the time to cross it."""
    first, stop = probe_cells.T
    # The spare column lets a stretch end with the last cell.
    pace = np.zeros((len(cell_kmh), cell_kmh.shape[1] + 1), np.float32)
    np.divide(1, np.maximum(cell_kmh, _SLOWEST_KMH), out=pace[:, :-1])
    return np.asarray(
        (stop - first).astype(np.float32) / np.add.reduceat(pace, probe_cells.ravel(), axis=1)[:, ::2]
    )


def _read_gates(connections: CellConnections, traffic: CellTraffic) -> tuple[Floats, Floats]:
    """Return the gates' inflow and outflow. Gates count every vehicle, so fractions carry into the next slot."""
    ramps, exits = np.split(traffic.passed[:, connections.road_cells :], [len(connections.ramp_gate)], axis=1)
    first_ramps = np.flatnonzero(np.diff(connections.ramp_gate, prepend=-1))
    inflow, outflow = (
        np.diff(np.rint(np.cumsum(passed, axis=0, dtype=np.float64)), axis=0, prepend=0)
        for passed in (np.add.reduceat(ramps, first_ramps, axis=1), exits)
    )
    return inflow, outflow
