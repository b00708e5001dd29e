"""Classes and their sequence over a span: how well the next is told, and what comes now."""

from dataclasses import dataclass

import numpy as np

from demand.forecasting.pattern_classes import MOST_CLASSES, Classifier
from demand.forecasting.pattern_sequences import Rule, commonest, next_classes, tuned_rule
from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError

TRAINING_SHARE = 0.7
_PARTICULAR_QUANTILE = 0.2


@dataclass(frozen=True, eq=False)
class Study:
    delta: float
    rule: Rule
    labels: Ints
    """For every interval; −1 for a missing one."""
    training: int
    """How many intervals define the classes and the rule. The rest are the test."""
    counts_by_delta: dict[float, int]
    accuracy_pct: dict[str, float]
    """Of the next class, by way of telling it."""
    accuracy_by_step_pct: list[float]
    coming: Ints
    candidates: int
    usual_candidates: float
    is_particular: bool


def training_length(intervals: int) -> int:
    return int(TRAINING_SHARE * intervals)


def study(
    matrices: Floats, known: Bools, per_day: int, steps: int, wanted: int, delta: float | None
) -> Study:
    """`matrices` has a row for each interval that is `known`. Without a δ, one is found for `wanted` classes."""
    training = training_length(len(known))
    learned = int(known[:training].sum())
    classifier = Classifier(matrices[:learned])
    if delta is not None and classifier.count(delta) > MOST_CLASSES:
        raise InputError(
            f"--delta {delta:g} gives more than {MOST_CLASSES} classes. Give a larger one, or --classes."
        )
    classes = classifier.at(classifier.delta_for(wanted) if delta is None else delta)
    labels = np.full(len(known), -1)
    labels[known] = np.append(classes.labels, classes.nearest(matrices[learned:]))
    rule, usual = tuned_rule(labels[:training]), commonest(labels[:training])
    nows = training + np.flatnonzero(known[training:])

    def right_pct(told: Ints, step: int = 0) -> float:
        happened = np.append(labels, np.full(steps, -1))[nows + step]
        return float(100 * (told == happened)[happened >= 0].sum() / max((happened >= 0).sum(), 1))

    def earlier(by: int) -> Ints:
        return np.where(
            (nows >= by) & (labels[np.maximum(nows - by, 0)] >= 0), labels[np.maximum(nows - by, 0)], usual
        )

    told, _ = next_classes(labels, nows, rule, 1, usual)
    runs, candidates = next_classes(labels, np.append(nows, len(labels)), rule, steps, usual)
    counts = {float(each): classifier.count(each) for each in classifier.deltas()}
    return Study(
        delta=classes.delta,
        rule=rule,
        labels=labels,
        training=training,
        counts_by_delta={each: count for each, count in counts.items() if count <= MOST_CLASSES},
        accuracy_pct={
            "patterns": right_pct(told[:, 0]),
            "the commonest class": right_pct(np.full(len(nows), usual)),
            "same as last week": right_pct(earlier(7 * per_day)),
            "same as the last": right_pct(earlier(1)),
        },
        accuracy_by_step_pct=[right_pct(runs[:-1, step], step) for step in range(steps)],
        coming=runs[-1],
        candidates=int(candidates[-1]),
        usual_candidates=float(np.median(candidates)),
        is_particular=bool(candidates[-1] < max(np.quantile(candidates, _PARTICULAR_QUANTILE), 1)),
    )


def random_like(matrices: Floats) -> Floats:
    """The control: as many trips, between any pair at any time."""
    return np.random.default_rng(0).poisson(matrices.mean(), matrices.shape).astype(np.float32)
