"""Taking back a file and deleting readings or cycles, and then bringing what is derived from them up to date."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from jobs.daily.update_scores import update_scores
from jobs.measurements.copy_readings import complete_copy
from jobs.measurements.update_performance import update_performance, update_reliability
from jobs.removal.readings import (
    finish_interrupted_removal,
    groups_holding,
    remove_readings,
    writing_readings,
)
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.job_records import events
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import date_of
from sections.errors import InputError, RoadcastError
from storage.arrays.survey import GroupSurvey
from storage.database.tables import partitions, undo_journal
from storage.database.tables.date_list import last_listed_day
from storage.database.tables.live.alerts import delete_alerts
from storage.database.tables.measured.performance import has_measured_months
from storage.database.tables.operations import LoggedFile, find_logged_file
from storage.database.tables.scores import delete_scores, has_scores_from
from storage.database.tables.undo_journal import Removal


@dataclass(frozen=True)
class Undone:
    """The file that was taken back, and the days that it had readings for."""

    file: LoggedFile
    days: range
    failures: Sequence[str]
    """Why the date list or the scores could not be brought up to date now."""


@dataclass(frozen=True, eq=False)
class ChosenReadings:
    """The stored readings that a deletion would remove."""

    days: range
    detector_keys: Ints
    value_count: int


def undo(workspace: Workspace, ingest_id: int | None) -> Undone:
    """Take back one file of readings: by default the newest that has not been taken back.

    If an undo was interrupted, the default is to finish that one, so running the command again is safe.
    """
    with workspace.database.lock("writing"), workspace.objects.lock_folder():
        with workspace.database.snapshot() as connection:
            removal = undo_journal.load_removal(connection)
        if removal is None or removal.ingest_id is None or ingest_id not in (None, removal.ingest_id):
            finish_interrupted_removal(workspace)
            file = _require_undoable(workspace, ingest_id)
            removal = _begin_undo(workspace, file.ingest_id)
        else:
            file = _require_undoable(workspace, removal.ingest_id)
        remove_readings(workspace, removal)
    failures = _update_derived_and_end(workspace, removal)
    events.info("Took back %s", file.file, extra={"event": "file_undone", "ingest_id": file.ingest_id})
    return Undone(file, removal.days, failures)


def choose_readings(workspace: Workspace, days: range, detector_ids: Sequence[str]) -> ChosenReadings:
    """Count the readings of `days`, for the given detectors or else for all, retired ones included."""
    with locked_snapshot(workspace) as snapshot:
        known = snapshot.network.detector_keys
        for detector_id in detector_ids:
            if detector_id not in known:
                closest = get_close_matches(detector_id, known, n=1)
                advice = f'Did you mean "{closest[0]}"?' if closest else "The view `detectors` lists them."
                raise InputError(f'--detector: there is no detector "{detector_id}". {advice}')
        keys = np.array(sorted({known[detector_id] for detector_id in detector_ids or known}), np.int64)
        count = sum(
            GroupSurvey(workspace.objects, group, workspace.clock).count_readings(
                days, np.flatnonzero(columns >= 0)
            )
            for group, columns in groups_holding(workspace, keys)
        )
    return ChosenReadings(days, keys, count)


def delete_readings(workspace: Workspace, chosen: ChosenReadings) -> list[str]:
    """Delete readings for good. Return why the date list or the scores could not be brought up to date now."""
    with writing_readings(workspace):
        with workspace.database.transaction() as connection:
            removal = undo_journal.begin_removal(connection, None, chosen.days, chosen.detector_keys)
        remove_readings(workspace, removal)
    span = date_of(chosen.days[0]), date_of(chosen.days[-1])
    events.info("Deleted the readings from %s to %s", *span, extra={"event": "readings_deleted"})
    return _update_derived_and_end(workspace, removal)


def count_cycles(workspace: Workspace, days: range) -> list[int]:
    """Return the numbers of speed forecasts and of O-D forecasts that were issued on `days`."""
    first, stop = map(workspace.clock.time, workspace.clock.midnight([days.start, days.stop]))
    with workspace.database.snapshot() as connection:
        return [
            partitions.count_forecasts(connection, first, stop, tables) for tables in partitions.ALL_TABLES
        ]


def delete_cycles(workspace: Workspace, days: range) -> list[int]:
    """Delete the forecasts issued on `days`, with their scores and alerts. Return what `count_cycles` does."""
    first, stop = map(workspace.clock.time, workspace.clock.midnight([days.start, days.stop]))
    with workspace.database.transaction() as connection:
        counts = [
            partitions.delete_forecasts(connection, first, stop, tables) for tables in partitions.ALL_TABLES
        ]
        delete_scores(connection, days)
        delete_alerts(connection, first, stop)
    return counts


def _require_undoable(workspace: Workspace, ingest_id: int | None) -> LoggedFile:
    with workspace.database.snapshot() as connection:
        file = find_logged_file(connection, ingest_id)
    if file is None and ingest_id is None:
        raise InputError("There is no file of readings to take back.")
    if file is None:
        raise InputError(f"There is no ingest {ingest_id}. The view `ingests` gives each file's ingest_id.")
    name = f"Ingest {file.ingest_id} ({file.file})"
    if file.undone_at is not None:
        raise InputError(f"{name} has already been taken back.")
    if file.error is not None:
        raise InputError(f"{name} was refused, so nothing of it was stored.")
    if file.holds != "readings":
        raise InputError(
            f"{name} holds {file.holds}, and only readings can be taken back. Ingest a corrected file over it."
        )
    if not file.undoable:
        raise InputError(
            f"{name} can no longer be taken back: it is older than keep_inbox_days, or than the store's upgrade. "
            "Use `roadcast delete readings`, and ingest the right files again."
        )
    return file


def _begin_undo(workspace: Workspace, ingest_id: int) -> Removal:
    clock = workspace.clock
    with workspace.database.transaction() as connection:
        days = [
            int(clock.day(place.variable.slots(place.chunk, clock)[row]))
            for place in undo_journal.load_places(connection, ingest_id)
            for row in (place.rows[0], place.rows[-1])
        ]
        span = range(min(days, default=0), max(days, default=-1) + 1)
        keys = undo_journal.load_detector_keys(connection, ingest_id)
        return undo_journal.begin_removal(connection, ingest_id, span, keys)


def _update_derived_and_end(workspace: Workspace, removal: Removal) -> list[str]:
    """Update the date list, scores and performance as far as they had been computed, and record the removal's end.

    Returns the causes of any failures. They do no harm: the changed days have new versions, so the next cycle
    or `daily` does the same work.
    """
    with workspace.database.snapshot() as connection:
        last_day = last_listed_day(connection)
        # The cycles of the evening before reach into the first day.
        was_scored = removal.ingest_id is None or has_scores_from(connection, removal.days.start - 1)
        was_measured = has_measured_months(connection)
    failures: list[str] = []
    if last_day is not None and removal.days:
        try:
            with locked_snapshot(workspace) as snapshot:
                date_lists = update_date_lists(workspace, snapshot, last_day + 1)
                failures += date_lists.failures.values()
                if was_scored:
                    failures += update_scores(workspace, snapshot, date_lists).failures
                if was_measured:
                    update_performance(workspace, snapshot, date_lists)
            complete_copy(workspace)
        except RoadcastError as error:
            failures.append(str(error))
    update_reliability(workspace)
    with workspace.database.transaction() as connection:
        undo_journal.end_removal(connection, removal)
    return failures
