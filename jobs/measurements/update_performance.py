"""Measure how the roads performed on each stored date: its queues, its travel times, and each month's reliability."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial
from hashlib import blake2b

import numpy as np

from jobs.runtime.forecasting.update_date_list import DateLists
from jobs.runtime.network_readings import NetworkReadings
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, SLOTS_PER_HOUR, day_of
from sections.health.diagnosis import LOOK_BACK_DAYS
from sections.history.usual_speeds import FREE_FLOW_DAYS
from sections.measures import FLOW, SPEED
from sections.queues.measured import bottlenecks_of_day
from sections.routing.travel_times import measured_minutes
from sections.scoring.reliability import QuarterHours
from storage.database.connection import lock_until_commit
from storage.database.tables.calendar import load_calendar
from storage.database.tables.measured import performance
from storage.database.tables.measured.performance import MeasuredDay

_BATCH_DETECTOR_DAYS = 60_000
"""The size of a batch, whose speeds and flows take 70 MB."""
_MIN_BATCH_DAYS = 4


def update_performance(workspace: Workspace, snapshot: Snapshot, date_lists: DateLists) -> int:
    """Measure the dates that are new or have changed, and return their number.

    A date whose readings have expired keeps what was measured on it.
    """
    if date_lists.failures:  # the faults to mask are not all known
        return 0
    with workspace.database.snapshot() as connection:
        saved = performance.load_measured_versions(connection)
    due = {day: new for day, new in _input_versions(workspace, snapshot) if saved.get(day) != new}
    measured = _measure_days(workspace, snapshot, date_lists, list(due))
    for each in workspace.progress.track(measured, "Measuring queues", len(due)) if due else ():
        with workspace.database.transaction() as connection:
            lock_until_commit(connection, "performance")
            performance.save_measured_day(connection, snapshot.clock, each, due[each.day])
    update_reliability(workspace)
    return len(due)


def update_reliability(workspace: Workspace) -> None:
    """Compute the reliability of each month in which a measured day has come, changed or gone."""
    with workspace.database.transaction() as connection:
        lock_until_commit(connection, "performance")
        calendar = load_calendar(connection)
        for month, version in performance.outdated_months(connection).items():
            days = range(day_of(month), day_of((month + timedelta(days=31)).replace(day=1)))
            by_route = {
                key: QuarterHours.of_trips(slots, minutes, workspace.clock, calendar).reliability()
                for key, slots, minutes in performance.load_trips(connection, days)
            }
            performance.save_reliability(connection, month, version, by_route)


def _input_versions(workspace: Workspace, snapshot: Snapshot) -> Iterator[tuple[int, int]]:
    """Yield each stored day with a checksum of all that its measurements depend on.

    That is the rules, the roads and routes, and the readings from the week that gives the free-flow speeds,
    with the days that its faults are judged by, to the day after.
    """
    network, layout, parameters = snapshot.network, snapshot.layout(), workspace.settings.parameters
    order = network.detector_order
    common = blake2b(repr((parameters.bottlenecks, parameters.dates)).encode(), digest_size=6)
    for array in (network.keys[order.detectors], order.carriageway, order.start_km, order.length_km):
        common.update(array.tobytes())
    for route, path in zip(layout.routes, layout.paths, strict=True):
        common.update(
            route.route_id.encode() + network.keys[path.detectors].tobytes() + path.length_km.tobytes()
        )
    for day in snapshot.days.tolist():
        first, checksum = day - FREE_FLOW_DAYS - LOOK_BACK_DAYS, common.copy()
        versions = sorted(stored.span_version(first, day + 2) for stored in snapshot.all_versions.values())
        checksum.update(repr((day, versions)).encode())
        yield day, int.from_bytes(checksum.digest())


def _measure_days(
    workspace: Workspace, snapshot: Snapshot, date_lists: DateLists, days: Sequence[int]
) -> Iterator[MeasuredDay]:
    """Yield what happened on each day, reading the history once for each batch of days."""
    size = max(_BATCH_DETECTOR_DAYS // len(snapshot.network.detectors), _MIN_BATCH_DAYS)
    for number in sorted({day // size for day in days}):
        batch = [day for day in days if day // size == number]
        around = range(batch[0] - FREE_FLOW_DAYS, batch[-1] + 2)
        speeds = NetworkReadings.read(snapshot, date_lists.by_section, SPEED, around)
        flows = NetworkReadings.read(snapshot, date_lists.by_section, FLOW, range(batch[0] - 2, around.stop))
        with ThreadPoolExecutor(2) as threads:
            yield from threads.map(partial(_measure_day, workspace, snapshot, speeds, flows), batch)


def _measure_day(
    workspace: Workspace, snapshot: Snapshot, speeds: NetworkReadings, flows: NetworkReadings, day: int
) -> MeasuredDay:
    network, layout = snapshot.network, snapshot.layout()
    midnights = snapshot.clock.midnight(np.arange(day - 1, day + 3))
    # The extra hour tells a queue that starts at midnight from one that was there before.
    slots = range(midnights[0] - SLOTS_PER_HOUR, midnights[-1])
    steps, speed_kmh = midnights - slots.start, speeds.between(slots)
    queues = bottlenecks_of_day(
        network.detector_order,
        speed_kmh,
        flows.between(slots),
        speeds.free_flow_kmh(day),
        workspace.settings.parameters.bottlenecks,
        steps[:3],
    )
    departures_min = SLOT_MIN * (SLOTS_PER_HOUR + np.arange(steps[2] - steps[1], dtype=np.float64))
    day_and_night = speed_kmh[:, steps[1] - SLOTS_PER_HOUR : (steps[2] + steps[3]) // 2]
    return MeasuredDay(
        day,
        np.array([network.route_keys[route.route_id] for route in layout.routes], np.int64),
        measured_minutes(network.road_map, layout.paths, day_and_night, departures_min),
        queues,
        network.keys[queues.detector],
        slots.start,
    )
