import numpy as np
import pytest

from sections.history.date_list import DateList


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
