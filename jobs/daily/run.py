"""`daily`: bring all that is derived from history up to date."""

from collections.abc import Sequence
from dataclasses import dataclass

from jobs.daily.retention import apply_demand_retention, apply_retention
from jobs.daily.update_models import update_models
from jobs.daily.update_outlook import update_outlook
from jobs.daily.update_scores import update_scores
from jobs.demand.snapshot import update_demand_dates
from jobs.measurements.copy_readings import complete_copy
from jobs.measurements.update_performance import update_performance
from jobs.removal.readings import finish_interrupted_removal
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.update_date_list import DateLists, update_date_lists
from jobs.runtime.job_records import events, record_job_run
from jobs.runtime.locale import update_country_calendar
from jobs.runtime.snapshot import Snapshot, locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.methods.registry import get_method
from storage.arrays.codec import DamagedChunkError
from storage.arrays.reshaping import GroupReshaper
from storage.database.tables.measured.readings import vacuum_copy
from storage.database.tables.network import name_generated_routes
from storage.database.tables.outlook.writing import delete_outlook
from storage.database.tables.stored_days import data_until, finish_abandoned_writing
from storage.database.tables.undo_journal import expire_journal


@dataclass(frozen=True)
class DailyOutcome:
    """What a run of `daily` did, and what failed."""

    date_lists: DateLists
    done: Sequence[str] = ()
    """What was forecast, trained, calibrated or deleted, in words."""
    failures: Sequence[str] = ()
    dates_scored: int = 0


def run_daily(workspace: Workspace, for_slot: int | None = None, method: str | None = None) -> DailyOutcome:
    """Update the date lists, thresholds, outlook, models, live scores and measurements, and delete expired data.

    The outlook and the models are for cycles from `for_slot` on: by default, from the end of the data.
    """
    method = method or workspace.settings.method
    get_method(method)
    with record_job_run(workspace, "daily") as failures, workspace.progress.busy("The daily job"):
        outcome = _update_all(workspace, for_slot, method)
        failures += outcome.failures
    for failure in outcome.failures:
        events.error("%s", failure, extra={"event": "daily_failed"})
    done = [f"{outcome.date_lists.updated} rows of the date list", f"{outcome.dates_scored} dates scored"]
    events.info("daily: %s", "; ".join([*done, *outcome.done]), extra={"event": "daily"})
    return outcome


def _update_all(workspace: Workspace, for_slot: int | None, method: str) -> DailyOutcome:
    _tidy_after_writers(workspace)
    with workspace.database.transaction() as connection:
        update_country_calendar(connection, workspace.store.country)
        name_generated_routes(connection)
        end = data_until(connection)
        if end is None:
            delete_outlook(connection)
    demand_deletions = apply_demand_retention(workspace)
    update_demand_dates(workspace)
    if end is None:
        return DailyOutcome(DateLists({}, 0, {}), demand_deletions)
    last_day, today = workspace.clock.day([end, end if for_slot is None else min(for_slot, end)]).tolist()
    with locked_snapshot(workspace) as snapshot:
        date_lists = update_date_lists(workspace, snapshot, last_day + 1)
        snapshot = update_inputs_and_plan(
            workspace, snapshot, range(today, today + 1), [method], date_lists=date_lists
        ).snapshot
        first_day = today if for_slot is None else int(workspace.clock.day(for_slot))
        outlook, outlook_failures = update_outlook(workspace, snapshot, date_lists, first_day)
        learned, failures = update_models(workspace, snapshot, method, today)
        scored = update_scores(workspace, snapshot, date_lists)
        measure_failures = _update_measurements(workspace, snapshot, date_lists)
    date_list_failures = [
        f"Section {section_id} failed: {cause}" for section_id, cause in date_lists.failures.items()
    ]
    done = [*outlook, *learned, *apply_retention(workspace, end), *demand_deletions]
    failures = [*date_list_failures, *outlook_failures, *failures, *scored.failures, *measure_failures]
    complete_copy(workspace)
    vacuum_copy(workspace.database)
    return DailyOutcome(date_lists, done, failures, scored.updated)


def _update_measurements(workspace: Workspace, snapshot: Snapshot, date_lists: DateLists) -> list[str]:
    """Measure the new dates' queues and travel times, and return the cause if a damaged chunk prevents that."""
    try:
        update_performance(workspace, snapshot, date_lists)
    except DamagedChunkError as error:
        return [f"Measuring queues and travel times failed: {error}"]
    return []


def _tidy_after_writers(workspace: Workspace) -> None:
    """Complete the work of a killed writer, and drop the undo journal's old blocks. A running writer is left alone."""
    with workspace.database.lock("writing", wait=False) as has_lock:
        if has_lock:
            with workspace.database.transaction() as connection:
                finish_abandoned_writing(connection)
            with workspace.objects.lock_folder():
                finish_interrupted_removal(workspace)
            with workspace.database.transaction() as connection:
                expire_journal(connection, workspace.settings.keep_inbox_days)
            GroupReshaper(workspace.database, workspace.objects, workspace.clock).delete_unused()
