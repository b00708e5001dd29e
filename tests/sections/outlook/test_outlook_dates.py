from datetime import date

import numpy as np
import pytest

from sections.clock import date_of, day_of
from sections.history.calendar import Calendar
from sections.outlook.dates import SCENARIOS, weigh_dates
from sections.outlook.speeds import weighted_quantiles


def day(text):
    return day_of(date.fromisoformat(text))


def weights_for(target, names, history_days=500):
    """Return each past date's weight for the target, in an outlook made three days before it."""
    names, first = {day(text): name for text, name in names.items()}, day(target) - 3
    dates = weigh_dates(Calendar(frozenset(names)), names, np.arange(first - history_days, first), first)
    return dict(zip(map(date_of, dates.days), dates.weights[3], strict=True))


@pytest.mark.parametrize(
    ("target", "holiday", "weekday"),
    [
        ("2024-05-29", "2024-01-01", "Wed"),
        ("2024-03-28", "2024-03-29", "Fri"),
        ("2024-03-29", "2024-03-29", "Sat"),
        ("2024-05-27", "2024-05-27", "Sun"),
    ],
)
def test_days_around_a_long_weekend_are_most_like_those_around_a_short_one(target, holiday, weekday):
    shares = {}
    for past, weight in weights_for(target, {holiday: "Holiday"}).items():
        shares[f"{past:%a}"] = shares.get(f"{past:%a}", 0) + weight
    assert max(shares, key=shares.get) == weekday


@pytest.mark.parametrize(
    ("target", "last_year"),
    [("2024-11-27", "2023-11-22"), ("2024-11-28", "2023-11-23"), ("2024-11-26", None), ("2024-11-29", None)],
)
def test_holiday_and_its_eve_draw_most_on_last_years(target, last_year):
    weights = weights_for(target, {"2023-11-23": "Thanksgiving", "2024-11-28": "Thanksgiving"})
    old = {str(past): weight for past, weight in weights.items() if past.year == 2023 and weight}
    assert old == ({last_year: pytest.approx(0.6)} if last_year else {})


def test_holiday_of_several_days_is_matched_day_by_day_though_it_moves():
    days = ["2023-01-21", "2023-01-22", "2023-01-23", "2024-02-09", "2024-02-10", "2024-02-11"]
    weights = weights_for("2024-02-11", dict.fromkeys(days, "New Year"))
    assert max(weights, key=weights.get) == date(2023, 1, 23)


def test_scenarios_follow_each_date_in_proportion_to_its_weight():
    dates = weigh_dates(Calendar(), {}, np.arange(19_000, 19_040), 19_040)
    counts = (dates.scenario_days()[:, :, None] == dates.days).sum(axis=1)
    assert np.abs(counts - SCENARIOS * dates.weights).max() < 1


@pytest.mark.parametrize("seed", range(5))
def test_weighted_quantiles_agree_with_numpy(seed):
    random, levels = np.random.default_rng(seed), np.array([0.5, 0.1, 0.9])
    samples = random.integers(0, 20_001, (30, 40)).astype(np.int16)
    samples[random.random(samples.shape) < 0.3], samples[0] = -1, -1
    weights = random.random((4, 40)) * (random.random((4, 40)) < 0.8)
    found = weighted_quantiles(samples, weights, levels)
    assert np.isnan(found[:, :, 0]).all()
    for row, values in enumerate(samples[1:], 1):
        for weighting, each in enumerate(weights):
            known = values >= 0
            expected = np.quantile(values[known], levels, weights=each[known], method="inverted_cdf")
            assert found[:, weighting, row].tolist() == expected.tolist()
