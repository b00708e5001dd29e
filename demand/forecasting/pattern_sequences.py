"""The next classes, from the past run of classes that is most like the last. A missing label is −1."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sections.arrays import Floats, Ints

_LENGTHS, _LEAST_SHARES, _DECAYS = (12, 6, 3, 24), (0.5, 0.3, 0.7, 0.9), (0.001, 0.0001, 0.01, 0.1)
_TUNED_ON = 400


@dataclass(frozen=True)
class Rule:
    length: int = _LENGTHS[0]
    """λ"""
    least_share: float = _LEAST_SHARES[0]
    """ρ"""
    decay: float = _DECAYS[0]
    """α"""


def matching_shares(labels: Ints, nows: Ints, length: int, steps: int = 1) -> Floats:
    """(now, end): the share of the `length` labels before `end` that equal those before `now`.

    It is 0 unless the `steps` labels from `end` on were known by `now`.
    """
    padded, ends = np.append(np.full(length, -1), labels), np.arange(len(labels))
    matches = np.zeros((len(nows), len(labels)), np.int8)
    for lag in range(length):
        own = padded[nows + lag, None]
        matches += (padded[lag : lag + len(labels)] == own) & (own >= 0)
    missing = np.append(0, np.cumsum(labels < 0))
    is_whole = missing[np.minimum(ends + steps, len(labels))] == missing[:-1]
    return np.asarray(np.where(is_whole & (ends + steps <= nows[:, None]), matches / length, 0))


def best_ends(shares: Floats, nows: Ints, rule: Rule) -> tuple[Ints, Ints]:
    """For each now, the end of the best candidate or else −1, and the number of candidates.

    The score α (1 − α)^age · p is taken in logarithms, without its constant α.
    """
    is_candidate, age = shares > rule.least_share, nows[:, None] - np.arange(shares.shape[1])
    scores = np.where(is_candidate, age * np.log1p(-rule.decay) + np.log(np.maximum(shares, 1e-9)), -np.inf)
    return np.where(is_candidate.any(axis=1), scores.argmax(axis=1), -1), is_candidate.sum(axis=1)


def next_classes(labels: Ints, nows: Ints, rule: Rule, steps: int, otherwise: int) -> tuple[Ints, Ints]:
    """(now, step), and each one's number of candidates. Only labels before each now are used."""
    ends, candidates = best_ends(matching_shares(labels, nows, rule.length, steps), nows, rule)
    followed = labels[np.minimum(ends[:, None] + np.arange(steps), len(labels) - 1)]
    return np.where(ends[:, None] >= 0, followed, otherwise), candidates


def commonest(labels: Ints) -> int:
    return int(np.bincount(labels[labels >= 0]).argmax())


def tuned_rule(labels: Ints) -> Rule:
    """The one that would have told the next class most often, in the later half of the labels."""
    nows = np.flatnonzero(labels >= 0)
    nows = nows[len(nows) // 2 :][-_TUNED_ON:]
    right = {}
    for length in _LENGTHS:
        shares = matching_shares(labels, nows, length)
        for rule in (Rule(length, *others) for others in product(_LEAST_SHARES, _DECAYS)):
            ends, _ = best_ends(shares, nows, rule)
            right[rule] = int((np.where(ends >= 0, labels[ends], commonest(labels)) == labels[nows]).sum())
    return max(right, key=right.__getitem__)
