"""The travel times that really were, driven through measured speeds."""

from collections.abc import Sequence

import numpy as np

from sections.arrays import Floats, compiled
from sections.routing.driving import drive
from sections.routing.road_map import Path, RoadMap
from sections.routing.travel_times import HORIZON_MIN

_LEAST_MEASURED_SHARE = 0.8
_LONGEST_GAP_SLOTS = 6


def measured_minutes(
    road_map: RoadMap, paths: Sequence[Path], measured_kmh: Floats, departures_min: Floats
) -> Floats:
    """(path, departure), from (detector, step) speeds with NaN.

    Gaps of up to half an hour are bridged, and a silent detector takes its neighbour's speed. NaN for a
    trip that meets a longer gap, runs past the horizon, or has under 80% of its length measured.
    """
    heard = np.asarray(~np.isnan(measured_kmh).all(axis=1))
    stand_ins = road_map.stand_ins(heard)
    speeds = _bridged(np.where(stand_ins[:, None] >= 0, measured_kmh[stand_ins], np.float32("nan")))
    minutes = drive(speeds[None], paths, departures_min)[0]
    share = np.array([path.length_km[heard[path.detectors]].sum() / path.length_km.sum() for path in paths])
    valid = (share[:, None] >= _LEAST_MEASURED_SHARE) & (departures_min + minutes <= HORIZON_MIN)
    return np.where(valid, minutes, np.float32("nan"))


@compiled
def _bridged(speeds: Floats) -> Floats:
    for row in speeds:
        last = -1
        for step in range(len(row)):
            if row[step] != row[step]:
                continue
            if step - last - 1 <= _LONGEST_GAP_SLOTS:
                before = row[last] if last >= 0 else row[step]
                for gap in range(last + 1, step):
                    row[gap] = before + (row[step] - before) * (gap - last) / (step - last)
            last = step
    return speeds
