"""Ten detectors a kilometre apart: nine kilometres, which take nine minutes at 60 km/h."""

import numpy as np
import pytest

from sections.network.elements import Detector
from sections.routing.road_map import RoadMap
from sections.routing.travel_times import measured_minutes

ROAD = RoadMap([Detector(f"d{km}", "loop", "A", "N", km, True) for km in range(10)], [])


def _minutes(missing=np.s_[:0], depart_min=60):
    speeds = np.full((10, 72), 60, np.float32)
    speeds[missing] = np.nan
    return measured_minutes(ROAD, [ROAD.path("d0", "d9")], speeds, np.array([float(depart_min)])).item()


def test_gap_is_bridged_up_to_half_an_hour():
    assert _minutes(np.s_[4:6, 10:16]) == pytest.approx(9)
    assert np.isnan(_minutes(np.s_[4:6, 10:17]))


def test_a_longer_gap_is_filled_along_the_road_if_most_of_the_way_was_measured():
    speeds = np.full((10, 72), 60, np.float32)
    speeds[5:], speeds[4, 5:40] = 30, np.nan
    minutes = measured_minutes(ROAD, [ROAD.path("d0", "d9")], speeds, np.array([60.0]))
    assert minutes.item() == pytest.approx(3.5 + 60 / 45 + 9, abs=0.01)


def test_most_of_the_way_must_have_been_measured():
    assert _minutes(np.s_[4]) == pytest.approx(9)
    assert np.isnan(_minutes(np.s_[4:6]))


def test_trip_must_end_within_the_horizon():
    assert _minutes(depart_min=350) == pytest.approx(9)
    assert np.isnan(_minutes(depart_min=355))
