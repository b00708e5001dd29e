"""Travel times with their ranges, from the sections' gathered forecasts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.compiling import compiled
from sections.history.nan_statistics import quantiles
from sections.measures import MISSING, SPEED
from sections.methods.contract import Courses
from sections.network.carriageways import Lineup
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import Bottlenecks, find_bottlenecks
from sections.routing.driving import drive, latest_departure
from sections.routing.road_map import Path, RoadMap
from sections.scoring.calibration import TRAVEL_FLOOR_SHARE, Stretch

HORIZON_MIN = HORIZON_SLOTS * SLOT_MIN
DEPARTURES_MIN = np.arange(0.0, HORIZON_MIN, SLOT_MIN)


@dataclass(frozen=True, eq=False)
class TravelTimes:
    """Minutes as (path, departure); NaN for a path that has a stretch without a forecast."""

    minutes: Floats
    p10: Floats
    p90: Floats
    free_flow_minutes: Floats
    """(path,)."""


class NetworkSpeeds:
    """The forecast of every stretch. A detector that has never reported borrows its nearest neighbour's."""

    def __init__(
        self, road_map: RoadMap, parts: Iterable[tuple[Ints, Courses]], stretch: Stretch | None = None
    ) -> None:
        """Each part is a section's courses, with the map's index of each of its detectors."""
        self._stretch = stretch
        parts, detectors = list(parts), len(road_map.stretch_km)
        courses = max((len(part.speeds) for _, part in parts), default=2)
        speeds = np.full((courses, detectors, HORIZON_SLOTS), MISSING, np.int16)
        free_flow = np.full(detectors, MISSING, np.int16)
        in_a_part = np.zeros(detectors, np.bool_)
        for indices, part in parts:
            # A section with fewer scenarios than the others repeats its own.
            speeds[:, indices] = part.speeds[[0, *(1 + np.arange(courses - 1) % (len(part.speeds) - 1))]]
            free_flow[indices], in_a_part[indices] = part.free_flow, True
        stand_ins = road_map.stand_ins(free_flow != MISSING)
        borrowing = np.flatnonzero(in_a_part & (free_flow == MISSING) & (stand_ins >= 0))
        speeds[:, borrowing], free_flow[borrowing] = (
            speeds[:, stand_ins[borrowing]],
            free_flow[stand_ins[borrowing]],
        )
        self._speed_kmh, self._free_flow_kmh = SPEED.unpack(speeds), SPEED.unpack(free_flow)
        self._own_free_flow_kmh = self._free_flow_kmh.copy()
        self._own_free_flow_kmh[borrowing] = np.nan

    def lacking(self, path: Path) -> Ints:
        """The path's detectors that have no forecast."""
        return path.detectors[np.isnan(self._free_flow_kmh[path.detectors])]

    def travel_times(self, paths: Sequence[Path], departures_min: Floats = DEPARTURES_MIN) -> TravelTimes:
        """The range comes from whole scenarios: adding up each stretch's own range would overstate it."""
        driven = drive(self._speed_kmh, paths, departures_min)
        minutes, (p10, p90) = driven[0], quantiles(driven[1:], [0.1, 0.9])
        p10, p90 = np.minimum(p10, minutes), np.maximum(p90, minutes)
        if self._stretch is not None:
            p10, p90 = self._stretch.apply(
                minutes, p10, p90, TRAVEL_FLOOR_SHARE * minutes, departures_min / SLOT_MIN
            )
        free_flow = drive(self._free_flow_kmh[None, :, None], paths, np.zeros(1))[0, :, 0]
        return TravelTimes(minutes, np.maximum(p10, 0), p90, free_flow)

    def latest_departure(self, path: Path, arrive_min: float) -> float:
        return latest_departure(self._speed_kmh[0], path, arrive_min)

    def bottlenecks(
        self, lineup: Lineup, rule: BottleneckRule, measured_kmh: Floats | None = None
    ) -> Bottlenecks:
        """As forecast, or those in (detector, step) speeds that were then measured."""
        courses = self._speed_kmh if measured_kmh is None else measured_kmh[None]
        return find_bottlenecks(lineup, courses, self._own_free_flow_kmh, rule)


# MERGED: The travel times that really were, driven through measured speeds.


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
