"""`route`: the travel time between any two detectors, from one cycle and the outlook."""

from datetime import datetime

from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from sections.routing.route_ends import find_route_ends
from sections.routing.trip_planner import TripPlanner
from storage.database.tables.outlook.reading import load_outlook
from storage.database.tables.published import (
    RangeSource,
    find_published_cycle,
    load_cycle_speeds,
    load_modelled_steps,
)


def load_trip_planner(
    workspace: Workspace, origin: str, destination: str, issued_at: datetime | None = None
) -> tuple[TripPlanner, RangeSource]:
    """Return a trip planner for the shortest path between two detectors, and what its ranges come from.

    Each detector is given by its id or its name. The planner drives through the cycle issued at `issued_at`, by
    default the newest, and then through the outlook.
    """
    network = workspace.require_network()
    path = network.road_map.path(*find_route_ends(network.detectors, network.road_map, origin, destination))
    with workspace.database.snapshot() as connection:
        issue = find_published_cycle(connection, issued_at)
        if issue is None:
            raise InputError(
                "There is no forecast yet. Make one with `roadcast cycle`."
                if issued_at is None
                else f"--at: no forecast was issued at {issued_at:%Y-%m-%d %H:%M}, or it is no longer kept. "
                "Make one with `roadcast cycle --at`, or see the view cycles."
            )
        speeds, range_from = load_cycle_speeds(connection, network, issue)
        outlook = load_outlook(connection, network, workspace.clock, issue.slot, path.detectors)
        modelled = load_modelled_steps(connection, issue, network.keys[path.detectors])
    speeds = speeds.continued(outlook, issue.slot)
    return TripPlanner(
        network.detectors, path, workspace.clock.time(issue.slot), speeds, outlook, modelled
    ), range_from
