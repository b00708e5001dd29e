"""Moving the cuts of long local sections to where neighbouring speeds correlate least.

They are placed from a section's first week of readings, and hold for the cycles after that week.
"""

from collections import defaultdict

import numpy as np

from jobs.runtime.snapshot import Snapshot, take_snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.history.readings import Need
from sections.measures import SPEED
from sections.network.cuts import has_movable_cuts, recut
from sections.network.global_section import GlobalSection, in_column_order
from storage.database.tables.network import Cut, network_version, save_cuts

_FIRST_DAYS = 7


def update_cuts(workspace: Workspace, snapshot: Snapshot) -> Snapshot:
    """Gives the snapshot to go on with."""
    network = snapshot.network
    due = {section: cut for section in snapshot.layout().sections if (cut := _due(snapshot, section))}
    if not due:
        return snapshot
    planned = defaultdict(list)
    for detector in in_column_order(network.as_planned(network.cuts)):
        if detector.kind != "gate":
            planned[detector.global_section].append(detector)
    cuts = {}
    local_sections: dict[str, str | None] = {}
    for section, cut in due.items():
        detectors = planned[section.section_id]
        if has_movable_cuts(detectors, network.named, network.junctions):
            starts = snapshot.clock.midnight(snapshot.versions(section).days[:_FIRST_DAYS])
            try:
                speeds = [_day_of_speeds(snapshot, section, start) for start in starts.tolist()]
            except RoadcastError:  # the date list and the forecast name the cause
                continue
            moved = recut(detectors, network.named, network.junctions, np.concatenate(speeds))
            local_sections |= dict(zip((d.detector_id for d in detectors), moved, strict=True))
        cuts[section.section_id] = cut
    with workspace.database.transaction() as connection:
        if network_version(connection, lock=True) == network.version:
            save_cuts(connection, cuts, local_sections)
    return take_snapshot(workspace)


def _due(snapshot: Snapshot, section: GlobalSection) -> Cut | None:
    stored, held = snapshot.versions(section), snapshot.network.cuts.get(section.section_id)
    if len(stored.days) < _FIRST_DAYS:
        return None
    known_from = int(stored.days[_FIRST_DAYS - 1]) + 1
    cut = Cut(known_from, stored.combined(0, known_from))
    # When the oldest days are deleted, the cuts stay.
    return cut if held is None or (cut != held and cut.known_from <= held.known_from) else None


def _day_of_speeds(snapshot: Snapshot, section: GlobalSection, start: int) -> Floats:
    stop = int(snapshot.clock.midnight(snapshot.clock.day(start) + 1))
    readings = snapshot.stored(section).read(Need(SPEED, section.road_columns), start, stop)
    return np.asarray(readings.read([start], stop - start)[0])
