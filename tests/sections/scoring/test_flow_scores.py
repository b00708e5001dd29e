from dataclasses import astuple
from math import nan, sqrt

import numpy as np
import pytest

from sections.scoring.flow_scores import FlowScores


def test_a_count_of_zero_is_scored_and_a_missing_one_is_not():
    points = [
        (2, 0, 4, 0),
        (30, 25, 35, 40),
        (30, 25, 35, nan),
        (nan, nan, nan, 9),
    ]  # forecast, p10, p90, count
    scores = FlowScores(horizons=1)
    scores.add(*np.array(points).T[:, :, None])
    assert astuple(scores.summary(0)) == pytest.approx((2, 6, sqrt(52), 30, -4, 50))
