"""Storing one date's estimated trips, as matrices and as rows."""

from collections.abc import Sequence

import numpy as np

from demand.estimation.k_shortest_paths import Paths
from jobs.demand.snapshot import arrays_of
from jobs.runtime.workspace import Workspace
from sections.arrays import Bools, Floats
from sections.clock import SLOT_MIN, SLOTS_PER_DAY
from storage.database.tables import demand_days as tables
from storage.database.tables.estimates import EstimatedDay, mark_unfinished, save_estimate
from storage.formats import limits


def store_estimate(
    workspace: Workspace,
    record: EstimatedDay,
    names: Sequence[str],
    paths: Paths,
    trips: Floats,
    is_known: Bools,
) -> None:
    """`trips` is (pair, slot of the date), between the zones of `names`. A date that was cut short is done again."""
    clock = workspace.clock
    of_day = clock.wall(clock.midnight(record.day) + np.arange(len(is_known))) % SLOTS_PER_DAY
    with workspace.database.lock("writing"), workspace.objects.alone():
        with workspace.database.transaction() as connection:
            mark_unfinished(connection, record.day)
            zones = tables.add_zones(connection, names)
            limits.require_zones("The network and the stored demand", len(zones), SLOTS_PER_DAY)
        keys = np.array([zones.index(name) for name in names])
        origins, destinations = keys[paths.origin], keys[paths.destination]
        dense = np.zeros((SLOTS_PER_DAY, len(zones), len(zones)), np.float32)
        known = np.zeros(SLOTS_PER_DAY, np.bool_)
        for slot, own in zip(of_day[is_known].tolist(), trips.T[is_known], strict=True):
            dense[slot, origins, destinations] += own
            known[slot] = True
        arrays = arrays_of(workspace, SLOT_MIN, {}, tables.ESTIMATED)
        arrays.write_day(record.day, dense, known)
        arrays.describe_months([record.day], zones)
        totals = np.where(known, dense.sum(axis=(1, 2), dtype=np.float64), np.nan)
        with workspace.database.transaction() as connection:
            tables.save_demand_days(
                connection, {record.day: tables.DemandDay(len(zones), totals)}, tables.ESTIMATED
            )
            save_estimate(connection, record, origins, destinations, trips)
