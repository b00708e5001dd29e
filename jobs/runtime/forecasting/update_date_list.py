"""Keep the date list up to date: each stored date's day type, weather and detector health."""

import time
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from cluster.dispatch import NO_DEADLINE, Deadline, Task, TaskFailure
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import SLOT_S
from sections.health.diagnosis import LOOK_BACK_DAYS, DetectorHealthCheck, Diagnosis, health_requests
from sections.history.date_list import DateList
from sections.network.global_section import GlobalSection
from storage.arrays.stored_history import StoredHistory
from storage.database.connection import lock_until_commit
from storage.database.tables import date_list
from storage.database.tables.calendar import load_calendar
from storage.database.tables.conditions import WeatherReports
from storage.database.tables.date_list import NO_DATES, StoredDateList

_BATCH_DAYS = 64
_UNFINISHED_VERSION = 0
"""The version saved for a date that had not ended. No data has this version, so the date is listed again."""


@dataclass(frozen=True, eq=False)
class DateLists:
    """Every section's date list, with the number of rows just updated and the cause of each section's failure."""

    by_section: dict[str, StoredDateList]
    updated: int
    failures: dict[str, str]


def update_date_lists(
    workspace: Workspace, snapshot: Snapshot, stop_day: int, deadline: Deadline = NO_DEADLINE
) -> DateLists:
    """Classify and save the dates before `stop_day` that are new or have changed."""
    with workspace.database.snapshot() as connection:
        listed = date_list.load_date_lists(connection)
    layout, now = snapshot.layout(), int(time.time() // SLOT_S)
    rules_checksum = zlib.crc32(repr(workspace.settings.parameters.dates).encode())
    outdated, tasks = {}, []
    for section in layout.sections:
        stored = snapshot.versions(section)
        expected = stored.rolling_versions(LOOK_BACK_DAYS) ^ rules_checksum
        saved_versions = listed.get(section.section_id, NO_DATES).versions
        wanted = (stored.days < stop_day) & ~np.isin(expected, saved_versions)
        if wanted.any():
            days = stored.days[wanted]
            ended = snapshot.clock.midnight(days + 1) <= now
            outdated[section.section_id] = (
                section,
                days,
                np.where(ended, expected[wanted], _UNFINISHED_VERSION),
            )
            tasks.append(
                Task(
                    section.section_id,
                    partial(_diagnose_days, section, snapshot.stored_history(section), days, now),
                )
            )
    if not tasks:
        return DateLists(listed, 0, {})
    outcomes = {
        task.section_id: outcome
        for task, outcome in workspace.run_tasks("Date list", layout.loads, tasks, deadline)
    }
    health = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, TaskFailure)}
    return DateLists(
        by_section=_save_date_lists(
            workspace, snapshot, [(*outdated[key], health[key]) for key in sorted(health)]
        ),
        updated=sum(len(of_section) for of_section in health.values()),
        failures={
            key: outcome.cause for key, outcome in outcomes.items() if isinstance(outcome, TaskFailure)
        },
    )


def _diagnose_days(section: GlobalSection, stored: StoredHistory, days: Ints, now: int) -> list[Diagnosis]:
    """Check the detectors' health on each day. On a day that has not ended, only slots before `now` count."""
    found, clock = [], stored.clock
    for block in np.split(days, np.flatnonzero(np.diff(days // _BATCH_DAYS)) + 1):
        span = clock.midnight([block[0] - LOOK_BACK_DAYS, block[-1] + 1]).tolist()
        health_check = DetectorHealthCheck(
            section, clock, {n.measure: stored.read(n, *span) for n in health_requests(section)}
        )
        for day in block.tolist():
            start, stop = clock.midnight([day, day + 1]).tolist()
            found.append(health_check.diagnose(day, min(stop, now) if now > start else stop))
    return found


def _save_date_lists(
    workspace: Workspace, snapshot: Snapshot, found: list[tuple[GlobalSection, Ints, Ints, list[Diagnosis]]]
) -> dict[str, StoredDateList]:
    """Save the dates with their day type and weather, mark the usable dates, and return all date lists."""
    rules, clock = workspace.settings.parameters.dates, snapshot.clock
    all_days = [day for _, days, _, _ in found for day in (int(days[0]), int(days[-1]))] or [0]
    with workspace.database.transaction() as connection:
        lock_until_commit(connection, "date list")
        calendar = load_calendar(connection)
        reports = WeatherReports(connection, min(all_days), max(all_days) + 1)
        for section, days, versions, diagnoses in found:
            weather, ends = reports.for_roads(section.roads), clock.midnight(days + 1)
            classes = np.array(
                [weather.classify_day(day, end, rules.wet_mm) for day, end in zip(days, ends, strict=True)]
            )
            dates = DateList(
                days,
                calendar.day_types(days),
                classes,
                np.array([d.health.mean() for d in diagnoses]).round(6),
            )
            keys = [snapshot.network.detector_keys[detector_id] for detector_id in section.detector_ids]
            date_list.save_dates(connection, section.section_id, dates, versions, keys, diagnoses)
        listed = date_list.load_date_lists(connection)
        for section, *_ in found:
            dates = listed[section.section_id].dates
            date_list.mark_usable(connection, section.section_id, dates.day[dates.usable(rules.usable_share)])
    return listed
