"""Studies the classes of a span of matrices: how well the next class is predicted, and which classes come now."""

from dataclasses import dataclass

import numpy as np

from demand.forecasting.pattern_classes import MAX_CLASSES, MatrixClassifier
from demand.forecasting.pattern_sequences import SequenceRule, most_common_class, next_classes, tune_rule
from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError

_TRAINING_SHARE = 0.7
_PARTICULAR_QUANTILE = 0.2


@dataclass(frozen=True, eq=False)
class PatternStudy:
    """The classes of a span, and the accuracy of predicting them on its later part."""

    delta: float
    rule: SequenceRule
    labels: Ints
    """Each interval's class, or −1 for a missing interval."""
    training: int
    """How many intervals define the classes and the rule. The rest are the test."""
    counts_by_delta: dict[float, int]
    accuracy_pct: dict[str, float]
    """How often the next class was right, for the method and for each baseline."""
    accuracy_by_step_pct: list[float]
    coming: Ints
    """The predicted classes of the intervals after the span."""
    candidates: int
    """How many past runs resemble the latest run. `usual_candidates` is the median over the test."""
    usual_candidates: float
    is_particular: bool
    """Whether the latest run is unusual, in that few past runs resemble it."""


def training_length(intervals: int) -> int:
    return int(_TRAINING_SHARE * intervals)


def study_patterns(
    matrices: Floats, known: Bools, per_day: int, steps: int, wanted: int, delta: float | None
) -> PatternStudy:
    """Learn classes and a rule on the first part of a span, and test them on the rest.

    `matrices` has a row for each interval that is `known`. Without a `delta`, the δ that gives `wanted`
    classes is searched for.
    """
    training = training_length(len(known))
    learned = int(known[:training].sum())
    classifier = MatrixClassifier(matrices[:learned])
    if delta is not None and classifier.count(delta) > MAX_CLASSES:
        raise InputError(
            f"--delta {delta:g} gives more than {MAX_CLASSES} classes. Give a larger one, or --classes."
        )
    classes = classifier.at(classifier.delta_for(wanted) if delta is None else delta)
    labels = np.full(len(known), -1)
    labels[known] = np.append(classes.labels, classes.nearest(matrices[learned:]))
    rule, usual = tune_rule(labels[:training]), most_common_class(labels[:training])
    nows = training + np.flatnonzero(known[training:])

    def accuracy(predicted: Ints, step: int = 0) -> float:
        happened = np.append(labels, np.full(steps, -1))[nows + step]
        return float(100 * (predicted == happened)[happened >= 0].sum() / max((happened >= 0).sum(), 1))

    def earlier(by: int) -> Ints:
        return np.where(
            (nows >= by) & (labels[np.maximum(nows - by, 0)] >= 0), labels[np.maximum(nows - by, 0)], usual
        )

    predicted, _ = next_classes(labels, nows, rule, 1, usual)
    runs, candidates = next_classes(labels, np.append(nows, len(labels)), rule, steps, usual)
    counts = {float(each): classifier.count(each) for each in classifier.deltas()}
    return PatternStudy(
        delta=classes.delta,
        rule=rule,
        labels=labels,
        training=training,
        counts_by_delta={each: count for each, count in counts.items() if count <= MAX_CLASSES},
        accuracy_pct={
            "patterns": accuracy(predicted[:, 0]),
            "the commonest class": accuracy(np.full(len(nows), usual)),
            "same as last week": accuracy(earlier(7 * per_day)),
            "same as the last": accuracy(earlier(1)),
        },
        accuracy_by_step_pct=[accuracy(runs[:-1, step], step) for step in range(steps)],
        coming=runs[-1],
        candidates=int(candidates[-1]),
        usual_candidates=float(np.median(candidates)),
        is_particular=bool(candidates[-1] < max(np.quantile(candidates, _PARTICULAR_QUANTILE), 1)),
    )


def random_like(matrices: Floats) -> Floats:
    """Return control data with as many trips, spread at random over all pairs and times."""
    return np.random.default_rng(0).poisson(matrices.mean(), matrices.shape).astype(np.float32)
