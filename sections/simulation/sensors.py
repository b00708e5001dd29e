"""Where the detectors stand, and what they report of the traffic."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.network import Detector, Kind
from sections.simulation.design import Design
from sections.simulation.layout import Carriageway, Gate, Layout, apportion
from sections.simulation.road import Road
from sections.simulation.transmission import Traffic
from sections.simulation.wiring import Wiring

_VEHICLE_AND_LOOP_KM = 0.0065
_SLOWEST_KMH, _FASTEST_KMH = 1.0, 160.0
_SPEED_NOISE, _SPEED_SPREAD = 0.012, 0.1
"""The relative error of a speed in heavy traffic, and the spread among single vehicles."""
_FEW = np.float32(1e-3)
"""Vehicles added to a cell at free speed, so that an empty one has a speed."""


@dataclass(frozen=True)
class Sensors:
    detectors: tuple[Detector, ...]
    """Loops, then probes, then gates."""
    loop_cell: Ints
    loop_bias: Floats
    """(loop): no loop is calibrated perfectly."""
    probe_cells: Ints
    """(probe, 2): the first cell, and the one after the last."""


def place_sensors(design: Design, layout: Layout, road: Road, random: np.random.Generator) -> Sensors:
    cells = [way.link.cells for way in layout.carriageways]
    loops, probes = [], []
    for way, count in zip(layout.carriageways, apportion(design.loops, cells), strict=True):
        loops += _loops(way, count, road, random)
    for way, count in zip(layout.carriageways, apportion(design.probes, cells), strict=True):
        probes += _probes(way, count, road)
    return Sensors(
        detectors=(*(each for each, _ in loops), *(each for each, _ in probes), *map(_gate, layout.gates)),
        loop_cell=np.array([cell for _, cell in loops], np.int64),
        loop_bias=random.normal(1, 0.015, len(loops)).astype(np.float32),
        probe_cells=np.array([span for _, span in probes], np.int64).reshape(-1, 2),
    )


def measure(
    sensors: Sensors, road: Road, wiring: Wiring, traffic: Traffic, random: np.random.Generator
) -> Floats:
    """(measure, slot, detector): speed, flow, occupancy, inflow and outflow; NaN where not measured."""
    readings = np.full((5, len(traffic.passed), len(sensors.detectors)), np.nan, np.float32)
    speed_kmh, flow, occupancy_pct, inflow, outflow = readings
    loops = slice(len(sensors.loop_cell))
    probes = slice(loops.stop, loops.stop + len(sensors.probe_cells))
    gates = slice(probes.stop, None)
    cell_kmh = _cell_speed(road, traffic)
    speed_kmh[:, loops], flow[:, loops], occupancy_pct[:, loops] = _read_loops(
        sensors, road, traffic, cell_kmh, random
    )
    speed_kmh[:, probes] = _read_probes(sensors, cell_kmh, random)
    np.clip(speed_kmh, _SLOWEST_KMH, _FASTEST_KMH, out=speed_kmh)
    inflow[:, gates], outflow[:, gates] = _read_gates(wiring, traffic)
    return readings


def _detector(way: Carriageway, kind: Kind, number: int, travelled: float, road: Road) -> Detector:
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


def _loops(
    way: Carriageway, count: int, road: Road, random: np.random.Generator
) -> list[tuple[Detector, int]]:
    places = (np.arange(count) + random.uniform(0.3, 0.7, count)) * way.link.cells / max(count, 1)
    return [
        (_detector(way, "loop", number, travelled, road), way.first_cell + int(travelled))
        for number, travelled in enumerate(places, 1)
    ]


def _probes(way: Carriageway, count: int, road: Road) -> list[tuple[Detector, tuple[int, int]]]:
    if count > way.link.cells:
        raise ValueError("more probes than cells; raise section_km or steps_per_slot")
    edges = np.rint(np.linspace(0, way.link.cells, count + 1)).astype(int).tolist()
    return [
        (
            replace(_detector(way, "probe", number, a, road), length_km=round((b - a) * road.cell_km, 3)),
            (way.first_cell + a, way.first_cell + b),
        )
        for number, (a, b) in enumerate(pairwise(edges), 1)
    ]


def _gate(gate: Gate) -> Detector:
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


def _cell_speed(road: Road, traffic: Traffic) -> Floats:
    """(slot, road cell): the distance travelled over the time spent."""
    on_road = slice(len(road.lanes))
    travelled = traffic.passed[:, on_road] * np.float32(road.cell_km * SLOTS_PER_HOUR)
    return (travelled + _FEW * road.free_speed_kmh.astype(np.float32)) / (traffic.present[:, on_road] + _FEW)


def _read_loops(
    sensors: Sensors, road: Road, traffic: Traffic, cell_kmh: Floats, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    cells = sensors.loop_cell
    passed = traffic.passed.take(cells, axis=1)
    speed_error, count_error = random.standard_normal((2, *passed.shape), np.float32)
    speed_error = 1 + speed_error * np.sqrt(_SPEED_NOISE**2 + _SPEED_SPREAD**2 / (passed + 1))
    count_error = np.maximum(1 + count_error * 0.4 / np.sqrt(passed + 1), 0)
    pct_per_vehicle = (100 * _VEHICLE_AND_LOOP_KM / road.cell_km / road.lanes[cells]).astype(np.float32)
    occupancy_pct = traffic.present.take(cells, axis=1) * pct_per_vehicle * count_error / speed_error
    speed_kmh = cell_kmh.take(cells, axis=1) * sensors.loop_bias * speed_error
    return speed_kmh, np.rint(passed * count_error), np.minimum(occupancy_pct, 100)


def _read_probes(sensors: Sensors, cell_kmh: Floats, random: np.random.Generator) -> Floats:
    """The length of each stretch over the time to cross it."""
    elapsed = np.zeros((len(cell_kmh), cell_kmh.shape[1] + 1))
    np.cumsum(1 / np.maximum(cell_kmh, _SLOWEST_KMH), axis=1, dtype=np.float64, out=elapsed[:, 1:])
    first, stop = sensors.probe_cells.T
    speed_kmh = (stop - first) / (elapsed.take(stop, axis=1) - elapsed.take(first, axis=1))
    return np.asarray(
        speed_kmh * (1 + 2 * _SPEED_NOISE * random.standard_normal(speed_kmh.shape, np.float32))
    )


def _read_gates(wiring: Wiring, traffic: Traffic) -> tuple[Floats, Floats]:
    """Gates count every vehicle, so fractions are carried into the next slot."""
    ramps, exits = np.split(traffic.passed[:, wiring.road_cells :], [len(wiring.ramp_gate)], axis=1)
    first_ramps = np.flatnonzero(np.diff(wiring.ramp_gate, prepend=-1))
    inflow, outflow = (
        np.diff(np.rint(np.cumsum(passed, axis=0, dtype=np.float64)), axis=0, prepend=0)
        for passed in (np.add.reduceat(ramps, first_ramps, axis=1), exits)
    )
    return inflow, outflow
