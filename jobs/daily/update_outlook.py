"""Make the seven-day outlook, unless the stored one was made from the same things."""

import time
from functools import partial
from hashlib import blake2b

import numpy as np

from cluster.dispatch import Task, TaskFailure
from jobs.runtime.forecasting.contexts import ContextBuilder
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.forecasting.update_date_list import DateLists
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, date_of
from sections.history.readings import ReadingRequest
from sections.history.view import History, SectionContext
from sections.measures import SPEED
from sections.outlook.dates import OUTLOOK_DAYS, DateWeights, usable_days, weigh_dates
from sections.outlook.speeds import OUTLOOK_SLOTS, SectionOutlook, section_outlook
from sections.outlook.trips import Outlook
from sections.wording import pluralise
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.calendar import load_calendar
from storage.database.tables.outlook.reading import load_holiday_names, outlook_version
from storage.database.tables.outlook.writing import delete_outlook, save_outlook


def update_outlook(
    workspace: Workspace, snapshot: Snapshot, date_lists: DateLists, first_day: int
) -> tuple[list[str], list[str]]:
    """Replace the outlook with one that begins on `first_day`. Return what was done and what failed, in words."""
    dates = plan_outlook_dates(workspace, date_lists, first_day)
    if dates is None:
        if not date_lists.failures:
            with workspace.database.transaction() as connection:
                delete_outlook(connection)
        return [], []
    version = _inputs_version(workspace, snapshot, dates)
    with workspace.database.snapshot() as connection:
        if outlook_version(connection) == version:
            return [], []
    sections, failures = _section_outlooks(workspace, snapshot, date_lists, dates)
    if sections:
        if failures or date_lists.failures:
            # No inputs have a negative checksum, so the next `daily` makes the outlook again.
            version = -time.time_ns()
        _drive_routes_and_save(workspace, snapshot, dates, sections, version)
    span = f"{date_of(first_day)} to {date_of(first_day + OUTLOOK_DAYS - 1)}"
    done = f"Outlook: {span}, from {pluralise(len(dates.days), 'earlier date')}"
    return [done] if sections else [], failures


def plan_outlook_dates(workspace: Workspace, date_lists: DateLists, first_day: int) -> DateWeights | None:
    """Return the weighted dates for an outlook that begins on `first_day`, or None if no earlier date is usable."""
    listed = (stored.dates for stored in date_lists.by_section.values())
    days = usable_days(listed, first_day, workspace.settings.parameters)
    if not len(days):
        return None
    with workspace.database.snapshot() as connection:
        return weigh_dates(load_calendar(connection), load_holiday_names(connection), days, first_day)


def _inputs_version(workspace: Workspace, snapshot: Snapshot, dates: DateWeights) -> int:
    """Return a checksum of all that an outlook depends on. The weights stand for the calendar."""
    readings = sorted(
        (key, own.span_version(0, dates.first_day)) for key, own in snapshot.all_versions.items()
    )
    inputs = (
        dates.first_day,
        dates.days.tolist(),
        dates.weights.tolist(),
        readings,
        snapshot.network.version,
    )
    digest = blake2b(repr((inputs, workspace.settings.parameters)).encode(), digest_size=7).digest()
    return 1 + int.from_bytes(digest)


def _section_outlooks(
    workspace: Workspace, snapshot: Snapshot, date_lists: DateLists, dates: DateWeights
) -> tuple[dict[str, SectionOutlook], list[str]]:
    """Return the outlook of each section that has one, and a line about each that failed."""
    layout = snapshot.layout(dates.first_day)
    contexts = ContextBuilder(workspace, date_lists.by_section, range(dates.first_day, dates.first_day + 1))
    tasks = [
        Task(
            s.section_id,
            partial(_outlook_on_worker, contexts.for_section(s), snapshot.stored_history(s), dates),
        )
        for s in layout.sections
        if len(s.road_columns)
    ]
    sections, failures = {}, []
    for task, outcome in workspace.run_tasks("Outlook", layout.loads, tasks):
        if isinstance(outcome, TaskFailure):
            failures.append(f"The outlook of section {task.section_id} failed: {outcome.cause}")
        else:
            sections[task.section_id] = outcome
    return sections, failures


def _outlook_on_worker(context: SectionContext, stored: StoredHistory, dates: DateWeights) -> SectionOutlook:
    now = int(context.clock.midnight(dates.first_day))
    # The whole history is requested, as cycles request it, so that both use one entry of the worker's cache.
    requests = [ReadingRequest(SPEED, context.section.road_columns)]
    readings = read_masked_readings(context, stored, requests, range(now, now + 1))
    return section_outlook(History(context, readings, now), dates)


def _drive_routes_and_save(
    workspace: Workspace,
    snapshot: Snapshot,
    dates: DateWeights,
    sections: dict[str, SectionOutlook],
    version: int,
) -> None:
    network, layout = snapshot.network, snapshot.layout(dates.first_day)
    parts = [(layout.map_indices[key], section.past_speeds) for key, section in sections.items()]
    outlook = Outlook(network.road_map, snapshot.clock, dates.first_day, dates.scenario_days(), parts)
    departures_min = np.arange(OUTLOOK_SLOTS) * float(SLOT_MIN)
    routes = {
        network.route_keys[route.route_id]: outlook.travel_times(path, outlook.slots.start, departures_min)
        for route, path in zip(layout.routes, layout.paths, strict=True)
    }
    keyed = [(layout.detector_keys[key], section) for key, section in sections.items()]
    with workspace.database.transaction() as connection:
        save_outlook(connection, snapshot.clock, dates, version, keyed, routes)
