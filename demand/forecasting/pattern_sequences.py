"""Predicts the next classes for `od-patterns`, from the past run of classes that is most like the latest run.

`labels` holds each interval's class, or −1 for a missing interval. `nows` are issue times, as indices of
`labels`.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sections.arrays import Floats, Ints

_LENGTHS, _MIN_SHARES, _DECAYS = (12, 6, 3, 24), (0.5, 0.3, 0.7, 0.9), (0.001, 0.0001, 0.01, 0.1)
_TUNING_INTERVALS = 400


@dataclass(frozen=True)
class SequenceRule:
    """How past runs of classes are matched."""

    length: int = _LENGTHS[0]
    """The paper's λ: how many labels are compared."""
    least_share: float = _MIN_SHARES[0]
    """The paper's ρ: a run is a candidate if more than this share of its labels match."""
    decay: float = _DECAYS[0]
    """The paper's α: how fast a candidate's score falls with its age."""


def _matching_shares(labels: Ints, nows: Ints, length: int, steps: int = 1) -> Floats:
    """Return (now, end): the share of the `length` labels before `end` that equal those before `now`.

    The share is 0 unless the `steps` labels from `end` on were known by `now`.
    """
    padded, ends = np.append(np.full(length, -1), labels), np.arange(len(labels))
    matches = np.zeros((len(nows), len(labels)), np.int8)
    for lag in range(length):
        own = padded[nows + lag, None]
        matches += (padded[lag : lag + len(labels)] == own) & (own >= 0)
    missing = np.append(0, np.cumsum(labels < 0))
    is_whole = missing[np.minimum(ends + steps, len(labels))] == missing[:-1]
    return np.asarray(np.where(is_whole & (ends + steps <= nows[:, None]), matches / length, 0))


def _best_ends(shares: Floats, nows: Ints, rule: SequenceRule) -> tuple[Ints, Ints]:
    """Return, for each issue time, the end of the best candidate run (or −1), and the number of candidates.

    The score α (1 − α)^age · p, where p is the matching share, is taken in logarithms and without its
    constant α.
    """
    is_candidate, age = shares > rule.least_share, nows[:, None] - np.arange(shares.shape[1])
    scores = np.where(is_candidate, age * np.log1p(-rule.decay) + np.log(np.maximum(shares, 1e-9)), -np.inf)
    return np.where(is_candidate.any(axis=1), scores.argmax(axis=1), -1), is_candidate.sum(axis=1)


def next_classes(
    labels: Ints, nows: Ints, rule: SequenceRule, steps: int, fallback: int
) -> tuple[Ints, Ints]:
    """Return the predicted (now, step) classes, and the number of candidates at each issue time.

    Only labels before the issue time are used. Without a candidate, the prediction is the class `fallback`.
    """
    ends, candidates = _best_ends(_matching_shares(labels, nows, rule.length, steps), nows, rule)
    followed = labels[np.minimum(ends[:, None] + np.arange(steps), len(labels) - 1)]
    return np.where(ends[:, None] >= 0, followed, fallback), candidates


def most_common_class(labels: Ints) -> int:
    return int(np.bincount(labels[labels >= 0]).argmax())


def tune_rule(labels: Ints) -> SequenceRule:
    """Return the rule that would have predicted the next class most often, in the later half of the labels."""
    nows = np.flatnonzero(labels >= 0)
    nows = nows[len(nows) // 2 :][-_TUNING_INTERVALS:]
    hits = {}
    for length in _LENGTHS:
        shares = _matching_shares(labels, nows, length)
        for rule in (SequenceRule(length, *others) for others in product(_MIN_SHARES, _DECAYS)):
            ends, _ = _best_ends(shares, nows, rule)
            hits[rule] = int(
                (np.where(ends >= 0, labels[ends], most_common_class(labels)) == labels[nows]).sum()
            )
    return max(hits, key=hits.__getitem__)
