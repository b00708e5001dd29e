import tomllib
from dataclasses import asdict
from math import inf, nan
from pathlib import Path

import pytest

from sections.network.partition import Partitioning
from sections.parameters import Analog, Dates, Matching, Parameters


@pytest.mark.parametrize(
    ("table", "name", "value"),
    [
        (Dates, "history_days", 0),
        (Dates, "wet_mm", 0),
        (Dates, "usable_share", 1.1),
        (Matching, "window_min", 0),
        (Matching, "window_min", 7),
        (Matching, "neighbours", 0),
        (Matching, "global_keep", 2),
        (Matching, "least_distance", 0),
        (Matching, "rematch_percentile", 101),
        (Matching, "threshold_days", -1),
        (Matching, "flow_weight", nan),
        (Matching, "flow_weight", inf),
        (Dates, "history_days", 10**9),
        (Analog, "least_weight", inf),
        (Analog, "shift_min", 3),
        (Partitioning, "max_local_km", 0),
    ],
)
def test_an_impossible_parameter_is_refused_by_name(table, name, value):
    with pytest.raises(ValueError, match=name):
        table(**{name: value})


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match="negative"):
        Matching(flow_weight=-0.2)


def test_the_manual_lists_every_parameter_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    listed = tomllib.loads(page.split("```toml")[1].split("```")[0])
    assert listed == {"partition": asdict(Partitioning()), **asdict(Parameters())}
