"""Measured speeds from the store, to stand beside a forecast."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dashboard.data_source import Moment
from sections.arrays import Floats
from sections.clock import SLOTS_PER_HOUR
from sections.history.readings import Need
from sections.measures import SPEED
from sections.network.elements import Detector
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.stored_days import NO_VERSIONS, load_versions
from storage.database.tables.zarr_groups import load_groups


def measured_kmh(moment: Moment, detectors: Sequence[Detector], starts: Sequence[int], length: int) -> Floats:
    """(start, detector, slot), NaN where there is no reading."""
    groups, versions = load_groups(moment.connection), load_versions(moment.connection)
    places = defaultdict(list)
    for place, detector in enumerate(detectors):
        places[str(detector.global_section)].append(place)
    speeds = np.full((len(starts), len(detectors), length), np.nan, np.float32)
    for section_id, own in places.items():
        ids = tuple(detectors[place].detector_id for place in own)
        group, days = groups.get(section_id), versions.get(section_id, NO_VERSIONS)
        stored = StoredHistory(moment.source.store_url, moment.clock, ids, group, days)
        for index, start in enumerate(starts):
            readings = stored.read(Need(SPEED, np.arange(len(ids))), start - SLOTS_PER_HOUR, start + length)
            speeds[index, own] = readings.read([start], length)[0].T
    return speeds
