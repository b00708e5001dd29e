"""A small neural network (a multilayer perceptron) that weighs the candidate speeds, and says how sure it is.

Its outputs are, in order: the logarithms of the range's widths below and above the forecast; the log odds of
congestion; a constant correction; and a gain for each candidate speed. The predicted error of the base speed
is the correction plus each gain times its candidate's difference from the base.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sections.arrays import Bools, Floats, Ints
from sections.compiling import compiled
from sections.learning.layers import LayerTrainer, forward, learning_rate, random_layers

_HIDDEN_SIZES = (192, 96)
_BATCH_SIZE = 512
_CORRECTION_KMH, _CANDIDATE_GAIN, _WIDTH_KMH = 4.0, 0.3, 3.0
_LOG_ODDS_GAIN, _USUAL_LOG_ODDS = 3.0, -3.0
"""The scales of the kinds of output, which let the network's own outputs be of about unit size."""
_TAIL_SHARE = 0.1
"""The share of speeds that should fall beyond each end of the range."""
_RANGE_WEIGHT, _CONGESTION_WEIGHT = 0.5, 2.0
"""The weights in the loss of the range and of the probability of congestion. The speed's is 1."""
_FIRST_GAIN = 3
"""The index of the output that is the constant correction. The gains follow it."""
_HALF_TO_SINGLE = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
"""Every half-precision number by its bits, since numba has no such type."""


@dataclass(frozen=True)
class Schedule:
    """The hyperparameters of one run of training.

    Examples from one day share that day's chance events. Without noise on the inputs and weight decay, the
    network would memorise the days.
    """

    steps: int
    peak_rate: float
    input_noise: float
    weight_decay: float


@dataclass(frozen=True, eq=False)
class Perceptron:
    """A network, with the scaling of its inputs."""

    scaling: Floats
    """(4, feature): the lowest and highest value in training, the centre, and the inverse spread."""
    candidate_features: Ints
    """The indices of the features that are candidate speeds."""
    layers: list[Floats]


def predict_mean(ensemble: Sequence[Perceptron], features: Floats) -> Floats:
    """Predict (4, row) from (feature, row), as the mean of networks that share their scaling and candidates.

    The four are the error of the base speed and the range's widths below and above the forecast, all in
    km/h, and the probability of congestion.
    """
    inputs = _standardise(features, ensemble[0].scaling)
    outputs = np.stack([forward(perceptron.layers, inputs)[-1] for perceptron in ensemble], axis=1)
    error = (outputs[_FIRST_GAIN:].sum(axis=1) * _basis(features, ensemble[0].candidate_features)).sum(axis=0)
    sums = np.vstack([error, _range_widths(outputs).sum(axis=1), _probability(outputs).sum(axis=0)])
    return np.asarray(sums / len(ensemble))


def new_perceptron(features: NDArray[np.float16], candidate_features: Ints, seed: int) -> Perceptron:
    """Return an untrained network, whose inputs are scaled to suit an (example, feature) table."""
    sample = features[:: max(len(features) // 50_000, 1)].astype(np.float32)
    lowest, centre, highest = sample.min(axis=0), np.median(sample, axis=0), sample.max(axis=0)
    # The second term keeps a rare feature, such as an incident, from being scaled up enormously.
    spread = np.abs(sample - centre).mean(axis=0) + (highest - lowest) / 200 + 1e-6
    sizes = (features.shape[1], *_HIDDEN_SIZES, _FIRST_GAIN + 1 + len(candidate_features))
    scaling = np.array([lowest, highest, centre, 1 / spread], np.float32)
    return Perceptron(scaling, candidate_features, random_layers(sizes, np.random.default_rng(seed)))


def train_perceptron(
    start: Perceptron,
    features: NDArray[np.float16],
    errors: Floats,
    congested: Bools,
    rows: Ints,
    schedule: Schedule,
    seed: int,
) -> Perceptron:
    """Return a copy of `start` that is trained on some `rows` of the examples.

    The loss is the absolute error of the speed, the pinball loss of the range and the log loss of the
    probability. `features` is (example, feature). `errors`, the measured less the base speed, and `congested`
    are (example,).
    """
    random, trained = (
        np.random.default_rng(seed),
        replace(start, layers=[layer.copy() for layer in start.layers]),
    )
    trainer = LayerTrainer(trained.layers, schedule.weight_decay)
    noise = random.normal(0, schedule.input_noise, (features.shape[1], 16 * _BATCH_SIZE)).astype(np.float32)
    noise[start.scaling[0] == start.scaling[1]] = 0
    for step in range(1, schedule.steps + 1):
        chosen, first = rows[random.integers(len(rows), size=_BATCH_SIZE)], random.integers(15 * _BATCH_SIZE)
        batch = _gather(features.view(np.uint16), chosen, _HALF_TO_SINGLE)
        inputs = _standardise(batch, start.scaling)
        inputs += noise[:, first : first + _BATCH_SIZE]
        activations = forward(trained.layers, inputs)
        basis = _basis(batch, start.candidate_features)
        gradient = _loss_gradient(activations[-1], basis, errors[chosen], congested[chosen]) / _BATCH_SIZE
        trainer.step(activations, gradient, learning_rate(schedule.peak_rate, step, schedule.steps))
    return trained


@compiled
def _gather(half_bits: NDArray[np.uint16], rows: Ints, to_single: Floats) -> Floats:
    """Return some rows of an (example, feature) table of half precision, as (feature, row) in single."""
    batch = np.empty((half_bits.shape[1], len(rows)), np.float32)
    # Sixteen rows fill a cache line of the result.
    for first in range(0, len(rows), 16):
        for feature in range(half_bits.shape[1]):
            for row in range(first, min(first + 16, len(rows))):
                batch[feature, row] = to_single[half_bits[rows[row], feature]]
    return batch


@compiled
def _standardise(features: Floats, scaling: Floats) -> Floats:
    """Centre and scale (feature, row), and compress large values.

    Values are first clipped to the range seen in training, so that the network never extrapolates.
    """
    inputs = np.empty(features.shape, np.float32)
    for feature in range(len(features)):
        lowest, highest = scaling[0, feature], scaling[1, feature]
        centre, inverse_spread = scaling[2, feature], scaling[3, feature]
        source, target = features[feature], inputs[feature]
        for row in range(len(source)):
            value = source[row] if source[row] > lowest else lowest
            value = ((value if value < highest else highest) - centre) * inverse_spread
            target[row] = value / np.sqrt(np.float32(1.5) + np.float32(0.75) * abs(value))
    return inputs


def _basis(features: Floats, candidate_features: Ints) -> Floats:
    """Return what the correction and the gains are multiplied by, as (1 + candidate, row) in km/h."""
    constant = np.full(features.shape[1], _CORRECTION_KMH, np.float32)
    return np.vstack([constant, _CANDIDATE_GAIN * features[candidate_features]])


def _range_widths(outputs: Floats) -> Floats:
    """Return the range's widths below and above the forecast, as (2, row) in km/h."""
    return np.asarray(_WIDTH_KMH * np.exp(outputs[:2].clip(-5, 4)))


def _probability(outputs: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-(_LOG_ODDS_GAIN * outputs[2] + _USUAL_LOG_ODDS).clip(-15, 15))))


def _loss_gradient(outputs: Floats, basis: Floats, errors: Floats, congested: Bools) -> Floats:
    """Return the gradient of the loss with respect to the outputs, as (output, row)."""
    residual = (outputs[_FIRST_GAIN:] * basis).sum(axis=0) - errors
    widths = _range_widths(outputs)
    outside = (np.vstack([residual, -residual]) > widths).astype(np.float32)
    return np.vstack(
        [
            _RANGE_WEIGHT * (_TAIL_SHARE - outside) * (_WIDTH_KMH + widths),
            _CONGESTION_WEIGHT * _LOG_ODDS_GAIN * (_probability(outputs) - congested),
            # The absolute error is smoothed within a third of a km/h of zero, as in the Huber loss.
            basis * (3 * residual).clip(-1, 1),
        ]
    )
