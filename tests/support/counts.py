"""Networks and their counts in memory, without a store."""

import numpy as np

from demand.estimation.counted_network import CountedNetwork, build_counted_network
from demand.estimation.daily_estimate import LinkReadings
from sections.network.carriageways import DetectorOrder
from sections.routing.road_map import RoadMap


def whole_counted_network(detectors, junctions=()) -> CountedNetwork:
    """Build the estimator's network from all the carriageways and gates of some detectors."""
    detector_order = DetectorOrder.from_detectors(detectors, RoadMap(detectors, junctions).stretch_km)
    gates = [index for index, detector in enumerate(detectors) if detector.kind == "gate"]
    return build_counted_network(detectors, detector_order, junctions, detector_order.carriageways, gates)


def simulated_network(simulation) -> CountedNetwork:
    return whole_counted_network(simulation.network.detectors, simulation.network.junctions)


def simulated_counts(day, network) -> LinkReadings:
    """Return a simulated day's counts and speeds, as the estimator takes them."""
    counts = np.array([day.flow, day.inflow, day.outflow])[network.counts, :, network.detector]
    has_detector = network.detector[:, None] >= 0
    return LinkReadings(
        *(np.where(has_detector, each, np.nan) for each in (counts, day.speed_kmh.T[network.detector]))
    )


def true_trips(simulation, day, network) -> np.ndarray:
    """Return a simulated day's true trips, as (origin, destination, slot)."""
    zones = network.graph.zones
    trips = np.zeros((len(zones), len(zones), len(day.trips)))
    for (origin, destination), own in zip(simulation.pairs, day.trips.T, strict=True):
        trips[zones.index(origin), zones.index(destination)] = own
    return trips
