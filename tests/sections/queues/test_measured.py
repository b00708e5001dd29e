import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.network.carriageways import DetectorOrder
from sections.network.elements import Detector
from sections.parameters import BottleneckRule
from sections.queues.measured import bottlenecks_of_day

ORDER = DetectorOrder.from_detectors(
    [Detector(f"d{n}", "loop", "A", "N", n, True) for n in range(4)], np.ones(4)
)
DAY = 20


def queues_by_day(speed_kmh, flow):
    """Measure each day of (detector, step) arrays, with days of 20 steps and a free flow of 120 km/h."""
    speed_kmh, flow = (
        np.pad(each, [(0, 0), (2 * DAY, DAY)], constant_values=np.nan) for each in (speed_kmh, flow)
    )
    midnights = np.arange(1, 4) * DAY
    return [
        bottlenecks_of_day(
            ORDER, speed_kmh[:, window], flow[:, window], np.full(4, 120.0), BottleneckRule(), midnights
        )
        for window in (slice(first, first + 4 * DAY) for first in range(0, speed_kmh.shape[1] - 3 * DAY, DAY))
    ]


@given(st.integers(0, DAY), st.integers(7, 4 * DAY))
def test_a_queue_of_any_length_is_counted_once_in_all(first, length):
    """A km at 20 km/h costs each of 60 vehicles 2.5 minutes."""
    speed_kmh = np.full((4, 5 * DAY), 120.0)
    speed_kmh[1, first : first + length] = 20
    found = queues_by_day(speed_kmh, np.full_like(speed_kmh, 60))
    assert sum((day.stop_step - day.first_step).sum() for day in found) == length
    assert sum(day.vehicle_hours.sum() for day in found) == pytest.approx(2.5 * length)


def test_each_stretch_has_its_own_count_and_the_others_stand_in_for_a_missing_one():
    speed_kmh, flow = np.full((4, DAY), 120.0), np.repeat([[np.nan], [30], [90], [5]], DAY, axis=1)
    speed_kmh[:3, :10] = 20
    (found,) = queues_by_day(speed_kmh, flow)
    assert (found.detector.tolist(), found.mean_delay_min.tolist()) == ([2], [pytest.approx(7.5)])
    assert found.vehicle_hours.tolist() == [pytest.approx(10 * 2.5 * (60 + 30 + 90) / 60)]
