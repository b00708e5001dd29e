"""Alerts on a road of loops 2 km apart, whose usual speed is 120 km/h. Each loop at 20 km/h adds 5 minutes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.methods.contract import OBSERVED_SLOTS, ObservedSpeeds
from sections.network.carriageways import DetectorOrder
from sections.network.elements import Detector
from sections.parameters import BottleneckRule
from sections.queues.alerts import AlertTracker
from sections.scoring.alert_scores import AlertScores

COUNT, RULE = 16, BottleneckRule()


def road(kind="loop", length_km=2):
    detectors = [Detector(f"d{n}", kind, "A", "N", length_km * n, True, length_km) for n in range(COUNT)]
    return DetectorOrder.from_detectors(detectors, np.full(COUNT, float(length_km)))


def speeds(*queues, slots=60):
    """Return (detector, slot) speeds. A queue is its detectors, its slots and its speed."""
    speed_kmh = np.full((COUNT, slots), 120.0)
    for detectors, when, kmh in queues:
        speed_kmh[np.ix_(detectors, when)] = kmh
    return speed_kmh


def follow(speed_kmh, order=None, usual_kmh=None):
    """Return every alert, and the scores."""
    order, usual_kmh = order or road(), speeds(slots=speed_kmh.shape[1]) if usual_kmh is None else usual_kmh
    tracker, scores, alerts = AlertTracker(order, RULE), AlertScores(order, RULE, range(1000)), {}
    padded = [
        np.pad(each, [(0, 0), (OBSERVED_SLOTS, 0)], constant_values=120) for each in (speed_kmh, usual_kmh)
    ]
    for now in range(1, speed_kmh.shape[1] + 1):
        observed = ObservedSpeeds(*(each[:, now : now + OBSERVED_SLOTS] for each in padded))
        alerts |= dict.fromkeys(tracker.update(now, observed))
        scores.add(now - 1, speed_kmh[:, now - 1], usual_kmh[:, now - 1], tracker.open)
    return list(alerts), scores.summary()


def test_a_queue_is_one_alert_however_its_head_moves_and_through_a_lull():
    moving = [(range(10 - n, 13 - n), range(5 + 3 * n, 8 + 3 * n), 20) for n in range(8)]
    (alert,), _ = follow(speeds(*moving, (range(2, 6), range(31, 35), 20)))
    assert (alert.raised, alert.cleared, alert.tail, alert.head) == (7, 35 + 4, 2, 5)
    assert (alert.worst_extra_min, alert.queue_km, alert.speed_kmh, alert.usual_kmh) == pytest.approx(
        (20, 8, 20, 120)
    )


def test_the_daily_queue_raises_nothing_until_it_is_much_worse():
    usual = speeds((range(4, 10), range(10, 40), 20))
    assert follow(usual, usual_kmh=usual)[0] == []
    (alert,), _ = follow(speeds((range(1, 10), range(10, 40), 20)), usual_kmh=usual)
    assert alert.worst_extra_min == pytest.approx(15)


def test_when_two_queues_meet_the_younger_alert_joins_the_older():
    apart = (range(12, 15), range(5, 40), 20), (range(2, 5), range(10, 40), 20)
    (older, younger), _ = follow(speeds(*apart, (range(5, 12), range(20, 40), 20)))
    assert (younger.cleared, younger.joined, older.cleared, older.tail) == (21, older, 44, 2)


def test_silent_detectors_keep_an_alert_open_for_an_hour():
    queue = range(4, 8)
    (alert,), _ = follow(speeds((queue, range(5, 40), 20), (queue, range(15, 24), np.nan)))
    assert alert.cleared == 44


@given(st.integers(0, COUNT - 1), st.lists(st.floats(0, 200), min_size=30, max_size=30))
def test_one_loop_raises_nothing_whatever_it_reports(loop, reports):
    speed_kmh = speeds(slots=30)
    speed_kmh[loop] = reports
    assert follow(speed_kmh, road(length_km=5))[0] == []


def test_one_long_probe_raises_an_alert_unless_it_is_stuck():
    stuck = speeds(([3], range(5, 30), 20))
    assert follow(stuck, road("probe", 8))[0] == []
    stuck[3, 6] = 21
    assert [alert.raised for alert in follow(stuck, road("probe", 8))[0]] == [7]


def test_a_feed_that_switches_to_miles_an_hour_raises_nothing():
    usual = np.full((COUNT, 30), 100.0)
    assert follow(usual / 1.609, road(length_km=5), usual)[0] == []
    assert len(follow(usual / 2, road(length_km=5), usual)[0]) == 1


def test_scores_count_lasting_queues_that_were_flagged_in_time_and_alerts_that_were_borne_out():
    """The first queue is flagged in time. The second barely has ten minutes, and is late. The third is brief."""
    queues = (range(3), range(5, 11), 20), ((6, 7), range(20, 30), 19.9), (range(11, 14), range(40, 45), 20)
    _, found = follow(speeds(*queues, slots=288))
    assert (found.events, found.flagged_pct, found.alerts_a_day) == (2, 50, 3)
    assert found.borne_out_pct == pytest.approx(200 / 3)
