"""A simulated network, and its days."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR, Clock
from sections.history.calendar import Calendar
from sections.network.elements import Network
from sections.simulation.cell_connections import connect_cells
from sections.simulation.cell_transmission import CellTraffic, simulate_traffic
from sections.simulation.events import (
    Blockage,
    Incident,
    draw_blockages,
    draw_rain,
    draw_roadworks,
    place_blockage,
    road_conditions,
)
from sections.simulation.layout import NetworkDesign, build_layout
from sections.simulation.random_streams import RandomStream, stream_generator
from sections.simulation.road_capacity import add_bottlenecks, target_peak_flow, uniform_road
from sections.simulation.sensors import draw_missing_mask, place_sensors, read_sensors
from sections.simulation.trip_generation import TripGenerator, draw_tidal_factors, find_paths, fit_pair_sizes

_WARM_UP_SLOTS = 2 * SLOTS_PER_HOUR


@dataclass(frozen=True)
class SimulatedDay:
    """One local day. Readings are float32 (slot, detector), NaN where not measured."""

    first_slot: int
    speed_kmh: Floats
    flow: Floats
    occupancy_pct: Floats
    inflow: Floats
    outflow: Floats
    precipitation_mm: Floats
    """(hour), the same over the whole network."""
    incidents: tuple[Incident, ...]
    trips: Floats
    """(slot, pair): the true demand, in whole trips, by the time that they reach their origin gate."""


class Simulation:
    """A network and its traffic. A day depends on the seed and its number alone, not on days run before.

    `pairs` holds the origin and destination gate of each column of `SimulatedDay.trips`.
    """

    def __init__(
        self, design: NetworkDesign, clock: Clock, seed: int, holidays: Collection[int] = ()
    ) -> None:
        self.design, self.clock, self.seed = design, clock, seed
        random = stream_generator(seed, RandomStream.NETWORK)
        self._layout = layout = build_layout(design, random)
        self._connections = connections = connect_cells(layout)
        self._paths = paths = find_paths(connections, layout.cell_km, random)
        road, tide = uniform_road(layout, random), draw_tidal_factors(layout, paths, random)
        size, peak = fit_pair_sizes(connections, paths, tide, target_peak_flow(road, connections), random)
        self._demand = TripGenerator(paths, size, tide, clock, seed, Calendar(frozenset(holidays)))
        self._road = add_bottlenecks(road, connections, peak, random)
        self._sensors = place_sensors(design, layout, self._road, random)
        self.network = Network(self._sensors.detectors, layout.junctions)
        self.pairs = tuple(
            (layout.gates[origin].gate_id, layout.gates[destination].gate_id)
            for origin, destination in zip(paths.origin, paths.destination, strict=True)
        )

    def day(self, day: int, demand_scale: ArrayLike = 1.0, extra: Sequence[Blockage] = ()) -> SimulatedDay:
        """Simulate a local day. `demand_scale` broadcasts to (slot, pair) and multiplies the demand.

        `extra` blockages slow the traffic too, but are not among the day's incidents.
        """
        midnight, next_midnight = self.clock.midnight([day, day + 1]).tolist()
        slots = np.arange(midnight - _WARM_UP_SLOTS, next_midnight)
        today = slots[_WARM_UP_SLOTS:]
        trips = self._trips(day, today, demand_scale)
        rain_mm_h = draw_rain(self.seed, self.clock, day, slots)
        yesterdays, todays = (
            draw_blockages(self.seed, self.clock, each, self._layout, self._road) for each in (day - 1, day)
        )
        traffic = self._drive(day, slots, trips, rain_mm_h, [*yesterdays, *todays, *extra])
        noise = stream_generator(self.seed, RandomStream.NOISE, day)
        readings = read_sensors(self._sensors, self._road, self._connections, traffic, noise)
        np.copyto(readings, np.nan, where=draw_missing_mask(self.seed, today, len(self.network.detectors)))
        speed_kmh, flow, occupancy_pct, inflow, outflow = readings
        return SimulatedDay(
            first_slot=midnight,
            speed_kmh=speed_kmh,
            flow=flow,
            occupancy_pct=occupancy_pct,
            inflow=inflow,
            outflow=outflow,
            precipitation_mm=rain_mm_h[_WARM_UP_SLOTS::SLOTS_PER_HOUR].astype(np.float32),
            incidents=tuple(blockage.incident for blockage in todays),
            trips=trips,
        )

    def draw_roadworks(self, day: int, count: int) -> list[Blockage]:
        """Draw a day's planned closures, to pass to `day`."""
        return draw_roadworks(self.seed, self.clock, day, count, self._layout, self._road)

    def collision(self, carriageway: tuple[str, str], slot: int, duration_min: int) -> Blockage:
        """Return a collision that leaves one lane open near the end of a carriageway, to pass to `day`."""
        way = [each for each in self._layout.carriageways if (each.link.road, each.direction) == carriageway][
            -1
        ]
        travelled = 3 * way.link.cells // 4
        closed = int(self._road.lanes[way.first_cell + travelled]) - 1
        return place_blockage(way, travelled, self._road, slot, duration_min, "Collision", closed)

    def _trips(self, day: int, slots: Ints, demand_scale: ArrayLike) -> Floats:
        """Draw the day's trips (slot, pair)."""
        scale = np.broadcast_to(np.asarray(demand_scale, np.float32), (len(slots), len(self.pairs)))
        if not np.all(np.asarray(demand_scale) >= 0):
            raise ValueError("demand_scale must be zero or more everywhere")
        # The last hours are drawn separately, so that tomorrow can warm up on the very same trips.
        parts = slice(-_WARM_UP_SLOTS), slice(-_WARM_UP_SLOTS, None)
        return np.vstack([self._demand.trips(day, slots[part], scale[part]) for part in parts])

    def _drive(
        self, day: int, slots: Ints, trips: Floats, rain_mm_h: Floats, blocked: list[Blockage]
    ) -> CellTraffic:
        """Run the traffic model, warming up on the evening before, and return the day's traffic alone."""
        due = self._paths.schedule(np.vstack([self._demand.trips(day - 1, slots[:_WARM_UP_SLOTS]), trips]))
        random = stream_generator(self.seed, RandomStream.CAPACITY, day)
        capacity_vph, speed_factor = road_conditions(self._road, slots, rain_mm_h, blocked, random)
        run = simulate_traffic(
            self._road, self._connections, due, capacity_vph, speed_factor, self.design.steps_per_slot
        )
        return CellTraffic(run.passed[_WARM_UP_SLOTS:], run.present[_WARM_UP_SLOTS:], run.remaining)
