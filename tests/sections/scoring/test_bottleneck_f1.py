from math import nan

import pytest

from sections.scoring.bottleneck_scores import BottleneckSummary


@pytest.mark.parametrize(
    ("precision", "recall", "f1"), [(60, 30, 40), (nan, 0, 0), (0, 0, 0), (nan, nan, nan)]
)
def test_f1_is_the_harmonic_mean_and_zero_when_no_queue_was_foreseen(precision, recall, f1):
    assert BottleneckSummary(0, 0, precision, recall, nan, nan).f1_pct == pytest.approx(f1, nan_ok=True)
