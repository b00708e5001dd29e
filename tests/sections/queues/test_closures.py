"""The queue at a closure, against shock waves worked by hand, on three lanes with a loop for each km."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.queues.closures import BEST_ESTIMATE, Approach, Closure, closure_queue, closures_at

STRETCHES = 30


def approach(demand_vph, queue_km=0, queue_kmh=10.0, measured_vph=np.nan):
    near_km, each = np.arange(STRETCHES, dtype=float), np.ones(STRETCHES)
    measured_kmh = np.where(near_km < queue_km, queue_kmh, 100)
    demand = np.full((STRETCHES, 72), float(demand_vph))
    return Approach(
        near_km,
        near_km + 1,
        3 * each,
        100 * each,
        demand,
        measured_kmh,
        measured_vph * each,
    )


def length_km(queue):
    return queue.cover[BEST_ESTIMATE].sum(axis=0)


def test_the_queue_grows_upstream_and_then_clears_from_its_head():
    """Two lanes pass 3,775 an hour, at a density of 390 − 3,775 / 20 = 201 a km, and so at 18.8 km/h.

    Traffic arrives at 5,000 an hour and 50 a km, so the tail moves at 1,225 / 151 = 8.1 km/h. After the hour's
    closure the head follows at 20 km/h, and catches the tail in 8.1 / 11.9 hours: 41 minutes, 13.6 km upstream.
    """
    queue = closure_queue(approach(5000), 1, 12, 24, 65)
    assert queue.speed_kmh[BEST_ESTIMATE] == pytest.approx(18.76, abs=0.01)
    assert length_km(queue)[[11, 23]] == pytest.approx([0, 8.1 * 58 / 60], abs=0.05)
    assert np.flatnonzero(length_km(queue) > 0.1).max() == 24 + 40 // 5 - 1
    assert np.flatnonzero(queue.cover[BEST_ESTIMATE].any(axis=1)).max() == 13
    assert queue.cover[BEST_ESTIMATE, 0, [23, 25]].tolist() == [1, 0]


def test_no_queue_forms_below_capacity_and_none_is_worked_out_without_counts():
    assert not closure_queue(approach(3000), 1, 12, 24, 65).cover.any()
    assert closure_queue(approach(np.nan), 1, 12, 24, 65) is None


def test_once_the_closure_stands_the_measurements_lead():
    queued = closure_queue(approach(3000, queue_km=4, measured_vph=3000), 1, -6, 12, 65)
    assert (length_km(queued)[:12].tolist(), queued.speed_kmh[BEST_ESTIMATE, 0]) == ([4] * 12, 10)
    flowing = closure_queue(approach(5000, measured_vph=5000), 1, -6, 12, 65)
    assert not length_km(flowing).any()


@given(st.floats(0, 7000), st.sampled_from([1, 2, 3, np.inf]), st.floats(-20, 70), st.floats(0.2, 90))
def test_less_capacity_never_gives_a_shorter_queue(demand_vph, closed, start, steps):
    queue = closure_queue(approach(demand_vph), closed, start, start + steps, 65)
    assert ((queue.cover >= 0) & (queue.cover <= 1 + 1e-9)).all()
    assert (np.diff(queue.cover.sum(axis=1), axis=0) <= 1e-9).all()
    assert not queue.cover[:, :, : max(int(start), 0)].any()


def test_a_forecast_knows_neither_a_later_announcement_nor_an_end_that_was_learned_later():
    closure = Closure("c", ("A", "N"), 5, start=100, end=130, lanes_closed=1, known_from=90, end_known_from=0)
    assert [closure.span_at(now) for now in (89, 90, 150)] == [None, (100, 130), None]
    crash = replace(closure, known_from=100, end_known_from=130)
    assert [crash.span_at(now) for now in (100, 120, 130)] == [(100, 112), (100, 126), (100, 130)]


def test_one_blockage_that_is_reported_twice_counts_once_at_its_worst():
    lane = Closure("lane", ("A", "N"), 5, start=100, end=130, lanes_closed=1, known_from=0, end_known_from=0)
    others = [
        replace(lane, closure_id="crash", position_km=5.4, lanes_closed=2),
        replace(lane, closure_id="later", start=140, end=150),
        replace(lane, closure_id="further", position_km=9),
    ]
    assert {closure.closure_id for closure, _, _ in closures_at([lane, *others], 100)} == {
        "crash",
        "later",
        "further",
    }
