"""`od-neural`: small perceptrons from the counts and the historical matrix to each pair's relative change.

The method follows section 2.2.2 of the thesis chapter "Traffic demand estimation in real-time
applications". The perceptrons learn only from simulated days: perturbed historical matrices, and what the
detectors would count of them. So no true matrix of today is ever needed. Pairs that share detectors form a
group with a perceptron of its own, so that many small networks stand in for one huge one.
"""

import hashlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demand.estimation.network_loading import NetworkLoading
from demand.estimation.window import PAIR_SPREAD, WINDOW_SLOTS, CountWindow, shared_deviations
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN
from sections.learning.adam import Adam

_HIDDEN_UNITS, _BATCH, _STEPS = 32, 128, 600
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 1.0
_SPANS_AGO = ((4, 0), (12, 4), (30, 12))
"""The spans over which counts are summed, as (start, end) in slots before the issue time."""
_GROUP_PAIRS, _GROUP_LINKS = 24, 48
_SIMULATED_DAYS, _EXAMPLES_PER_DAY, _SEED = 200, 24, 0
_SMOOTHING_VEHICLES, _USUAL_SURPLUS, _CACHED_MODELS = 30.0, 0.2, 2
_KNOT_SLOTS = 6
"""A simulated change holds for this many slots. Each such stretch is a knot."""
_SILENT_SHARES, _FAULTY_SHARE = (0, 0.02, 0.05, 0.3), 0.005
_STRENGTHS = (0.3, 1.0, 1.6)
"""Factors on the simulated deviations. Most days are calm and a few are wild, which a perceptron can tell apart."""


@dataclass(frozen=True, eq=False)
class TanhPerceptron:
    """A perceptron with one hidden layer, and tanh in both layers, so its outputs lie between −1 and 1."""

    hidden: Floats
    """(input + 1, unit), the last row being the bias."""
    output: Floats
    """(unit + 1, output)"""

    def predict(self, inputs: Floats) -> Floats:
        """Return (example, output) for (example, input)."""
        return _layer(_layer(inputs, self.hidden), self.output)


@dataclass(frozen=True, eq=False)
class _Surpluses:
    """How far the counts exceed those of the historical matrix, as shares."""

    overall: Floats
    """(example, span): the surplus of all links together."""
    by_link: Floats
    """(example, link, span): the surplus beyond the overall one, so that a silent link reads as ordinary."""
    usual: Floats
    """(example, link): vehicles a slot by the historical matrix, which show how much of a surplus is noise."""

    def inputs(self, links: Ints) -> Floats:
        """Return the (example, input) features of a perceptron that reads `links`."""
        surplus = np.hstack([self.overall, self.by_link[:, links].reshape(len(self.overall), -1)])
        level = np.log1p(self.usual[:, links].mean(axis=1, keepdims=True)) / 2 - 2
        return np.hstack([surplus.clip(-1, 1.5) / _USUAL_SURPLUS, level], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class _PairGroup:
    """Some pairs, the links that say most about them, and the perceptron from those links to those pairs."""

    pairs: Ints
    links: Ints
    perceptron: TanhPerceptron


_models: dict[bytes, list[_PairGroup]] = {}
_training_lock = threading.Lock()


def neural_change(usual_day: CountWindow, window: CountWindow, parameters: DemandParameters) -> Floats:
    """Return (pair,): each pair's relative change from history at the end of the window."""
    surpluses = _surpluses(window.counts, window.expected, np.array([WINDOW_SLOTS]))
    change = np.zeros(len(window.usual))
    # Without counts the change must be exactly zero, which the perceptrons' biases would spoil.
    for group in _cached_model(usual_day, parameters) if surpluses.overall.any() else ():
        change[group.pairs] = group.perceptron.predict(surpluses.inputs(group.links))[0]
    return change


def train(usual_day: CountWindow, parameters: DemandParameters) -> list[_PairGroup]:
    """Group the pairs, and train a perceptron for each group on simulated days."""
    from threadpoolctl import threadpool_limits

    random, sizes = np.random.default_rng(_SEED), usual_day.usual.mean(axis=1)
    has_counts = ~np.isnan(usual_day.counts).all(axis=1)
    use = _link_shares(usual_day.loading) * (sizes[:, None] > 0) * (has_counts | ~has_counts.any())
    groups = []
    # Threads only slow down matrix products this small.
    with threadpool_limits(1, "blas"):
        surpluses, changes = _training_set(usual_day, parameters, random)
        for pairs in group_pairs(use, _GROUP_PAIRS):
            own = sizes[pairs] @ use[pairs]
            # A link is most informative if it has many of the group's trips, and few others.
            relevance = own**2 / np.maximum(sizes @ use, 1e-9)
            links = np.argsort(-relevance, kind="stable")[: min(_GROUP_LINKS, np.count_nonzero(own))]
            weights = sizes[pairs] / sizes[pairs].mean()
            perceptron = fit_tanh_perceptron(surpluses.inputs(links), changes[:, pairs], weights, random)
            groups.append(_PairGroup(pairs, links, perceptron))
    return groups


def _cached_model(usual_day: CountWindow, parameters: DemandParameters) -> list[_PairGroup]:
    """Return the trained groups, cached under a digest of all their inputs, which stay the same through a day."""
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
    with _training_lock:
        if (key := digest.digest()) not in _models:
            _models[key] = train(usual_day, parameters)
            for old in list(_models)[:-_CACHED_MODELS]:
                del _models[old]
        return _models[key]


def _training_set(
    usual_day: CountWindow, parameters: DemandParameters, random: np.random.Generator
) -> tuple[_Surpluses, Floats]:
    """Return the surpluses at random times of perturbed days, and the (example, pair) changes that came next."""
    surpluses, changes, slots = [], [], usual_day.usual.shape[1]
    knots = np.arange(WINDOW_SLOTS // _KNOT_SLOTS, slots // _KNOT_SLOTS)
    for change, counts in _perturbed_days(usual_day, parameters, _SIMULATED_DAYS, random):
        chosen = random.permutation(knots)[:_EXAMPLES_PER_DAY]
        surpluses.append(
            vars(_surpluses(counts, usual_day.expected, chosen * _KNOT_SLOTS + _KNOT_SLOTS // 2))
        )
        changes.append(change[:, chosen].T)
    joined = {name: np.concatenate([each[name] for each in surpluses]) for name in surpluses[0]}
    return _Surpluses(**joined), np.concatenate(changes)


def _surpluses(counts: Floats, expected: Floats, ends: Ints) -> _Surpluses:
    """Compute the surpluses at the issue times `ends`, from (link, slot) counts and expected counts."""
    known, bounds = ~np.isnan(counts) & (expected > 0), ends[:, None, None] - np.array(_SPANS_AGO)

    def sums(values: Floats) -> Floats:
        running = np.pad(np.where(known, values, 0), ((0, 0), (1, 0))).cumsum(axis=1)
        return np.asarray(running[:, bounds[..., 1]] - running[:, bounds[..., 0]]).swapaxes(0, 1)

    surplus, usual = sums(counts - expected), sums(expected)
    overall = surplus.sum(axis=1) / (usual.sum(axis=1) + _SMOOTHING_VEHICLES)
    by_link = (surplus - overall[:, None] * usual) / (usual + _SMOOTHING_VEHICLES)
    return _Surpluses(overall, by_link, expected[:, ends - 1].T)


def fit_tanh_perceptron(
    inputs: Floats, targets: Floats, weights: Floats, random: np.random.Generator
) -> TanhPerceptron:
    """Train a perceptron with Adam on the squared error.

    Inputs should be of about unit size. `weights` are the outputs' weights in the error.
    """
    hidden = (random.normal(size=(inputs.shape[1] + 1, _HIDDEN_UNITS)) * 0.3 / inputs.shape[1] ** 0.5).astype(
        "f4"
    )
    output = (random.normal(size=(_HIDDEN_UNITS + 1, targets.shape[1])) * 0.01).astype("f4")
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


def _link_shares(loading: NetworkLoading) -> Floats:
    """Return (pair, link): the share of each pair's trips that each link counts."""
    return np.asarray(loading.as_one_interval(np.ones(loading.shape[1])).matrix().T.toarray())


def group_pairs(use: Floats, size: int) -> list[Ints]:
    """Group the pairs that share detectors, from the (pair, link) shares `use`.

    The groups are connected components, and Ward's method cuts a large component into groups of about
    `size`. A pair that no link counts is in no group.
    """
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
    """Return the same as SciPy's `pdist`, by a matrix product, which is many times quicker."""
    from scipy.spatial.distance import squareform

    squares = (points**2).sum(axis=1)
    squared = squareform(squares[:, None] + squares - 2 * points @ points.T, checks=False)
    return np.asarray(np.sqrt(np.maximum(squared, 0)))


def _perturbed_days(
    usual: CountWindow, parameters: DemandParameters, days: int, random: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Simulate days, yielding each day's (pair, knot) relative changes and its (link, slot) counts with NaN."""
    (pairs, slots), paths = usual.usual.shape, usual.loading.paths
    levels = [
        *shared_deviations(paths.origin, paths.destination),
        (np.arange(pairs), PAIR_SPREAD),
    ]
    persistence, knots = np.exp(-_KNOT_SLOTS * SLOT_MIN / parameters.live_fade_min), -(-slots // _KNOT_SLOTS)
    correlating = np.linalg.cholesky(
        persistence ** abs(np.arange(knots)[:, None] - np.arange(knots))
    ).T.astype("f4")
    # Drawing noise afresh for every pair and slot would take most of the time.
    white_noise = random.standard_normal((2 * pairs, slots), np.float32)
    for _ in range(days):
        change = np.zeros((pairs, knots), np.float32)
        for member, spread in levels:
            shocks = random.standard_normal((member.max() + 1, knots), np.float32)
            change += float(spread * random.choice(_STRENGTHS)) * (shocks @ correlating)[member]
        change = change.clip(-0.95, 0.95)
        trips = usual.usual * np.repeat(1 + change, _KNOT_SLOTS, axis=1)[:, :slots]
        trips += np.sqrt(trips) * white_noise[random.integers(len(white_noise), size=pairs)]
        yield (
            change,
            _simulate_counts(usual.loading.forward(trips), parameters.live_count_error_share, random),
        )


def _simulate_counts(passed: Floats, count_error: float, random: np.random.Generator) -> Floats:
    """Return what detectors would report of the vehicles that `passed`: noisy, biased, and some faulty or silent."""
    links, passed = (len(passed), 1), np.maximum(passed, 0)
    gain = 1 + count_error / 3 * random.standard_normal(links)
    gain = np.where(random.random(links) < _FAULTY_SHARE, random.uniform(0, 1.5, links), gain)
    gain[random.random(links) < random.choice(_SILENT_SHARES)] = np.nan
    noise = np.sqrt(passed + (count_error * passed) ** 2) * random.standard_normal(passed.shape, np.float32)
    return np.asarray(gain * (passed + noise), np.float32)
