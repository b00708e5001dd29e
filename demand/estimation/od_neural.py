"""`od-neural`: small perceptrons from the counts and the historical matrix to each pair's relative change.

They learn from simulated days alone, so no true matrix of today is ever needed.
"""

import hashlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demand.estimation.network_loading import Loading
from demand.estimation.window import PAIR_SPREAD, WINDOW_SLOTS, Window, shared_deviations
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN
from sections.learning.adam import Adam

# MERGED: A perceptron with one hidden layer, and tanh in both: its outputs lie between −1 and 1.


_HIDDEN, _BATCH, _STEPS = 32, 128, 600
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 1.0


@dataclass(frozen=True, eq=False)
class TanhPerceptron:
    hidden: Floats
    """(input + 1, unit), the last row being the bias."""
    output: Floats
    """(unit + 1, output)"""

    def predict(self, inputs: Floats) -> Floats:
        """(example, input) to (example, output)."""
        return _layer(_layer(inputs, self.hidden), self.output)


def fit_tanh_perceptron(
    inputs: Floats, targets: Floats, weights: Floats, random: np.random.Generator
) -> TanhPerceptron:
    """Adam on the squared error. Inputs should be of about unit size; `weights` are those of the outputs."""
    hidden = (random.normal(size=(inputs.shape[1] + 1, _HIDDEN)) * 0.3 / inputs.shape[1] ** 0.5).astype("f4")
    output = (random.normal(size=(_HIDDEN + 1, targets.shape[1])) * 0.01).astype("f4")
    optimisers = Adam(hidden), Adam(output)
    for step, rows in enumerate(random.integers(len(inputs), size=(_STEPS, _BATCH)), 1):
        batch = inputs[rows]
        units = _layer(batch, hidden)
        outputs = _layer(units, output)
        at_output = (outputs - targets[rows]) * (1 - outputs**2) * weights
        at_hidden = at_output @ output[:-1].T * (1 - units**2)
        rate = _LEARNING_RATE * (1 - step / _STEPS)
        for layer, optimiser, below, gradient in zip(
            (hidden, output), optimisers, (batch, units), (at_hidden, at_output), strict=True
        ):
            optimiser.step(np.vstack([below.T @ gradient, gradient.sum(axis=0)]), rate)
            layer[:-1] *= 1 - rate * _WEIGHT_DECAY
    return TanhPerceptron(hidden, output)


def _layer(inputs: Floats, weights: Floats) -> Floats:
    return np.asarray(np.tanh(inputs @ weights[:-1] + weights[-1]))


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


# MERGED: Groups of pairs that share detectors, so that many small networks can stand in for one huge one.


def link_use(loading: Loading) -> Floats:
    """(pair, link): the share of a pair's trips that a link counts."""
    return np.asarray(loading.timeless(np.ones(loading.shape[1])).matrix().T.toarray())


def pair_groups(use: Floats, size: int) -> list[Ints]:
    """Pairs with no detector between them are apart. Ward's method cuts a larger set into groups of about
    `size`. A pair that nothing counts is in none."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.sparse import block_array, csr_array
    from scipy.sparse.csgraph import connected_components

    touches, groups = csr_array(use > 0), []
    component = connected_components(block_array([[None, touches], [touches.T, None]]))[1][: len(use)]
    for number in np.unique(component[use.any(axis=1)]):
        pairs = np.flatnonzero(component == number)
        labels = np.zeros(len(pairs))
        if len(pairs) > size:
            labels = fcluster(linkage(_distances(use[pairs]), "ward"), -(-len(pairs) // size), "maxclust")
        groups += [pairs[labels == label] for label in np.unique(labels)]
    return groups


def _distances(points: Floats) -> Floats:
    """As SciPy's `pdist`, which takes many times longer than a matrix product."""
    from scipy.spatial.distance import squareform

    squares = (points**2).sum(axis=1)
    squared = squareform(squares[:, None] + squares - 2 * points @ points.T, checks=False)
    return np.asarray(np.sqrt(np.maximum(squared, 0)))


# MERGED: Days that might have been: perturbed historical matrices, and what the detectors would count of them.


KNOT_SLOTS = 6
"""A change holds for so long."""
_SILENT_SHARES, _WRONG_SHARE = (0, 0.02, 0.05, 0.3), 0.005
_STRENGTHS = (0.3, 1.0, 1.6)
"""Most days are calm and a few are wild, which a perceptron can learn to tell apart."""


def perturbed_days(
    usual: Window, parameters: DemandParameters, days: int, random: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Each day's (pair, knot) relative changes, and its (link, slot) counts with NaN."""
    (pairs, slots), paths = usual.usual.shape, usual.loading.paths
    levels = [
        *shared_deviations(paths.origin, paths.destination),
        (np.arange(pairs), PAIR_SPREAD),
    ]
    kept, knots = np.exp(-KNOT_SLOTS * SLOT_MIN / parameters.live_fade_min), -(-slots // KNOT_SLOTS)
    lasting = np.linalg.cholesky(kept ** abs(np.arange(knots)[:, None] - np.arange(knots))).T.astype("f4")
    # Drawing chance afresh for every pair and slot would take most of the time.
    chance = random.standard_normal((2 * pairs, slots), np.float32)
    for _ in range(days):
        change = np.zeros((pairs, knots), np.float32)
        for member, spread in levels:
            shocks = random.standard_normal((member.max() + 1, knots), np.float32)
            change += float(spread * random.choice(_STRENGTHS)) * (shocks @ lasting)[member]
        change = change.clip(-0.95, 0.95)
        trips = usual.usual * np.repeat(1 + change, KNOT_SLOTS, axis=1)[:, :slots]
        trips += np.sqrt(trips) * chance[random.integers(len(chance), size=pairs)]
        yield change, _counted(usual.loading.forward(trips), parameters.live_count_error_share, random)


def _counted(passed: Floats, count_error: float, random: np.random.Generator) -> Floats:
    links, passed = (len(passed), 1), np.maximum(passed, 0)
    gain = 1 + count_error / 3 * random.standard_normal(links)
    gain = np.where(random.random(links) < _WRONG_SHARE, random.uniform(0, 1.5, links), gain)
    gain[random.random(links) < random.choice(_SILENT_SHARES)] = np.nan
    noise = np.sqrt(passed + (count_error * passed) ** 2) * random.standard_normal(passed.shape, np.float32)
    return np.asarray(gain * (passed + noise), np.float32)
