from dataclasses import astuple
from math import nan

import numpy as np

from sections.scoring.range_scores import RangeScores


def test_ranges_are_judged_by_the_speed_that_was_forecast():
    points = [  # forecast, p10, p90, measured
        (60, 50, 70, 10),
        (79, 1, 105, 105),
        (100, 10, 110, 111),
        (30, 20, 40, nan),
        (nan, nan, nan, 50),
    ]
    scores = RangeScores()
    scores.add(*np.array(points).T)
    found = {band: astuple(summary) for band, summary in scores.summaries().items()}
    assert found.pop("any")[0] == 3
    assert found == {"60 to 80": (2, 50, 50, 0, 62, 50), "100 and over": (1, 0, 0, 100, 100, 0)}
