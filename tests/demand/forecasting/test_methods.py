"""Days count from a Monday, so days 0 to 3 and 7 to 10 are of one type."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from demand.forecasting.contract import DemandForecast, DemandRanges
from demand.forecasting.od_analog import predict_lasting_excess
from demand.forecasting.od_dyna import fit_factors
from demand.forecasting.od_knn import pair_distances, zone_groups
from demand.forecasting.registry import DEMAND_METHODS, forecast_demand
from demand.forecasting.scores import DemandScores
from tests.support.demand import MONDAY, demand_history

HALF_DAYS = {"window_min": 720, "horizon_min": 720}


def mornings_and_evenings(*days):
    """Each day is its morning's matrix, and a number that fills its evening's."""
    return [[morning, np.full(np.shape(morning), evening)] for morning, evening in days]


def matched(forecast):
    return [day - MONDAY for day in forecast.weights]


def test_single_matches_on_pairs_and_point_on_their_sums():
    # Day 0 has today's entries and exits, but between other zones. Day 1 is off by one trip.
    today = [[6, 0], [0, 2]]
    trips = mornings_and_evenings(
        ([[4, 2], [2, 0]], 10), ([[7, 0], [0, 2]], 20), ([[0, 9], [9, 0]], 30), (today, 99)
    )
    history = demand_history(trips, 3, 1, neighbours=1, **HALF_DAYS)
    distances = pair_distances(history, MONDAY + np.arange(3), history.window, 3)
    assert distances == pytest.approx(np.sqrt([4, 6 / 8, (6 * 36 + 2 * 4) / 8]))
    assert forecast_demand(history, "od-single").trips.tolist() == [[[20, 20], [20, 20]]]
    assert forecast_demand(history, "od-point").trips.tolist() == [[[10, 10], [10, 10]]]


def test_the_forecast_is_the_plain_mean_of_the_nearest_dates_of_todays_type():
    mornings = [11, 30, 12, 14, 10, 10, 10, 10, 10]
    trips = mornings_and_evenings(*(([[morning]], 3 * day) for day, morning in enumerate(mornings)))
    forecast = forecast_demand(demand_history(trips, 8, 1, holidays=(7,), **HALF_DAYS), "od-single")
    assert (matched(forecast), forecast.trips.item()) == ([0, 2, 3], 5)


def test_multilevel_drops_a_date_that_is_near_by_pairs_but_far_by_groups():
    today = [[9, 0], [0, 0]]
    trips = mornings_and_evenings(([[9, 0], [0, 40]], 10), ([[7, 2], [0, 0]], 20), (today, 99))
    history = demand_history(trips, 2, 1, neighbours=1, group_keep=1, groups={"all": ["0", "1"]}, **HALF_DAYS)
    assert [matched(forecast_demand(history, method)) for method in ("od-single", "od-multilevel")] == [
        [0],
        [1],
    ]


def test_groups_are_the_zones_that_trade_with_each_other():
    towns = np.kron(np.eye(2), np.ones((2, 2))) * [50, 10, 30, 20] + 1
    groups = zone_groups(demand_history([[np.pad(towns, (0, 1))]] * 2, 1, 0, group_count=2)).tolist()
    assert groups in ([1, 1, 2, 2, 0], [2, 2, 1, 1, 0])


def test_weekly_is_the_mean_of_the_weeks_that_have_the_interval():
    trips = np.arange(22.0)[:, None, None, None].copy()
    trips[7] = np.nan
    assert forecast_demand(demand_history(trips, 21, 0), "od-weekly").trips.item() == (0 + 14) / 2


def test_dyna_multiplies_entries_and_shares_that_are_filtered_apart():
    # Entries: the evening's 20, and 0.3 of the morning's excess of 10. Shares: 0.25, and 0.3 of an excess of 0.25.
    usual = [[[5, 5], [0, 0]], [[5, 15], [0, 0]]]
    forecast = forecast_demand(demand_history([usual, [[[15, 5], [0, 0]]] * 2], 1, 1, **HALF_DAYS), "od-dyna")
    assert forecast.trips[0] == pytest.approx(np.array([[23 * 0.325, 23 * 0.675], [0, 0]]))


def test_dyna_fits_a_full_gain_where_a_mornings_deviation_always_lasts():
    levels = np.random.default_rng(0).uniform(50, 150, 12)
    dates = np.column_stack([levels, levels + 20])
    assert fit_factors(dates, 1, np.ones_like(dates))[0] == 1


def test_patterns_forecasts_the_centre_of_the_class_that_has_followed():
    out, back, round_trips = np.array([[[0, 9], [1, 0]], [[0, 1], [9, 0]], [[9, 0], [0, 9]]])
    trips = [np.array([out, back, round_trips]) * (1 + day % 2) for day in range(11)]
    forecast = forecast_demand(
        demand_history(trips, 10, 1, horizon_min=960, pattern_classes=3), "od-patterns"
    )
    assert forecast.trips == pytest.approx(1.5 * np.array([back, round_trips]))


def test_analog_carries_on_a_share_of_todays_excess():
    # With two like dates there is nothing to learn from, so 0.8 of the logarithm of (195 + 5) / (95 + 5) lasts.
    usual = [[[95]], [[45]]]
    forecast = forecast_demand(
        demand_history([usual, usual, [[[195]], [[0]]]], 2, 1, **HALF_DAYS), "od-analog"
    )
    assert (matched(forecast), forecast.trips.item()) == ([1, 0], pytest.approx(50 * 2**0.8 - 5))


def test_analog_prefers_the_same_weekday_and_moves_trips_to_a_busy_origin():
    trips = np.full((15, 2, 2, 2), 100.0)
    trips[14, 0] = [[150, 150], [50, 50]]
    forecast = forecast_demand(demand_history(trips, 14, 1, **HALF_DAYS), "od-analog")
    assert matched(forecast)[:2] == [7, 0]
    assert forecast.trips[0].sum(axis=1)[0] / 400 == pytest.approx(320**0.7 / (320**0.7 + 120**0.7))


def test_the_lasting_share_is_learned_in_spite_of_an_odd_date():
    excess = np.random.default_rng(0).normal(0, 0.1, (80, 1))
    left = 0.3 * excess + np.random.default_rng(1).normal(0, 0.005, (80, 1))
    left[0], left[-1], excess[-1] = 5, np.nan, 0.2
    assert predict_lasting_excess(excess, left[:, 0], np.array([0.8]))[-1] == pytest.approx(
        0.3 * 0.2, abs=0.005
    )


@pytest.mark.parametrize("method", DEMAND_METHODS)
@pytest.mark.parametrize("per_day", [1, 24])
def test_no_forecast_sees_its_future_or_a_zone_that_comes_later(method, per_day):
    trips = np.random.default_rng(0).poisson(8, (18, per_day, 4, 4)).astype(float)
    trips[:, :, 3], trips[:, :, :, 3] = 0, 0
    now, changed = (16, per_day - 3 if per_day > 1 else 0), trips.copy()
    changed.reshape(-1, 4, 4)[now[0] * per_day + now[1] :] = 1000
    known = forecast_demand(demand_history(trips[:, :, :3, :3], *now), method)
    other = forecast_demand(demand_history(changed, *now), method)
    assert other.trips == pytest.approx(np.pad(known.trips, ((0, 0), (0, 1), (0, 1))), rel=1e-4)


@pytest.mark.parametrize("method", DEMAND_METHODS)
@given(st.data())
def test_any_history_with_gaps_gives_a_whole_forecast(method, data):
    days, per_day = data.draw(st.integers(1, 9)), data.draw(st.sampled_from([1, 4]))
    trips = data.draw(arrays(float, (days + 1, per_day, 2, 2), elements=st.sampled_from([0, 0, 1, 40])))
    trips[data.draw(arrays(bool, trips.shape[:2]))] = np.nan
    trips[0, 0] = data.draw(st.sampled_from([0, 3]))
    forecast = forecast_demand(demand_history(trips, days, data.draw(st.integers(0, per_day - 1))), method)
    assert (forecast.trips >= 0).all()
    assert forecast.trips.max() < 10_000
    assert forecast.ranges is None or (forecast.ranges.total[0] <= forecast.ranges.total[1]).all()


@given(arrays(np.float32, (3, 4, 3, 3), elements=st.sampled_from([0, 0, 0.5, 1, 7, 5000])))
def test_the_sparse_distance_is_the_obvious_one(trips):
    history, today = demand_history(trips, 2, 3, window_min=1080), trips[2, :3].astype(float)
    expected = [np.sqrt((today * (today - past) ** 2).sum() / (today.sum() or 1)) for past in trips[:2, :3]]
    assert pair_distances(history, MONDAY + np.arange(2), history.window, 2) == pytest.approx(
        expected, abs=1e-3
    )


@given(st.integers(0, 1000))
def test_ruling_dates_out_early_changes_no_neighbour(seed):
    chance = np.random.default_rng(seed)
    trips = chance.poisson(chance.lognormal(0, 1.5, (12, 12)) * chance.uniform(0.7, 1.3, (30, 2, 1, 1)))
    history, today = demand_history(trips, 29, 1, **HALF_DAYS), trips[29, 0]
    expected = np.argsort((today * (today - trips[:29, 0]) ** 2).sum(axis=(1, 2)))[:3]
    distances = pair_distances(history, MONDAY + np.arange(29), history.window, 3)
    assert (np.argsort(distances)[:3].tolist(), np.isinf(distances).any()) == (expected.tolist(), True)


def test_scores_worked_by_hand():
    happened, forecast = np.array([[[75.0, 20], [5, 0]]]), np.array([[[60.0, 30], [10, 10]]])
    ranges = DemandRanges(np.array([np.zeros((1, 2, 2)), np.full((1, 2, 2), 50)]), np.array([[90], [120]]))
    scores = DemandScores.empty(1)
    scores.add(DemandForecast(forecast, ranges=ranges), happened)
    scores.add(DemandForecast(forecast), np.full_like(happened, np.nan))
    expected = {
        "total MAPE": 10,
        "pair WMAPE": 40,
        "top 100% WMAPE": 30,
        "top 90% MAPE": 35,
        "top 90% WMAPE": 2500 / 95,
        "top 70% MAPE": 20,
        "zone totals in range": 50,
        "total in range": 100,
    }
    assert {name: scores.by_step(name).item() for name in expected} == pytest.approx(expected)
