"""Delete forecasts and history that are older than the settings keep.

Age counts from the newest data, not from today, so a store of past data is not emptied.
"""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

from jobs.demand.snapshot import find_demand
from jobs.runtime.workspace import Workspace
from sections.clock import SLOTS_PER_HOUR, date_of, day_of
from storage.arrays.chunks import remove_chunks_before
from storage.arrays.layout import CHUNK_SLOTS
from storage.arrays.models import remove_other_models
from storage.database.connection import fetch_scalar
from storage.database.tables.demand_days import ESTIMATED, INGESTED, expire_demand_days
from storage.database.tables.measured.readings import delete_before
from storage.database.tables.od_forecasts import find_published_od_cycle
from storage.database.tables.partitions import expire_forecasts, expire_history, expire_models
from storage.database.tables.stored_days import data_until, load_groups
from storage.database.tables.undo_journal import drop_blocks_before


def apply_retention(workspace: Workspace, end: int) -> list[str]:
    """Delete old speed forecasts, models and readings, and return a line about each deletion.

    `end` is the slot at which the data ends.
    """
    return [*_delete_old_forecasts(workspace, end), *_delete_old_history(workspace, end)]


def apply_demand_retention(workspace: Workspace) -> list[str]:
    """Delete old O-D forecasts and trips, and return a line about each deletion.

    Trips are deleted by whole months, so up to a month more than the setting is kept.
    """
    settings = workspace.settings
    with workspace.database.transaction() as connection:
        snapshot, newest = find_demand(workspace, connection), find_published_od_cycle(connection)
        if snapshot is None:
            return []
        end = snapshot.context.periods.time(snapshot.context.end)
        # Forecasts from counts go on long after the demand has ended.
        known = max(end, workspace.clock.time(data_until(connection) or 0))
        first_kept = _forecast_cutoff_date(workspace, known, newest.issued_at if newest else None)
        dropped = expire_forecasts(connection, first_kept, of_demand=True)
        done = _deletion_notes("O-D forecasts", first_kept, dropped)
    if settings.keep_history_days is not None:
        first_kept = (end.date() - timedelta(settings.keep_history_days + 1)).replace(day=1)
        with workspace.database.lock("writing"):
            for source in (INGESTED, ESTIMATED):
                with workspace.database.transaction() as connection:
                    if expire_demand_days(connection, first_kept, source):
                        done.append(f"Retention: {source} before {first_kept} deleted")
                replace(snapshot.arrays, folder=source).remove_months_before(first_kept)
    return done


def _delete_old_forecasts(workspace: Workspace, end: int) -> list[str]:
    with workspace.database.transaction() as connection:
        newest = fetch_scalar(
            connection,
            "SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed' AND NOT in_advance",
        )
        first_kept = _forecast_cutoff_date(workspace, workspace.clock.time(end), newest)
        dropped = expire_forecasts(connection, first_kept)
    # Training stores a model before listing it, so without this lock a new model could be deleted as unlisted.
    with workspace.database.lock("training", wait=False) as has_lock:
        if has_lock:
            with workspace.database.transaction() as connection:
                listed = expire_models(connection, first_kept)
            remove_other_models(workspace.objects, listed)
    return _deletion_notes("forecasts", first_kept, dropped)


def _forecast_cutoff_date(workspace: Workspace, data_end: datetime, newest_issue: datetime | None) -> date:
    latest = min(data_end, newest_issue or data_end)
    return (latest.astimezone(UTC) - timedelta(workspace.settings.keep_forecast_days)).date()


def _deletion_notes(kind: str, first_kept: date, dropped: int | None) -> list[str]:
    """Describe a deletion of forecasts. `dropped` is None if a query kept them from being deleted."""
    if dropped is None:
        return [f"Retention: a long query is using the {kind}, so the old ones stay until next time"]
    return [f"Retention: {kind} issued before {first_kept} deleted"] if dropped else []


def _delete_old_history(workspace: Workspace, end: int) -> list[str]:
    """Delete old readings by whole chunks, so up to four days more than the setting are kept."""
    clock, keep_days = workspace.clock, workspace.settings.keep_history_days
    if keep_days is None:
        return []
    # A chunk of hourly readings may end up to an hour later than one of five-minute readings.
    stop_chunk = int(clock.midnight(clock.day(end - 1) - keep_days) - SLOTS_PER_HOUR) // CHUNK_SLOTS
    first_kept = date_of(int(clock.day(stop_chunk * CHUNK_SLOTS + SLOTS_PER_HOUR - 1)) + 1)
    with workspace.database.lock("writing"):
        with workspace.database.transaction() as connection:
            dropped, groups = expire_history(connection, first_kept), load_groups(connection)
            drop_blocks_before(connection, stop_chunk)
            delete_before(connection, first_kept, clock.time(int(clock.midnight(day_of(first_kept)))))
        for group in groups.values():
            remove_chunks_before(workspace.objects, group, stop_chunk)
    return [f"Retention: history before {first_kept} deleted"] if dropped else []
