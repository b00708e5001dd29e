"""Travel times: forecast with their ranges from all the sections' speeds, and as they were then measured."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.compiling import compiled
from sections.history.nan_statistics import nan_quantiles
from sections.measures import MISSING, SPEED
from sections.methods.contract import SpeedScenarios
from sections.network.carriageways import DetectorOrder
from sections.outlook.trips import Outlook
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import Bottlenecks, find_bottlenecks
from sections.routing.driving import drive, latest_departure
from sections.routing.road_map import Path, RoadMap
from sections.scoring.calibration import TRAVEL_FLOOR_SHARE, RangeScale

HORIZON_MIN = HORIZON_SLOTS * SLOT_MIN
DEPARTURES_MIN = np.arange(0.0, HORIZON_MIN, SLOT_MIN)


_MIN_MEASURED_SHARE = 0.8
_MAX_GAP_SLOTS = 6
_MIN_SCENARIOS = 8
"""With fewer scenarios than this, their median is too noisy to serve as the travel time."""
_LONG_ROUTE_KM, _LONG_ROUTE_LEVEL = 100.0, 4 / 7
"""The quantile of the scenarios' trips that is the median of real trips, on a route of this length or more."""
_DEPARTURE_TOLERANCE_MIN = 1e-3


@dataclass(frozen=True, eq=False)
class TravelTimes:
    """Forecast minutes and their range, as (path, departure).

    A path is NaN if one of its stretches has no forecast.
    """

    minutes: Floats
    p10: Floats
    p90: Floats
    free_flow_minutes: Floats
    """(path,)."""


class NetworkSpeeds:
    """The forecast speeds and scenarios of every stretch of the network.

    A detector that has never reported borrows the speeds of its nearest neighbour.
    """

    def __init__(
        self,
        road_map: RoadMap,
        parts: Iterable[tuple[Ints, SpeedScenarios]],
        range_scale: RangeScale | None = None,
    ) -> None:
        """Gather the sections' forecasts.

        Each part is the road map's indices of a section's detectors, and that section's `SpeedScenarios`.
        `range_scale` calibrates the ranges of travel times.
        """
        self._range_scale = range_scale
        parts, detectors = list(parts), len(road_map.stretch_km)
        scenarios = max((len(part.speeds) for _, part in parts), default=2)
        speeds = np.full((scenarios, detectors, HORIZON_SLOTS), MISSING, np.int16)
        free_flow = np.full(detectors, MISSING, np.int16)
        in_a_part = np.zeros(detectors, np.bool_)
        for indices, part in parts:
            # A section with fewer scenarios than the others repeats its own.
            speeds[:, indices] = part.speeds[[0, *(1 + np.arange(scenarios - 1) % (len(part.speeds) - 1))]]
            free_flow[indices], in_a_part[indices] = part.free_flow, True
        fallbacks = road_map.fallback_detectors(free_flow != MISSING)
        borrowing = np.flatnonzero(in_a_part & (free_flow == MISSING) & (fallbacks >= 0))
        speeds[:, borrowing], free_flow[borrowing] = (
            speeds[:, fallbacks[borrowing]],
            free_flow[fallbacks[borrowing]],
        )
        self._speed_kmh, self._free_flow_kmh = SPEED.unpack(speeds), SPEED.unpack(free_flow)
        self._own_free_flow_kmh = self._free_flow_kmh.copy()
        self._own_free_flow_kmh[borrowing] = np.nan

    def continued(self, outlook: Outlook | None, issue_slot: int) -> Self:
        """Return these speeds followed by the outlook's, for trips that run past the horizon.

        A detector without an outlook keeps its last speeds. Find bottlenecks in the original, not in the result.
        """
        if outlook is None:
            return self
        detectors, outlook_kmh = outlook.after_horizon(issue_slot, len(self._speed_kmh) - 1)
        joined = copy(self)
        joined._speed_kmh = np.pad(self._speed_kmh, [(0, 0), (0, 0), (0, outlook_kmh.shape[2])], "edge")
        joined._speed_kmh[:, detectors, HORIZON_SLOTS:] = outlook_kmh
        # A detector that the cycle has no forecast for still has none.
        joined._speed_kmh[:, np.isnan(self._free_flow_kmh)] = np.nan
        return joined

    def detectors_without_forecast(self, path: Path) -> Ints:
        """Return the path's detectors that have no forecast."""
        return path.detectors[np.isnan(self._free_flow_kmh[path.detectors])]

    def travel_times(self, paths: Sequence[Path], departures_min: Floats = DEPARTURES_MIN) -> TravelTimes:
        """Return the travel time of each path for each departure, with its p10 and p90.

        The range comes from driving whole scenarios: adding up each stretch's own range would overstate it.
        """
        driven = drive(self._speed_kmh, paths, departures_min)
        minutes, (p10, p90) = _median_minutes(driven, paths), nan_quantiles(driven[1:], [0.1, 0.9])
        p10, p90 = np.minimum(p10, minutes), np.maximum(p90, minutes)
        if self._range_scale is not None:
            p10, p90 = self._range_scale.apply(
                minutes, p10, p90, TRAVEL_FLOOR_SHARE * minutes, departures_min / SLOT_MIN
            )
        free_flow = drive(self._free_flow_kmh[None, :, None], paths, np.zeros(1))[0, :, 0]
        return TravelTimes(minutes, np.maximum(p10, 0), p90, free_flow)

    def latest_departure(self, path: Path, arrive_min: float) -> float:
        """Return the latest departure that arrives by `arrive_min`, in minutes after the issue time."""
        if len(self._speed_kmh) <= _MIN_SCENARIOS:
            return latest_departure(self._speed_kmh[0], path, arrive_min)
        each = [latest_departure(scenario, path, arrive_min) for scenario in self._speed_kmh[1:]]
        early, late = min(each), max(each)
        while late - early > _DEPARTURE_TOLERANCE_MIN:
            middle = (early + late) / 2
            minutes = _median_minutes(
                drive(self._speed_kmh, [path], np.array([max(middle, 0)])), [path]
            ).item()
            early, late = (middle, late) if middle + minutes <= arrive_min else (early, middle)
        return early

    def bottlenecks(
        self, detector_order: DetectorOrder, rule: BottleneckRule, measured_kmh: Floats | None = None
    ) -> Bottlenecks:
        """Find the forecast bottlenecks or, given measured speeds (detector, step), those that occurred."""
        scenarios = self._speed_kmh if measured_kmh is None else measured_kmh[None]
        return find_bottlenecks(detector_order, scenarios, self._own_free_flow_kmh, rule)


def _median_minutes(driven: Floats, paths: Sequence[Path]) -> Floats:
    """Return the median trip as (path, departure), from trips through the forecast and each scenario.

    Driving through each place's median speed is too quick: a queue is unlikely at any one place, yet a long
    trip usually meets one. The scenarios have such queues, though not the rare worst ones, so the quantile
    taken rises a little above the half with the route's length.
    """
    if len(driven) <= _MIN_SCENARIOS:
        return np.asarray(driven[0])
    ordered, length_km = np.sort(driven[1:], axis=0), np.array([path.length_km.sum() for path in paths])
    position = np.interp(length_km, [0, _LONG_ROUTE_KM], [0.5, _LONG_ROUTE_LEVEL]) * (len(ordered) - 1)
    weights = (1 - np.abs(np.arange(len(ordered))[:, None] - position)).clip(0).astype(driven.dtype)
    return np.asarray((ordered * weights[:, :, None]).sum(axis=0))


def measured_minutes(
    road_map: RoadMap, paths: Sequence[Path], measured_kmh: Floats, departures_min: Floats
) -> Floats:
    """Return the travel times (path, departure) through measured speeds (detector, step), which may have NaN.

    Gaps of up to half an hour are interpolated, and a silent detector takes its neighbour's speed. A longer
    gap is filled along the road, at the steps when 80% of the path's length was measured. The result is NaN for a
    trip that meets a gap that is left, runs past the last step, or has under 80% of its length measured at all.
    """
    has_readings = np.asarray(~np.isnan(measured_kmh).all(axis=1))
    fallbacks = road_map.fallback_detectors(has_readings)
    speeds = _interpolate_gaps(np.where(fallbacks[:, None] >= 0, measured_kmh[fallbacks], np.float32("nan")))
    minutes = drive(speeds[None], paths, departures_min)[0]
    for index in np.flatnonzero(np.isnan(minutes).any(axis=1)).tolist():
        path = paths[index]
        with_gaps = speeds[path.detectors]
        speeds[path.detectors] = _fill_along_road(with_gaps, path.length_km)
        minutes[index] = drive(speeds[None], [path], departures_min)[0, 0]
        speeds[path.detectors] = with_gaps
    share = np.array(
        [path.length_km[has_readings[path.detectors]].sum() / path.length_km.sum() for path in paths]
    )
    valid = (share[:, None] >= _MIN_MEASURED_SHARE) & (departures_min + minutes <= speeds.shape[1] * SLOT_MIN)
    return np.where(valid, minutes, np.float32("nan"))


def _fill_along_road(speeds: Floats, length_km: Floats) -> Floats:
    """Return a path's (stretch, step) speeds, interpolated by distance at each step that has enough of them."""
    filled, middle_km = speeds.copy(), np.cumsum(length_km) - length_km / 2
    _interpolate_by_distance(filled, length_km, middle_km, _MIN_MEASURED_SHARE * sum(length_km.tolist()))
    return filled


@compiled
def _interpolate_by_distance(speeds: Floats, length_km: Floats, middle_km: Floats, needed_km: float) -> None:
    """Fill gaps in place as `np.interp` would, at the steps at which `needed_km` of the path have a speed."""
    stretches, steps = speeds.shape
    for step in range(steps):
        known_km, last = 0.0, -1
        for stretch in range(stretches):
            known_km += length_km[stretch] if speeds[stretch, step] == speeds[stretch, step] else 0.0
        for stretch in range(stretches + 1 if known_km >= needed_km > 0 else 0):
            if stretch < stretches and speeds[stretch, step] != speeds[stretch, step]:
                continue
            before, after = last if last >= 0 else stretch, stretch if stretch < stretches else last
            first_kmh, apart_km = np.float64(speeds[before, step]), middle_km[after] - middle_km[before]
            gradient = (speeds[after, step] - first_kmh) / apart_km if apart_km > 0 else 0.0
            for gap in range(last + 1, stretch):
                speeds[gap, step] = gradient * (middle_km[gap] - middle_km[before]) + first_kmh
            last = stretch


@compiled
def _interpolate_gaps(speeds: Floats) -> Floats:
    """Fill each row's short gaps in place, linearly. A short gap at the start takes the first speed."""
    for row in speeds:
        last = -1
        for step in range(len(row)):
            if row[step] != row[step]:
                continue
            if step - last - 1 <= _MAX_GAP_SLOTS:
                before = row[last] if last >= 0 else row[step]
                for gap in range(last + 1, step):
                    row[gap] = before + (row[step] - before) * (gap - last) / (step - last)
            last = step
    return speeds
