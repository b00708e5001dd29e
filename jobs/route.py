"""`route`: the travel time between any two detectors, from the newest cycle."""

from jobs.runtime.workspace import Workspace
from sections.clock import slot_of
from sections.errors import InputError
from sections.routing.trip_planner import TripPlanner
from storage.database.tables.published import load_newest_speeds


def load_trip_planner(workspace: Workspace, origin: str, destination: str) -> TripPlanner:
    """Return a trip planner for the shortest path between two detectors, with the newest cycle's speeds."""
    network = workspace.require_network()
    path = network.road_map.path(origin, destination)
    with workspace.database.snapshot() as connection:
        newest = load_newest_speeds(connection, network)
    if newest is None:
        raise InputError("There is no forecast yet. Make one with `roadcast cycle`.")
    issued_at, speeds = newest
    return TripPlanner(network.detectors, path, workspace.clock.time(slot_of(issued_at)), speeds)
