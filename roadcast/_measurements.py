"""The views of what was measured, of alerts and of closures, as pandas tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from sqlalchemy import Connection

from jobs.runtime.workspace import Workspace
from roadcast._arguments import require_known
from roadcast._forecasts import stored_issue_slots
from storage.database.connection import column_names
from storage.database.tables.live.listings import Listing
from storage.database.tables.measured.views import ERRORS, MeasuredView, Selection

KINDS = {"detector_id": "detectors", "route_id": "routes"}
"""The view that lists the values of each key."""


def view_frame(
    workspace: Workspace, view: MeasuredView, slots: range, wanted: Sequence[str] | None
) -> pd.DataFrame:
    """Read a view's rows within `slots`, for the `wanted` detectors or routes, or for all. Times are local."""
    selection = Selection(view, workspace.clock, slots, wanted)
    with workspace.database.snapshot() as connection:
        network = workspace.network(connection)
        known = network.detector_keys if view.key == "detector_id" else network.route_keys
        require_known(wanted or (), known, KINDS[view.key])
        return _frame(workspace, connection, view.name, selection.rows(connection))


def listing_frame(workspace: Workspace, listing: Listing, days: range) -> pd.DataFrame:
    """Read the alerts or closures that overlap `days`. Times are local."""
    slots = workspace.clock.slots_of_days(days)
    with workspace.database.snapshot() as connection:
        return _frame(workspace, connection, listing.name, listing.rows(connection, workspace.clock, slots))


def _frame(
    workspace: Workspace, connection: Connection, view: str, rows: Sequence[dict[str, Any]]
) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows), columns=column_names(connection, view))
    for name in frame.columns:
        if name.endswith(("_at", "_time")):
            frame[name] = pd.to_datetime(frame[name], utc=True).dt.tz_convert(workspace.clock.timezone)
        elif name.endswith(("_hours", "_index", "_minutes")):  # a column of nulls is still one of numbers
            frame[name] = frame[name].astype(float)
    return frame


def errors_frame(workspace: Workspace, slots: range | None, wanted: Sequence[str] | None) -> pd.DataFrame:
    """Read the errors of the cycles issued at `slots`, or of the newest."""
    with workspace.database.snapshot() as connection:
        issued = stored_issue_slots(connection, workspace.clock, slots)
    return view_frame(workspace, ERRORS, range(issued[0], issued[-1] + 1), wanted)
