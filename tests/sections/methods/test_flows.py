"""The flow forecast, on simulated counts: Poisson draws around a known daily curve."""

import numpy as np
import pytest

from sections.history.view import History
from sections.measures import FLOW, SPEED
from sections.methods.flows import forecast_flows
from tests.sections.histories import DAY, MONDAY, NOON, make_history, make_readings

DETECTORS = 6


def expected_flows(days, days_off=()):
    """Return (slot, detector) mean flows from a Monday on. Days off have half the traffic."""
    curve = 200 - 150 * np.cos(2 * np.pi * (np.arange(DAY) - 24) / DAY)
    levels = [0.5 if day % 7 >= 5 or day in days_off else 1 for day in range(days)]
    return np.outer(np.outer(levels, curve), np.linspace(0.8, 1.2, DETECTORS))


def counted(means):
    return np.random.default_rng(0).poisson(means).astype(float)


def forecast(counts, now, step=1, **settings):
    speeds = np.full(counts.shape, 100.0)
    context = make_history(speeds, step=step, **settings)._context
    first = int(context.clock.midnight(settings.get("first_day", MONDAY)))
    readings = {
        SPEED: make_readings(SPEED, {step: speeds}, first),
        FLOW: make_readings(FLOW, {step: counts}, first),
    }
    return forecast_flows(History(context, readings, first + now))


def relative_error(flows, means, now, steps=72):
    return np.abs(flows[0, :steps] / means[now : now + steps] - 1).mean()


@pytest.mark.parametrize("day", [21, 26])
def test_working_days_and_weekends_follow_their_own_curves(day):
    means, now = expected_flows(28), day * DAY + 60
    assert relative_error(forecast(counted(means), now), means, now) < 0.05


def test_the_range_holds_most_counts():
    counts, within = counted(expected_flows(28)), []
    for now in range(21 * DAY, 27 * DAY, 101):
        flows, low, high = forecast(counts, now)
        assert ((low >= 0) & (low <= flows) & (flows <= high)).all()
        within.append((low <= counts[now : now + 72]) & (counts[now : now + 72] <= high))
    assert 0.75 < np.mean(within) < 0.92


def test_a_holiday_is_foreseen_the_evening_before():
    means, now = expected_flows(25, days_off={23}), 23 * DAY - 6
    flows = forecast(counted(means), now, holidays={23})
    assert flows[0, 48:].mean() == pytest.approx(means[now + 48 : now + 72].mean(), rel=0.25)


@pytest.mark.parametrize("late_slots", [0, 12])
def test_a_busy_day_raises_the_forecast_even_if_readings_are_late(late_slots):
    means, now = expected_flows(23), 22 * DAY + NOON
    means[22 * DAY :] *= 1.3
    counts = counted(means)
    counts[now - late_slots :] = np.nan
    assert relative_error(forecast(counts, now), means, now, steps=12) < 0.12


@pytest.mark.parametrize("step", [3, 12])
def test_coarse_counts_give_vehicles_in_five_minutes(step):
    means, now = expected_flows(23), 22 * DAY + NOON + 5
    counts = counted(means).reshape(-1, step, DETECTORS).sum(axis=1)
    assert relative_error(forecast(counts, now, step), means, now) < 0.06


def test_two_hours_of_counts_are_enough():
    means = expected_flows(1)
    counts = counted(means)
    counts[: NOON - 24] = np.nan
    flows = forecast(counts, NOON)
    assert np.isfinite(flows).all()
    assert relative_error(flows, means, NOON, steps=12) < 0.15


def test_only_a_detector_that_never_counted_is_missing():
    means, now = expected_flows(23), 22 * DAY + NOON
    counts = counted(means)
    counts[:, 0] = counts[20 * DAY :, 1] = counts[3:, 2] = np.nan
    flows = forecast(counts, now)
    assert np.isnan(flows[:, :, 0]).all()
    assert np.isfinite(flows[:, :, 1:]).all()
    assert relative_error(flows[:, :, 1], means[:, 1], now) < 0.06


def test_a_section_without_counts_has_no_flows():
    assert forecast(np.full((2 * DAY, DETECTORS), np.nan), DAY) is None
    assert forecast_flows(make_history(np.full((2 * DAY, DETECTORS), 100.0))) is None


def test_the_profile_follows_the_wall_clock_when_it_changes():
    means = expected_flows(23)
    means = np.delete(means, slice(20 * DAY + 24, 20 * DAY + 36), axis=0)  # 02:00 on 2024-03-10
    now = 21 * DAY + 36
    flows = forecast(counted(means), now, timezone="America/Los_Angeles", first_day=MONDAY + 49)
    assert relative_error(flows, means, now) < 0.06


def test_later_counts_change_nothing():
    counts, now = counted(expected_flows(10)), 8 * DAY + 250
    changed = counts.copy()
    changed[now:] = 7
    np.testing.assert_array_equal(forecast(counts, now), forecast(changed, now))
