"""`regions`: show the regions, or regroup them. No data moves and no forecast changes."""

from jobs.runtime.workspace import Workspace
from sections.network.regions import group_regions
from storage.database.tables.network import StoredNetwork, save_regions


def regroup_regions(workspace: Workspace, count: int | None) -> StoredNetwork:
    """Regroup the sections into `count` regions and save them, if `count` is given. Return the network."""
    if count is not None:
        with workspace.database.lock("writing"):
            network = workspace.require_network()
            with workspace.database.transaction() as connection:
                save_regions(connection, group_regions(network.detectors, network.junctions, count))
    return workspace.require_network()
