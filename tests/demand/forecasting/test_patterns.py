import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from demand.forecasting.pattern_classes import MatrixClassifier, standardise
from demand.forecasting.pattern_sequences import SequenceRule, next_classes
from demand.forecasting.pattern_study import random_like, study_patterns


def slow_labels(matrices, delta):
    members, labels = [], []
    for matrix in matrices[::-1]:
        centres = [standardise(np.mean(each, axis=0)[None]) for each in members]
        distances = [np.linalg.norm(standardise(matrix[None]) - centre).round(9) for centre in centres]
        label = int(np.argmin(distances)) if distances and min(distances) < delta else len(members)
        members[label : label + 1] = [[*(members[label] if label < len(members) else []), matrix]]
        labels.append(label)
    return labels[::-1]


@given(st.integers(0, 1000), st.integers(1, 16).map(lambda n: n / np.pi))
def test_classes_are_those_of_the_rule_as_written(seed, delta):
    matrices = np.random.default_rng(seed).gamma(1, 5, (25, 9))
    matrices[seed % 25] = 0
    assert MatrixClassifier(matrices).at(delta).labels.tolist() == slow_labels(matrices, delta)


def test_a_class_is_a_shape_whatever_the_level():
    classifier = MatrixClassifier(np.array([[1, 2, 3], [3, 2, 1], [10, 20, 30], [0, 9, 0]], float))
    assert classifier.at(classifier.delta_for(3)).labels.tolist() == [1, 2, 1, 0]


def test_a_better_match_beats_a_newer_one_only_if_the_decay_is_slow():
    labels, now = np.array([1, 2, 3, 7, 8, 0, 2, 3, 5, 6, 1, 2, 3]), np.array([13])
    told = [next_classes(labels, now, SequenceRule(3, 0.5, decay), 2, 9) for decay in (0.01, 0.1)]
    # Ages 10 and 5: 0.99^5 is above 2/3, and 0.9^5 below it.
    assert [(classes.tolist(), count.item()) for classes, count in told] == [([[7, 8]], 2), ([[5, 6]], 2)]
    assert next_classes(labels[:5], np.array([5]), SequenceRule(3, 0.5, 0.1), 1, 9)[0].item() == 9


def test_an_old_candidate_does_not_underflow():
    labels = np.array([1, 2, 7, 1, 2, 8, *[0] * 9000, 1, 2])
    assert next_classes(labels, np.array([len(labels)]), SequenceRule(2, 0.9, 0.1), 1, 9)[0].item() == 8


def test_a_cycle_of_five_is_told_where_the_trivial_guesses_and_random_data_fail():
    chance = np.random.default_rng(0)
    matrices, known = (
        chance.poisson(chance.gamma(1, 20, (5, 16))[np.arange(200) % 5]).astype(float),
        np.ones(200, bool),
    )
    found, control = (
        study_patterns(each, known, 1, 2, 5, None) for each in (matrices, random_like(matrices))
    )
    assert list(found.accuracy_pct.values()) == pytest.approx([100, 20, 0, 0])
    assert (found.coming.tolist(), found.is_particular) == (found.labels[:2].tolist(), False)
    assert control.accuracy_pct["patterns"] < control.accuracy_pct["the commonest class"] + 15


def test_later_matrices_define_no_class_and_a_new_run_is_particular():
    matrices, known = np.tile(np.eye(3), (40, 1)), np.ones(120, bool)
    changed = np.vstack([matrices[:-24], np.tile([0, 0.1, 1], (24, 1))])
    usual, other = (study_patterns(each, known, 3, 1, 3, None) for each in (matrices, changed))
    assert (other.delta, other.labels[:96].tolist()) == (usual.delta, usual.labels[:96].tolist())
    changed[-12:] = matrices[:12][::-1]
    assert study_patterns(changed, known, 3, 1, 3, None).is_particular
