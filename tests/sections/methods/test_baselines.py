"""The methods that Mk-NN is compared with. Days 0 to 3 and 7 to 10 are Monday to Thursday."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from sections.clock import Clock, day_of
from sections.measures import SPEED
from sections.methods.cknn import cknn
from sections.methods.gknn import gknn
from sections.methods.lknn import lknn
from sections.methods.persistence import persistence
from sections.methods.section_forecast import forecast_section
from sections.methods.weekly import weekly
from sections.parameters import Matching
from tests.sections.histories import DAY, MONDAY, NOON, daily, make_history, make_section

NAMES = ["gknn", "lknn", "cknn", "weekly", "persistence"]
ONE, TWO = Matching(neighbours=1), Matching(neighbours=2)


def mornings_then(mornings, afternoons):
    """One level, or one for each detector, for each half of each day."""
    return np.where(
        (np.arange(len(mornings) * DAY) % DAY < NOON)[:, None], daily(*mornings), daily(*afternoons)
    )


def matched(estimate, section_id="s0"):
    return [(m.day - MONDAY, pytest.approx(m.weight)) for m in estimate.matches if m.section_id == section_id]


def test_gknn_gives_every_local_section_the_dates_nearest_by_demand():
    speed = daily([40, 80], [80, 120], [100, 100], [100, 100])
    history = make_history(
        speed, inflow=daily(11, 13, 50, 10), section=make_section("L", "L", gates=1), matching=TWO
    )
    estimate = gknn(history)
    assert matched(estimate, "s0") == matched(estimate, "s1") == [(0, 0.75), (1, 0.25)]
    np.testing.assert_allclose(estimate.speed_kmh, [[50, 90]] * 72)
    assert estimate.notes == ()


def test_gknn_without_demand_takes_the_newest_dates_and_says_so():
    estimate = gknn(make_history(daily(100, 60, 80, 100), matching=TWO))
    assert matched(estimate) == [(2, 0.5), (1, 0.5)]
    np.testing.assert_allclose(estimate.speed_kmh, 70)
    assert estimate.notes == ("g: no source of demand, so all dates tie and the newest are used",)


def test_lknn_finds_the_date_that_demand_would_have_ruled_out():
    history = make_history(
        mornings_then([99, 70, 60, 100], [30, 50, 50, 0]),
        inflow=daily(90, 10, 10, 10),
        matching=Matching(neighbours=1, global_keep=2),
    )
    assert matched(lknn(history)) == [(0, 1)]
    np.testing.assert_allclose(lknn(history).speed_kmh, 30)


def test_lknn_keeps_to_the_day_type():
    assert matched(lknn(make_history(daily(50, 50, 90, 50, 100, 100, 100, 100), matching=ONE))) == [(2, 1)]


def test_cknn_weighs_dates_of_its_type_by_the_last_three_steps():
    speed = mornings_then([10, 10, 10, 10, 99, 97, 100], [10, 10, 10, 10, 40, 80, 0])
    speed[4 * DAY + NOON - 4] = 10
    speed[6 * DAY + NOON - 3 : 6 * DAY + NOON] = 100
    estimate = cknn(make_history(speed, matching=TWO, holidays={4, 5, 7}))
    assert matched(estimate) == [(4, 0.75), (5, 0.25)]
    assert [m.distance for m in estimate.matches] == pytest.approx([3**0.5 / 3, 27**0.5 / 3])
    np.testing.assert_allclose(estimate.speed_kmh, 50)
    assert estimate.scenarios_kmh[:, 0, 0].tolist() == [40, 80]


@pytest.mark.parametrize(("carriageway", "misled"), [([0] * 6, 4), ([0, 0, 1, 1, 1, 1], 2)])
def test_cknn_looks_three_detectors_along_its_own_carriageway(carriageway, misled):
    """Day 0 is exactly today but for the first detector; day 1 is a little off everywhere."""
    speed = mornings_then([[20] + [100] * 5, [99] * 6, [100] * 6], [[40] * 6, [80] * 6, [0] * 6])
    section = replace(make_section("L" * 6), carriageway=np.array(carriageway))
    estimate = cknn(make_history(speed, section=section, matching=ONE))
    assert estimate.speed_kmh[0].tolist() == [80] * misled + [40] * (6 - misled)
    assert matched(estimate) == [(0, 1 - misled / 6), (1, misled / 6)]


def test_cknn_compares_three_whole_hours_of_hourly_readings():
    speed = np.full((72, 1), 100.0)
    speed[[8, 9, 12], 0], speed[[24 + 9, 24 + 12], 0] = (10, 97, 40), (94, 80)
    estimate = cknn(make_history(speed, step=12, matching=ONE))
    assert [(m.day - MONDAY, m.distance) for m in estimate.matches] == [(0, pytest.approx(1))]
    assert estimate.speed_kmh[:13, 0].tolist() == [40] * 12 + [100]


def test_cknn_skips_unusable_dates_and_breaks_ties_for_the_newer():
    assert matched(cknn(make_history(daily(90, 90, 90, 90), health={2: 0.1}, matching=ONE))) == [(1, 1)]


def test_weekly_is_the_mean_of_the_readings_of_that_weekday_in_seven_weeks():
    levels = np.full(57, 120.0)
    levels[::7] = [10, 40, 50, np.nan, 60, 70, 80, 90, 10]
    estimate = weekly(make_history(daily(*levels)))
    np.testing.assert_allclose(estimate.speed_kmh, 65)
    assert matched(estimate) == [(day, 1 / 6) for day in (49, 42, 35, 28, 14, 7)]


def test_weekly_follows_the_wall_clock_through_a_change():
    zone, sunday = "America/Los_Angeles", day_of(date(2024, 3, 3))
    speed = np.full((8 * DAY, 1), 100.0)
    speed[3 * 12 : 4 * 12] = 30
    now = int(Clock(zone).slot(sunday + 7, 12) - Clock(zone).midnight(sunday))
    estimate = weekly(make_history(speed, timezone=zone, first_day=sunday, now=now))
    assert estimate.speed_kmh[:36:12, 0].tolist() == [100, 30, 100]


def test_persistence_holds_the_last_reading_that_had_ended():
    speed = np.full((24, 2), 100.0)
    speed[10:13] = [[70, 55], [42, np.nan], [10, 10]]
    estimate = persistence(make_history(speed, step=12, now=NOON + 11))
    assert estimate.scenarios_kmh.tolist() == [estimate.speed_kmh.tolist()] == [[[42, 55]] * 72]
    assert estimate.matches == ()


@pytest.mark.parametrize("step", [1, 3, 12])
@pytest.mark.parametrize("days", [1, 9])
@pytest.mark.parametrize("method", NAMES)
def test_steady_traffic_stays_steady_in_every_scenario(method, days, step):
    speed = np.tile([80.0, 100.0, np.nan], (days * DAY // step, 1))
    forecast = forecast_section(make_history(speed, step=step, section=make_section("LL", "L")), method)
    scenarios = SPEED.unpack(forecast.scenarios.speeds)
    assert len(scenarios) >= 2
    np.testing.assert_array_equal(scenarios, np.broadcast_to([[80], [100], [np.nan]], scenarios.shape))
