import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.routing.driving import drive, latest_departure
from sections.routing.road_map import Path

TWO_STRETCHES = Path(np.array([1, 0]), np.array([4.0, 6.0]))
SEEDS = st.integers(0, 2**32 - 1)


def minutes(speed_kmh, path, *departures_min):
    return drive(np.array([speed_kmh], np.float32), [path], np.array(departures_min))[0, 0]


def random_trip(seed):
    random = np.random.default_rng(seed)
    speed_kmh = random.uniform(10, 120, (4, 12)).astype(np.float32)
    return speed_kmh, Path(random.integers(0, 4, 6), random.uniform(0.1, 5, 6))


def drive_in_small_ticks(speed_kmh, path, depart_min, tick_min=0.002):
    time_min = depart_min
    for detector, left_km in zip(path.detectors, path.length_km.tolist(), strict=True):
        speeds = speed_kmh[detector].tolist()
        while left_km > 0:
            left_km -= speeds[min(int(time_min // 5), len(speeds) - 1)] * tick_min / 60
            time_min += tick_min
    return time_min - depart_min


def test_each_stretch_is_driven_at_the_speed_of_the_moment():
    # 4 km take 4 minutes; then 2 km in one minute, 2.5 km in five, and 1.5 km in one.
    assert minutes([[120, 30, 90], [60, 5, 5]], TWO_STRETCHES, 0) == pytest.approx([11])


def test_result_is_by_scenario_path_and_departure():
    speed_kmh = np.array([[[60], [30]], [[120], [60]]], np.float32)
    result = drive(speed_kmh, [TWO_STRETCHES, Path(np.array([0]), np.array([1.0]))], np.array([0, 5, 900]))
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, [[[14] * 3, [1] * 3], [[7] * 3, [0.5] * 3]])
    assert drive(speed_kmh, [], np.array([0])).shape == (2, 0, 1)


def test_standstill_is_driven_at_walking_pace():
    assert minutes([[0], [60]], TWO_STRETCHES, 0) == pytest.approx([364])


def test_only_a_speed_on_the_way_must_be_known():
    result = minutes([[60, 60, np.nan, 60], [60, 60, 60, 60]], TWO_STRETCHES, 0, 1, 11)
    np.testing.assert_allclose(result, [10, np.nan, 10])


def test_path_outside_the_speeds_is_refused():
    with pytest.raises(IndexError):
        minutes([[60]], TWO_STRETCHES, 0)


@pytest.mark.parametrize("seed", range(5))
def test_driving_agrees_with_small_time_steps(seed):
    speed_kmh, path = random_trip(seed)
    expected = [drive_in_small_ticks(speed_kmh, path, depart_min) for depart_min in (0, 12.3, 55)]
    assert minutes(speed_kmh, path, 0, 12.3, 55) == pytest.approx(expected, abs=0.05)


@given(SEEDS)
def test_leaving_later_never_arrives_earlier(seed):
    departures_min = np.arange(0, 70, 0.25)
    assert (np.diff(departures_min + minutes(*random_trip(seed), *departures_min)) >= 0).all()


@given(SEEDS, st.floats(-10, 120))
def test_latest_departure_arrives_just_in_time(seed, arrive_min):
    speed_kmh, path = random_trip(seed)
    depart_min = latest_departure(speed_kmh, path, arrive_min)
    assert depart_min + minutes(speed_kmh, path, depart_min)[0] == pytest.approx(arrive_min, abs=1e-3)


def test_latest_departure_is_negative_when_it_is_too_late():
    assert latest_departure(np.full((2, 3), 60, np.float32), TWO_STRETCHES, 7) == pytest.approx(-3)
