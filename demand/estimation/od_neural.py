"""`od-neural`: small perceptrons from the counts and the historical matrix to each pair's relative change.

They learn from simulated days alone, so no true matrix of today is ever needed.
"""

import hashlib
import threading
from dataclasses import dataclass

import numpy as np

from demand.estimation.grouping import link_use, pair_groups
from demand.estimation.perceptron import TanhPerceptron, fit_tanh_perceptron
from demand.estimation.perturbing import KNOT_SLOTS, perturbed_days
from demand.estimation.window import WINDOW_SLOTS, Window
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats, Ints

_SPANS_AGO = ((4, 0), (12, 4), (30, 12))
"""The slots before the issue time over which counts are summed."""
_GROUP_PAIRS, _GROUP_LINKS = 24, 48
_SIMULATED_DAYS, _EXAMPLES_A_DAY, _SEED = 200, 24, 0
_FEW_VEHICLES, _USUAL_SURPLUS, _MODELS_KEPT = 30.0, 0.2, 2


@dataclass(frozen=True, eq=False)
class Surpluses:
    """The counts, relative to those of the historical matrix."""

    overall: Floats
    """(example, span)"""
    of_links: Floats
    """(example, link, span): beyond the overall one, so that a silent link reads as nothing special."""
    usual: Floats
    """(example, link): vehicles a slot by the historical matrix, which tell how much is chance."""

    def inputs(self, links: Ints) -> Floats:
        surplus = np.hstack([self.overall, self.of_links[:, links].reshape(len(self.overall), -1)])
        level = np.log1p(self.usual[:, links].mean(axis=1, keepdims=True)) / 2 - 2
        return np.hstack([surplus.clip(-1, 1.5) / _USUAL_SURPLUS, level], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Group:
    pairs: Ints
    links: Ints
    perceptron: TanhPerceptron


_models: dict[bytes, list[Group]] = {}
_training = threading.Lock()


def neural_change(usual_day: Window, window: Window, parameters: DemandParameters) -> Floats:
    """(pair,): the relative change as the window ends."""
    surpluses = _surpluses(window.counts, window.expected, np.array([WINDOW_SLOTS]))
    change = np.zeros(len(window.usual))
    # The perceptrons' biases are not exactly nothing, which no counts should give.
    for group in _model(usual_day, parameters) if surpluses.overall.any() else ():
        change[group.pairs] = group.perceptron.predict(surpluses.inputs(group.links))[0]
    return change


def train(usual_day: Window, parameters: DemandParameters) -> list[Group]:
    from threadpoolctl import threadpool_limits

    random, sizes = np.random.default_rng(_SEED), usual_day.usual.mean(axis=1)
    is_heard = ~np.isnan(usual_day.counts).all(axis=1)
    use = link_use(usual_day.loading) * (sizes[:, None] > 0) * (is_heard | ~is_heard.any())
    groups = []
    # Products this small only lose by threads.
    with threadpool_limits(1, "blas"):
        surpluses, changes = _training_set(usual_day, parameters, random)
        for pairs in pair_groups(use, _GROUP_PAIRS):
            own = sizes[pairs] @ use[pairs]
            # A link tells most if it has many of the group's trips, and few others.
            telling = own**2 / np.maximum(sizes @ use, 1e-9)
            links = np.argsort(-telling, kind="stable")[: min(_GROUP_LINKS, np.count_nonzero(own))]
            weights = sizes[pairs] / sizes[pairs].mean()
            perceptron = fit_tanh_perceptron(surpluses.inputs(links), changes[:, pairs], weights, random)
            groups.append(Group(pairs, links, perceptron))
    return groups


def _model(usual_day: Window, parameters: DemandParameters) -> list[Group]:
    """Kept by all that it is made from, which stays the same through a day."""
    loading, digest = usual_day.loading, hashlib.blake2b(repr(parameters).encode())
    made_from = (
        usual_day.usual,
        np.isnan(usual_day.counts),
        loading.passing,
        loading.shares,
        loading.counted,
    )
    for values in (*made_from, *vars(loading.paths).values()):
        digest.update(values.tobytes())
    with _training:
        if (key := digest.digest()) not in _models:
            _models[key] = train(usual_day, parameters)
            for old in list(_models)[:-_MODELS_KEPT]:
                del _models[old]
        return _models[key]


def _training_set(
    usual_day: Window, parameters: DemandParameters, random: np.random.Generator
) -> tuple[Surpluses, Floats]:
    """Surpluses at random times of perturbed days, and the (example, pair) changes that came next."""
    surpluses, changes, slots = [], [], usual_day.usual.shape[1]
    knots = np.arange(WINDOW_SLOTS // KNOT_SLOTS, slots // KNOT_SLOTS)
    for change, counts in perturbed_days(usual_day, parameters, _SIMULATED_DAYS, random):
        chosen = random.permutation(knots)[:_EXAMPLES_A_DAY]
        surpluses.append(vars(_surpluses(counts, usual_day.expected, chosen * KNOT_SLOTS + KNOT_SLOTS // 2)))
        changes.append(change[:, chosen].T)
    joined = {name: np.concatenate([each[name] for each in surpluses]) for name in surpluses[0]}
    return Surpluses(**joined), np.concatenate(changes)


def _surpluses(counts: Floats, expected: Floats, ends: Ints) -> Surpluses:
    """From (link, slot), for the issue times `ends`."""
    known, bounds = ~np.isnan(counts) & (expected > 0), ends[:, None, None] - np.array(_SPANS_AGO)

    def sums(values: Floats) -> Floats:
        running = np.pad(np.where(known, values, 0), ((0, 0), (1, 0))).cumsum(axis=1)
        return np.asarray(running[:, bounds[..., 1]] - running[:, bounds[..., 0]]).swapaxes(0, 1)

    surplus, usual = sums(counts - expected), sums(expected)
    overall = surplus.sum(axis=1) / (usual.sum(axis=1) + _FEW_VEHICLES)
    of_links = (surplus - overall[:, None] * usual) / (usual + _FEW_VEHICLES)
    return Surpluses(overall, of_links, expected[:, ends - 1].T)
