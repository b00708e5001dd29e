from itertools import pairwise
from math import isnan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sections.network.carriageways import DetectorOrder
from sections.network.elements import Detector
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import find_bottlenecks
from sections.routing.road_map import RoadMap
from sections.scoring.bottleneck_scores import LEAD_TIME_BANDS, BottleneckScores


def loops(*positions_km, direction="N"):
    return [
        Detector(f"{direction}{km}", "loop", "A", direction, km, direction == "N", 1.0) for km in positions_km
    ]


def probes(*edges_km):
    ends = pairwise(edges_km)
    return [Detector(f"p{start}", "probe", "A", "N", start, True, end - start) for start, end in ends]


def speeds_with_queue(*speeds_kmh, steps=range(10, 20)):
    """Free flow at 100, but for these speeds in those steps."""
    speeds = np.full((len(speeds_kmh), 72), 100, np.float32)
    speeds[:, steps] = np.array(speeds_kmh)[:, None]
    return speeds


def bottlenecks_in(detectors, *scenarios, **rule):
    detector_order = DetectorOrder.from_detectors(detectors, RoadMap(detectors, []).stretch_km)
    return find_bottlenecks(
        detector_order, np.array(scenarios), np.full(len(detectors), 100.0), BottleneckRule(**rule)
    )


def spans(bottlenecks):
    return list(zip(bottlenecks.detector, bottlenecks.first_step, bottlenecks.stop_step, strict=True))


def test_a_queue_worked_by_hand():
    queue = bottlenecks_in(loops(0, 1, 2, 3, 4), speeds_with_queue(100, 50, 30, 90, 100))
    assert spans(queue) == [(2, 10, 20)]
    # A kilometre each at 50 and 30 km/h takes 1.2 + 2 minutes, and 1.2 on a free road.
    assert (queue.queue_km[0], queue.delay_min[0], queue.probability[0]) == pytest.approx((2, 2, 1))


@pytest.mark.parametrize(
    ("speeds", "heads"),
    [
        ((64, 96, 100), [0]),
        ((65, 100, 100), []),
        ((64, 95, 100), []),
        ((20, 60, 100), [0, 1]),
        ((40, 40, 40), [2]),
    ],
)
def test_the_limits_of_the_rule(speeds, heads):
    assert bottlenecks_in(loops(0, 1, 2), speeds_with_queue(*speeds)).detector.tolist() == heads


def test_downstream_follows_the_direction_and_ends_with_the_carriageway():
    detectors = loops(0, 1, 2, direction="S") + loops(0, 1, 2)
    queues = bottlenecks_in(detectors, speeds_with_queue(100, 30, 30, 30, 30, 100))
    assert sorted(zip(queues.detector, queues.queue_km, strict=True)) == [(1, 2), (4, 2)]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([3, 4, 5, 6], []),
        ([3, 4, 6, 8, 9], [(0, 3, 10)]),
        ([3, 4, 6, 8, 10], []),
        (range(67, 72), [(0, 67, 72)]),
    ],
)
def test_it_must_hold_in_five_of_seven_intervals(steps, expected):
    assert spans(bottlenecks_in(loops(0, 1), speeds_with_queue(30, 100, steps=steps))) == expected


def test_a_queue_that_runs_out_of_sight_is_reported_at_the_last_detector_that_sees_it():
    assert bottlenecks_in(loops(0, 1, 9), speeds_with_queue(30, 30, 30)).detector.tolist() == [1, 2]


def test_a_silent_detector_is_passed_over():
    assert bottlenecks_in(loops(0, 1, 2, 3), speeds_with_queue(30, np.nan, 30, 100)).detector.tolist() == [2]


def test_long_stretches_are_judged_against_free_flow():
    speeds = speeds_with_queue(60, 60, 80, 100)
    assert bottlenecks_in(probes(0, 1, 2, 3, 4), speeds).detector.tolist() == []
    long = bottlenecks_in(probes(0, 8, 16, 24, 32), speeds)
    assert (long.detector.tolist(), long.queue_km.tolist()) == ([1], [16])


def test_loops_speak_for_a_probe_that_covers_them():
    assert bottlenecks_in(
        [*loops(0.5, 2, 3), *probes(0, 3.5)], speeds_with_queue(30, 30, 100, 90)
    ).detector.tolist() == [1]


def test_scenarios_give_the_probability_and_may_add_what_the_forecast_flattened():
    free, here, next_door = (
        speeds_with_queue(100, 100, 100),
        speeds_with_queue(30, 100, 100),
        speeds_with_queue(30, 30, 100),
    )
    assert bottlenecks_in(loops(0, 1, 2), here, next_door, free, free).probability.tolist() == [0.5]
    added = bottlenecks_in(loops(0, 1, 2), free, here, here, next_door, least_probability=0.75)
    assert (spans(added), added.probability.tolist()) == ([(0, 10, 20)], [0.75])
    assert not bottlenecks_in(loops(0, 1, 2), free, here, here, free, least_probability=0.75)


@given(arrays(np.float32, (4, 20), elements=st.sampled_from([20, 20, 50, 70, 100]), fill=st.nothing()))
def test_it_agrees_with_the_rule_as_written(speeds):
    expected = set()
    for i, own in enumerate(speeds):
        ahead = speeds[i + 1] if i < 3 else 100
        active = np.flatnonzero((own < 65) & (ahead - own >= 32))
        for window in (active[(active >= first) & (active < first + 7)] for first in range(20)):
            expected |= (
                {(i, step) for step in range(window[0], window[-1] + 1)} if len(window) >= 5 else set()
            )
    cells = {
        (i, step)
        for i, first, stop in spans(bottlenecks_in(loops(0, 1, 2, 3), speeds))
        for step in range(first, stop)
    }
    assert cells == expected


def test_scores_worked_by_hand():
    detectors, scores = loops(*range(12)), BottleneckScores()
    forecast, measured = np.full((2, 12, 72), 100, np.float32)
    forecast[1, 10:20], measured[2, 13:25] = 30, 30  # a hit, a quarter of an hour early
    forecast[4, 40:50] = 30  # a false alarm
    forecast[7, 40:50], measured[7] = 30, np.nan  # nobody can tell
    measured[10, :8], measured[10, 50:60] = 30, 30  # two misses
    scores.add(bottlenecks_in(detectors, forecast), bottlenecks_in(detectors, measured), measured)
    whole = scores.summary()
    assert (whole.forecast, whole.measured, whole.precision_pct, whole.start_error_min) == (2, 3, 50, 15)
    assert whole.recall_pct == pytest.approx(100 / 3)
    under_way = scores.summary(LEAD_TIME_BANDS["under way"])
    assert (under_way.measured, under_way.recall_pct, isnan(under_way.precision_pct)) == (1, 0, True)
