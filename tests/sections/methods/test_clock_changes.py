"""Every day has a queue from 05:00 to 06:00 by the wall clock. The issue time is half past midnight."""

from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sections.clock import HORIZON_STEPS, Clock, day_of
from sections.history.usual_speeds import historical_profile
from sections.learning.features import feature_table
from sections.learning.steps import PREDICTED_STEPS
from sections.measures import SPEED
from sections.methods.section_forecast import forecast_section
from sections.parameters import Analog
from tests.sections.histories import DAY, make_history

CLOCK = Clock("America/Los_Angeles")


def _speed_kmh(slots):
    return np.where(CLOCK.wall_slots(slots) % DAY // 12 == 5, 30.0, 100.0)


@pytest.fixture(
    params=[date(2024, 3, 10), date(2024, 3, 17), date(2024, 11, 3), date(2024, 11, 10)],
    ids=["forward tonight", "forward a week ago", "back tonight", "back a week ago"],
)
def sunday(request):
    """The Sunday before is its only usable date."""
    today = day_of(request.param)
    slots = np.arange(*CLOCK.midnight([today - 7, today + 1]))
    return make_history(
        np.tile(_speed_kmh(slots)[:, None], 2),
        timezone=CLOCK.timezone,
        first_day=today - 7,
        now=int(CLOCK.slot(today, 6) - slots[0]),
        health=dict.fromkeys(range(1, 7), 0),
    )


def _assert_on_time(history, speed_kmh, steps=HORIZON_STEPS):
    """Apart from the quarter of an hour around each end of the queue, which some methods smooth."""
    around = _speed_kmh(history.now + steps + np.arange(-3, 4)[:, None])
    is_steady = (around == around[0]).all(axis=0)
    assert_allclose(speed_kmh[is_steady], around[0, is_steady], atol=0.1)


@pytest.mark.parametrize("method", ["analog", "mknn", "gknn", "lknn", "cknn", "weekly"])
def test_forecast_and_scenarios_keep_to_the_wall_clock(sunday, method):
    for course in SPEED.unpack(forecast_section(sunday, method).scenarios.speeds):
        _assert_on_time(sunday, course[0])


def test_profile_keeps_to_the_wall_clock(sunday):
    _assert_on_time(sunday, historical_profile(sunday, np.array([0]))[:, 0])


def test_features_keep_to_the_wall_clock(sunday):
    table = feature_table(sunday, Analog())
    _assert_on_time(sunday, table.base_kmh[:, 0], PREDICTED_STEPS)
    time_of_day = table.values[table.names.index("time_of_day"), :, 0]
    assert_allclose(time_of_day * DAY, CLOCK.wall_slots(sunday.now + PREDICTED_STEPS) % DAY, atol=1e-3)
