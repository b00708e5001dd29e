from math import inf, nan

import pytest

from demand.estimation.parameters import Estimation
from demand.forecasting.parameters import DemandParameters


@pytest.mark.parametrize(
    ("table", "name", "value"),
    [
        (DemandParameters, "analog_neighbours", 0),
        (DemandParameters, "horizon_min", 1445),
        (DemandParameters, "neighbours", 11),
        (DemandParameters, "live_fade_min", inf),
        (DemandParameters, "groups", {"north": ["a"], "south": ["a"]}),
        (Estimation, "prior_strength", nan),
        (Estimation, "max_iterations", 0),
    ],
)
def test_an_impossible_parameter_is_refused_by_name(table, name, value):
    with pytest.raises(ValueError, match=name):
        table(**{name: value})
