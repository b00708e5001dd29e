"""`demand export`: the stored trips, or an O-D forecast, as a file."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from jobs.demand.matrix_files import write_matrices
from jobs.demand.snapshot import require_demand
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import slot_of
from sections.errors import InputError
from storage.database.tables.demand_days import load_zones
from storage.database.tables.od_forecasts import find_published_od_cycle, load_od_matrices


def export_forecast(workspace: Workspace, path: str, issued_at: datetime | None) -> str:
    """Write the O-D forecast of `issued_at`, or else the newest, to a file. Return a message for the user."""
    clock = workspace.clock
    with workspace.database.snapshot() as connection:
        issue, zones = find_published_od_cycle(connection, issued_at), load_zones(connection)
        if issue is None:
            when = "yet" if issued_at is None else f"of {clock.time(slot_of(issued_at)):%Y-%m-%d %H:%M}"
            raise InputError(f"There is no O-D forecast {when}. Make one with `roadcast demand forecast`.")
        matrices = (
            (clock.time(slot_of(time)), load_od_matrices(connection, issue, [time], len(zones))[0])
            for time in issue.target_times
        )
        return write_matrices(path, zones, matrices, clock.time(slot_of(issue.issued_at)))


def export_trips(workspace: Workspace, path: str, days: range) -> str:
    """Write the stored matrices of `days` to a file. Return a message for the user."""
    snapshot = require_demand(workspace)
    context, size = snapshot.context, len(snapshot.context.zones)
    wanted = [day for day in context.date_list().day.tolist() if day in days]
    if not wanted:
        raise InputError("There is no demand between --from and --to. The table date_list has its dates.")

    def matrices() -> Iterator[tuple[datetime, Floats]]:
        for day in workspace.progress.track(wanted, "Writing", len(wanted)):
            trips = snapshot.arrays.read_trips(day)
            for index in np.flatnonzero(~np.isnan(context.totals[day - context.first_day])).tolist():
                yield (
                    context.periods.time(day * len(trips) + index),
                    np.pad(trips[index], (0, size - trips.shape[1])),
                )

    return write_matrices(path, context.zones, matrices())
