from math import isnan, nan

import numpy as np
import pytest

from sections.scoring.probability_scores import ProbabilityScores


def scored(probability, reference, outcome):
    scores = ProbabilityScores(horizons=1)
    scores.add(*(np.array(each, np.float32)[:, None] for each in (probability, reference, outcome)))
    return scores


def test_brier_skill_compares_only_the_points_that_both_forecast():
    scores = scored([0.8, 0.1, 0.8, nan, 0.3], [0.5, 0.5, nan, 0.5, 0.5], [1, 0, 0, 1, nan])
    found = scores.summary()
    assert (found.points, found.brier, found.skill_pct) == pytest.approx((2, (0.04 + 0.01) / 2, 90))
    assert [(b.nearest_pct, b.points, b.observed_pct) for b in scores.reliability()] == [
        (10, 1, 0),
        (80, 2, 50),
    ]


def test_there_is_no_skill_against_a_reference_that_never_erred():
    assert isnan(scored([0.1], [0], [0]).summary().skill_pct)


def test_true_probabilities_lie_on_the_diagonal():
    """For uniform probabilities the Brier score is 1/6, and that of a constant half is 1/4."""
    random = np.random.default_rng(0)
    probability = random.random(100_000)
    scores = scored(
        probability, np.full(len(probability), 0.5), random.random(len(probability)) < probability
    )
    expected = [2.5, *range(10, 100, 10), 97.5]
    assert [b.observed_pct for b in scores.reliability()] == pytest.approx(expected, abs=1.5)
    assert [b.forecast_pct for b in scores.reliability()] == pytest.approx(expected, abs=0.2)
    assert scores.summary(0).skill_pct == pytest.approx(100 / 3, abs=1)
