import numpy as np
import pytest

from sections.history.date_list import DAY_TYPES, DateList, day_types
from tests.sections.histories import MONDAY


def test_monday_to_thursday_are_one_type_and_a_holiday_overrides_the_weekday():
    types = day_types(MONDAY + np.arange(8), holidays={MONDAY + 7})
    assert [DAY_TYPES[i] for i in types] == ["mon_thu"] * 4 + ["friday", "saturday", "sunday", "holiday"]


@pytest.mark.parametrize(
    ("health", "usable"),
    [
        pytest.param([1, 1, 1, 0.5, 0.49], [1, 1, 1, 1, 0], id="half of the usual is enough"),
        pytest.param([0.3, 0.3, 0.3, 0.1], [1, 1, 1, 0], id="most detectors are long dead"),
        pytest.param([0, 0, 0, 0, 1, 1, 0.2], [0, 0, 0, 0, 1, 1, 0], id="empty dates are not the usual"),
        pytest.param([0, 0], [0, 0], id="every date is empty"),
        pytest.param([], [], id="no dates"),
    ],
)
def test_a_date_is_usable_from_half_the_usual_health(health, usable):
    days = np.arange(len(health))
    dates = DateList(days, np.zeros_like(days), np.zeros_like(days), np.array(health, np.float64))
    assert dates.usable(0.5).tolist() == usable
