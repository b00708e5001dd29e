import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from sections.clock import Clock
from sections.health.diagnosis import DetectorHealthCheck, health_requests
from sections.history.readings import Readings, Series
from sections.measures import FLOW, INFLOW, SPEED
from tests.sections.histories import make_readings, make_section


def test_slots_outside_the_readings_are_missing():
    readings = make_readings(SPEED, {1: [[0], [nan], [99.99]]}, first_slot=10)
    assert_allclose(readings.read([9], 5).ravel(), [nan, 0, nan, 99.99, nan])


def test_a_coarse_reading_fills_the_slots_that_have_no_finer_one():
    readings = make_readings(SPEED, {1: [[nan], [50], [nan]], 3: [[80], [nan]], 12: [[100]]})
    assert_allclose(readings.read([-1], 6).ravel(), [nan, 80, 50, 80, 100, 100])


def test_a_coarse_count_is_shared_among_its_slots():
    assert_allclose(make_readings(FLOW, {3: [[30], [60]]}).read([2], 2).ravel(), [10, 20])


@pytest.mark.parametrize(
    ("first_slot", "stop_slot", "expected"),
    [(0, 99, [1, 2, 3]), (9, 12, [2]), (7, 14, [2]), (10, 11, []), (0, 3, []), (20, 30, [])],
)
def test_a_span_holds_only_whole_intervals(first_slot, stop_slot, expected):
    readings = make_readings(SPEED, {3: [[1], [2], [3]]}, first_slot=6).between(first_slot, stop_slot)
    at_starts = readings.read([6, 9, 12], 1).ravel()
    assert_allclose(at_starts, [value if value in expected else nan for value in (1, 2, 3)])


def test_mean_leaves_out_missing_readings():
    readings = make_readings(SPEED, {1: [[0, nan], [nan, nan], [90, nan]]})
    assert_allclose(readings.mean(np.array([1, 0])), [nan, 45])


def health(section, given, slots, step=1):
    readings = {request.measure: Readings(request, ()) for request in health_requests(section)}
    for measure, values in given.items():
        series = Series(measure.pack(np.array(values, np.float64)), 0, step)
        readings[measure] = Readings(readings[measure].request, (series,))
    return DetectorHealthCheck(section, Clock("UTC"), readings).diagnose(0, slots).health.tolist()


def test_health_is_the_share_of_slots_in_which_a_detector_measured_anything():
    given = {
        SPEED: [[90, nan], [90, nan], [nan, nan], [nan, nan]],
        FLOW: [[9, nan], [nan, nan], [0, nan], [nan, nan]],
        INFLOW: [[nan], [nan], [nan], [4]],
    }
    assert health(make_section("LL", gates=1), given, slots=4) == [0.75, 0, 0.25]


def test_an_hourly_detector_is_healthy_with_one_reading_an_hour():
    assert health(make_section("LL"), {SPEED: [[90, 90], [90, nan]]}, slots=24, step=12) == [1, 0.5]
