"""Checks that keep the demo's simulated data and real data out of the same store."""

from jobs.runtime.workspace import Workspace
from sections.demo_network import TIMEZONE, is_demo
from sections.errors import InputError
from storage.arrays.root import refuse_newer_store
from storage.database.migrations import upgrade
from storage.database.tables.demand_days import demand_version
from storage.database.tables.store import load_store
from storage.objects import ObjectStore


def refuse_demo_store(workspace: Workspace) -> None:
    """Raise InputError if the store holds the demo's data."""
    if _is_demo_store(workspace):
        raise InputError(
            "This store holds the demo's simulated data, and yours would be mixed into it. "
            f"Give yours a home of its own with --home, or delete {workspace.settings.home}."
        )


def refuse_real_store(workspace: Workspace) -> None:
    """Upgrade the database, then raise InputError if it holds a network or trips that are not the demo's."""
    refuse_newer_store(ObjectStore(workspace.settings.store))
    with workspace.database.transaction() as connection:
        upgrade(connection)
        if load_store(connection) is None:
            return
        has_network, has_demand = workspace.network(connection).detectors, demand_version(connection)
    if (has_network or has_demand) and not _is_demo_store(workspace):
        raise InputError(
            f"This store holds {'another network' if has_network else 'your trips'}, and the demo would mix "
            "simulated data into it. Give the demo a home of its own: roadcast demo --home roadcast-demo"
        )


def _is_demo_store(workspace: Workspace) -> bool:
    try:
        if workspace.store.timezone != TIMEZONE:
            return False
    except InputError:  # there is no store yet, or `init` will say what is wrong with it
        return False
    with workspace.database.snapshot() as connection:
        return is_demo(TIMEZONE, workspace.network(connection).detectors)
