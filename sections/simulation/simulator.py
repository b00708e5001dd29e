"""A simulated network, and its days."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR, Clock
from sections.network.elements import Network
from sections.simulation.cell_connections import wire
from sections.simulation.cell_transmission import Traffic, transmit
from sections.simulation.events import Blockage, Incident, blockages, conditions, rain
from sections.simulation.layout import Design, lay_out
from sections.simulation.random_streams import Subject, generator
from sections.simulation.road_capacity import bearable_peak, plain_road, with_bottlenecks
from sections.simulation.sensors import measure, place_sensors, silent
from sections.simulation.trip_generation import Demand, commuting_tide, find_paths, fit_sizes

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

    def __init__(self, design: Design, clock: Clock, seed: int, holidays: Collection[int] = ()) -> None:
        self.design, self.clock, self.seed = design, clock, seed
        random = generator(seed, Subject.NETWORK)
        self._layout = layout = lay_out(design, random)
        self._wiring = wiring = wire(layout)
        self._paths = paths = find_paths(wiring, layout.cell_km, random)
        road, tide = plain_road(layout, random), commuting_tide(layout, paths, random)
        size, peak = fit_sizes(wiring, paths, tide, bearable_peak(road, wiring), random)
        self._demand = Demand(paths, size, tide, clock, seed, frozenset(holidays))
        self._road = with_bottlenecks(road, wiring, peak, random)
        self._sensors = place_sensors(design, layout, self._road, random)
        self.network = Network(self._sensors.detectors, layout.junctions)
        self.pairs = tuple(
            (layout.gates[origin].gate_id, layout.gates[destination].gate_id)
            for origin, destination in zip(paths.origin, paths.destination, strict=True)
        )

    def day(self, day: int, demand_scale: ArrayLike = 1.0) -> SimulatedDay:
        """Simulate a local day. `demand_scale` broadcasts to (slot, pair) and multiplies the demand."""
        midnight, next_midnight = self.clock.midnight([day, day + 1]).tolist()
        slots = np.arange(midnight - _WARM_UP_SLOTS, next_midnight)
        today = slots[_WARM_UP_SLOTS:]
        trips = self._trips(day, today, demand_scale)
        rain_mm_h = rain(self.seed, self.clock, day, slots)
        yesterdays, todays = (
            blockages(self.seed, self.clock, each, self._layout, self._road) for each in (day - 1, day)
        )
        traffic = self._drive(day, slots, trips, rain_mm_h, yesterdays + todays)
        noise = generator(self.seed, Subject.NOISE, day)
        readings = measure(self._sensors, self._road, self._wiring, traffic, noise)
        np.copyto(readings, np.nan, where=silent(self.seed, today, len(self.network.detectors)))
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

    def _trips(self, day: int, slots: Ints, demand_scale: ArrayLike) -> Floats:
        scale = np.broadcast_to(np.asarray(demand_scale, np.float32), (len(slots), len(self.pairs)))
        if not np.all(np.asarray(demand_scale) >= 0):
            raise ValueError("demand_scale must be zero or more everywhere")
        # The last hours are drawn apart, so that tomorrow can warm up on the very same trips.
        parts = slice(-_WARM_UP_SLOTS), slice(-_WARM_UP_SLOTS, None)
        return np.vstack([self._demand.trips(day, slots[part], scale[part]) for part in parts])

    def _drive(
        self, day: int, slots: Ints, trips: Floats, rain_mm_h: Floats, blocked: list[Blockage]
    ) -> Traffic:
        """The traffic of the day alone, after warming up on the evening before."""
        due = self._paths.schedule(np.vstack([self._demand.trips(day - 1, slots[:_WARM_UP_SLOTS]), trips]))
        random = generator(self.seed, Subject.CAPACITY, day)
        capacity_vph, speed_factor = conditions(self._road, slots, rain_mm_h, blocked, random)
        run = transmit(self._road, self._wiring, due, capacity_vph, speed_factor, self.design.steps_per_slot)
        return Traffic(run.passed[_WARM_UP_SLOTS:], run.present[_WARM_UP_SLOTS:], run.remaining)
