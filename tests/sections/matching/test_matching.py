"""Day 0 is a Monday, and today is the last day given."""

import numpy as np
import pytest
from numpy import nan

from sections.history.weather import DRY, RAIN, SNOW
from sections.matching.layers import dates_like_today, rank_by_demand, rank_by_state
from sections.matching.neighbours import (
    best_distances,
    find_neighbours,
    rank_by_demand_then_state,
    rematch_thresholds,
)
from sections.parameters import Matching
from tests.sections.histories import DAY, MONDAY, NOON, daily, make_history, make_section

ONE_CELL = Matching(window_min=5)
"""With one detector, a source's distance is then just its gap."""


def numbers(days):
    return (days - MONDAY).tolist()


def by_state(history):
    return rank_by_state(history, history.usable_dates.day)


def by_demand(history):
    return rank_by_demand(history, history.usable_dates.day)


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({}, [0, 1, 2, 3, 7]),
        ({"holidays": {1}}, [0, 2, 3, 7]),
        ({"holidays": {1, 5, 8}}, [1, 5]),
        ({"health": {2: 0.4}}, [0, 1, 3, 7]),
        ({"weather": {0: DRY, 1: RAIN, 2: SNOW, 4: RAIN, 8: RAIN}}, [1, 3, 7]),
        ({"weather": {0: DRY, 1: RAIN, 2: SNOW}}, [0, 1, 2, 3, 7]),
    ],
)
def test_first_layer_keeps_usable_dates_of_todays_type_and_weather(conditions, expected):
    assert numbers(dates_like_today(make_history(daily(*[100] * 9), **conditions))) == expected


def test_demand_weighs_gates_four_times_the_flow():
    flows = {"inflow": daily(11, 10), "outflow": daily(20, 10), "flow": daily(110, 10)}
    ranking = by_demand(make_history(daily(50, 100), **flows, matching=ONE_CELL))
    assert ranking.distance == pytest.approx([0.8 * 1 + 0.8 * 10 + 0.2 * 100])


def test_only_flow_near_the_junctions_is_demand():
    history = make_history(daily([90] * 3, [90] * 3), flow=daily([13, 900, 14], [10] * 3), matching=ONE_CELL)
    assert by_demand(history).distance == pytest.approx([0.2 * 5 / 2])


def test_state_weighs_loops_four_times_the_probes():
    speed, occupancy = daily([90, 0], [100, 100]), daily([6, nan], [5, nan])
    history = make_history(speed, occupancy=occupancy, section=make_section("LP"), matching=ONE_CELL)
    assert by_state(history)[0].distance == pytest.approx([0.8 * 1 + 0.8 * 10 + 0.2 * 100])


def test_the_window_is_the_last_four_hours():
    speed = daily(100, 100)
    speed[[NOON - 49, NOON - 48, NOON - 1, NOON], 0] = 0, 97, 96, 0
    assert by_state(make_history(speed))[0].distance == pytest.approx([0.8 * 5 / 48])


def test_each_local_section_has_its_own_ranking():
    history = make_history(daily([99, 50, 9], [50, 99, 9], [100, 100, nan]), section=make_section(*"LLL"))
    first, second, silent = by_state(history)
    assert (numbers(first.days), numbers(second.days), silent) == ([0, 1], [1, 0], None)


def test_ties_go_to_the_newer_date():
    history = make_history(daily(90, 110, 90, 100), inflow=daily(5, 5, 5, 5))
    assert numbers(by_state(history)[0].days) == numbers(by_demand(history).days) == [2, 1, 0]


def test_a_source_that_today_lacks_is_left_out():
    history = make_history(daily(99, 90, 100), occupancy=daily(nan, 5, nan), matching=ONE_CELL)
    [ranking] = by_state(history)
    assert numbers(ranking.days) == [0, 1]
    assert ranking.distance == pytest.approx([0.8, 8])


def test_a_date_that_lacks_a_source_ranks_last_and_is_no_nearer_for_it():
    history = make_history(daily(50, 100, nan, 100), occupancy=daily(5, nan, nan, 5), matching=ONE_CELL)
    [ranking] = by_state(history)
    assert numbers(ranking.days) == [0, 1, 2]
    assert ranking.distance == pytest.approx([40, 40, np.inf])


def test_lacking_a_source_of_no_weight_costs_nothing():
    matching = Matching(occupancy_weight=0)
    history = make_history(daily(50, 100, 100), occupancy=daily(5, nan, 5), matching=matching)
    assert numbers(by_state(history)[0].days) == [1, 0]


@pytest.mark.parametrize(("inflow_today", "kept"), [(100, range(20)), (nan, range(25))])
def test_second_layer_keeps_twenty_dates_or_all_if_today_has_no_demand(inflow_today, kept):
    history = make_history(daily(*[100] * 26), inflow=daily(*range(100, 125), inflow_today))
    [ranking] = rank_by_demand_then_state(history, history.usable_dates.day)
    assert sorted(numbers(ranking.days)) == list(kept)


def monday_like_the_weekend(**conditions):
    """Monday to Thursday are 8, 16, 24 and 32 away; Friday to Sunday 0.8, 1.6 and 2.4."""
    speeds = [90, 80, 70, 60, 99, 98, 97, 100]
    speed = daily(*zip(speeds, speeds, strict=True))
    return make_history(speed, section=make_section("L", "L"), matching=ONE_CELL, **conditions)


def test_only_a_section_above_its_threshold_is_matched_again_among_all_dates():
    at, above = find_neighbours(monday_like_the_weekend(), rank_by_demand_then_state, np.array([8, 7.9]))
    assert (numbers(at.ranking.days), at.rematched_because) == ([0, 1, 2], None)
    assert numbers(above.ranking.days) == [4, 5, 6]
    assert above.rematched_because == "the best distance, 8, is above the threshold of 7.9"


def test_too_few_like_dates_are_matched_again_but_never_with_unusable_ones():
    history = monday_like_the_weekend(holidays={0, 1}, health={5: 0.1})
    found, _ = find_neighbours(history, rank_by_demand_then_state, np.full(2, np.inf))
    assert numbers(found.ranking.days) == [4, 6, 0]
    assert "only 2 of the 3 dates" in found.rematched_because


def test_best_distance_is_that_of_the_first_try():
    assert best_distances(monday_like_the_weekend()) == pytest.approx([8, 8])
    assert np.isnan(best_distances(monday_like_the_weekend(holidays={7}))).all()


def thresholds(at_noon_by_day, today):
    best = {day: np.full((24, 1), 500.0) for day in at_noon_by_day}
    for day, distance in at_noon_by_day.items():
        best[day][12] = distance
    history = make_history(daily(*[100] * 50), now=today * DAY + NOON + 11, best_distances=best)
    return rematch_thresholds(history).tolist()


def test_threshold_is_the_95th_percentile_at_this_hour_of_the_last_four_weeks():
    zero_to_twenty = {12 + distance: distance for distance in range(21)}
    assert thresholds(zero_to_twenty | {11: 900, 39: nan, 40: 900, 41: 900}, today=40) == pytest.approx([19])


@pytest.mark.parametrize(("days", "expected"), [(0, np.inf), (4, np.inf), (5, 2)])
def test_a_threshold_takes_five_past_distances(days, expected):
    assert thresholds(dict.fromkeys(range(days), 2), today=10) == [expected]
