from math import nan

import numpy as np
import pytest

from sections.queues.bottlenecks import Bottlenecks
from sections.scoring.bottleneck_scores import BottleneckScores, BottleneckSummary


@pytest.mark.parametrize(
    ("precision", "recall", "f1"), [(60, 30, 40), (nan, 0, 0), (0, 0, 0), (nan, nan, nan)]
)
def test_f1_is_the_harmonic_mean_and_zero_when_no_queue_was_foreseen(precision, recall, f1):
    assert BottleneckSummary(0, 0, precision, recall, nan, nan).f1_pct == pytest.approx(f1, nan_ok=True)


def test_a_queue_that_pauses_and_starts_again_is_not_a_new_queue():
    def queues(*rows):
        place, first, stop = np.array(rows).T
        return Bottlenecks(place, place, first, stop, *np.ones((3, len(rows))))

    measured = queues((0, 0, 4), (1, 8, 20), (4, 3, 20), (7, 5, 20), (10, 30, 40))
    forecast = queues((0, 0, 72), (4, 6, 20))
    scores = BottleneckScores()
    scores.add(forecast, measured, np.full((11, 72), 50.0))
    new = scores.onset_summary()
    assert (new.forecast, new.measured, new.precision_pct, new.recall_pct) == (1, 2, 100, 50)
    assert scores.summary(range(1, 12)).recall_pct == pytest.approx(200 / 3)
