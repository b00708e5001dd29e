import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from sections.measures import SPEED
from sections.methods.contract import SpeedScenarios
from sections.network.elements import Detector
from sections.routing.road_map import Path, RoadMap
from sections.routing.travel_times import NetworkSpeeds, _fill_along_road

ROAD_MAP = RoadMap([Detector(f"d{km}", "loop", "A", "N", km, True) for km in (0, 2, 50)], [])
TEN_KM_EACH = Path(np.array([0, 1]), np.array([10.0, 10.0]))


def section_speeds(detectors, forecast_kmh, *scenarios_kmh):
    """Steady speeds, one for each detector; free flow is 120 km/h where there is a forecast."""
    speeds = np.repeat(np.array([forecast_kmh, *scenarios_kmh], np.float64)[:, :, None], 72, axis=2)
    free_flow = np.where(np.isnan(forecast_kmh), nan, 120)
    return np.array(detectors), SpeedScenarios(SPEED.pack(speeds), SPEED.pack(free_flow))


def p10_forecast_p90(*parts):
    times = NetworkSpeeds(ROAD_MAP, parts).travel_times([TEN_KM_EACH], np.zeros(1))
    return times.p10.item(), times.minutes.item(), times.p90.item()


def test_there_is_a_travel_time_for_every_five_minutes_of_six_hours():
    times = NetworkSpeeds(ROAD_MAP, [section_speeds([0, 1], [60, 30], [60, 30])]).travel_times([TEN_KM_EACH])
    assert_allclose(times.minutes, [[30] * 72])
    assert_allclose(times.free_flow_minutes, [10])


def test_range_lies_between_the_scenarios_of_10_20_and_40_minutes():
    scenarios = [120, 120], [60, 60], [30, 30]
    assert p10_forecast_p90(section_speeds([0, 1], [60, 60], *scenarios)) == pytest.approx((12, 20, 36))


def test_queues_that_never_came_together_do_not_add_up():
    assert p10_forecast_p90(section_speeds([0, 1], [40, 40], [60, 30], [30, 60])) == pytest.approx(
        (30, 30, 30)
    )


def test_range_always_holds_the_forecast():
    assert p10_forecast_p90(section_speeds([0, 1], [60, 60], [30, 30])) == pytest.approx((20, 20, 40))
    assert p10_forecast_p90(section_speeds([0, 1], [60, 60], [120, 120])) == pytest.approx((10, 20, 20))


def test_a_section_with_fewer_scenarios_repeats_its_own():
    parts = section_speeds([0], [60], [120], [60], [30]), section_speeds([1], [60], [60])
    assert p10_forecast_p90(*parts) == pytest.approx((16, 20, 28))


def test_a_silent_detector_borrows_from_a_near_neighbour_but_not_a_far_one():
    silent = section_speeds([0, 1, 2], [30, nan, nan], [30, nan, nan])
    assert p10_forecast_p90(silent) == pytest.approx((40, 40, 40))
    assert NetworkSpeeds(ROAD_MAP, [silent]).detectors_without_forecast(
        Path(np.arange(3), np.ones(3))
    ).tolist() == [2]


def test_a_path_through_a_section_without_a_forecast_has_no_travel_time():
    assert np.isnan(p10_forecast_p90(section_speeds([0], [60], [60]))).all()
    assert np.isnan(p10_forecast_p90()).all()


def test_latest_departure_follows_the_forecast_and_not_a_scenario():
    speeds = NetworkSpeeds(ROAD_MAP, [section_speeds([0, 1], [60, 30], [120, 120])])
    assert speeds.latest_departure(TEN_KM_EACH, arrive_min=100) == pytest.approx(70)


def test_a_trip_that_usually_meets_a_queue_somewhere_takes_longer_than_its_median_speeds_say():
    """Either stretch has a queue in only three of eight scenarios, but six of the eight trips meet one."""
    scenarios = 3 * [[30, 120]] + 3 * [[120, 30]] + 2 * [[120, 120]]
    speeds = NetworkSpeeds(ROAD_MAP, [section_speeds([0, 1], [120, 120], *scenarios)])
    assert speeds.travel_times([TEN_KM_EACH], np.zeros(1)).minutes.item() == pytest.approx(25)
    assert speeds.latest_departure(TEN_KM_EACH, arrive_min=100) == pytest.approx(75, abs=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_gaps_are_filled_along_the_road_as_numpy_interpolates(seed):
    random = np.random.default_rng(seed)
    length_km = random.uniform(0.2, 3, seed + 1)
    speeds = random.uniform(5, 120, (len(length_km), 30)).astype(np.float32)
    speeds[random.random(speeds.shape) < 0.17] = np.nan
    expected, middle_km = speeds.copy(), np.cumsum(length_km) - length_km / 2
    for column in expected.T:
        if length_km[known := ~np.isnan(column)].sum() >= 0.8 * length_km.sum():
            column[:] = np.interp(middle_km, middle_km[known], column[known])
    np.testing.assert_array_equal(_fill_along_road(speeds, length_km), expected)
