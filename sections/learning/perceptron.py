"""A small neural network (a multilayer perceptron) that weighs the candidate speeds, and predicts the range.

Its outputs are, in order: the logarithms of the range's widths below and above the forecast; a constant
correction; and a gain for each candidate speed. The predicted error of the base speed is the correction plus
each gain times its candidate's difference from the base.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled
from sections.learning.adam import Adam

_HIDDEN_SIZES = (128, 64)
_BATCH_SIZE = 512
_LEARNING_RATE, _WARM_UP_STEPS = 3e-3, 100
_WEIGHT_DECAY = 1.0
_CORRECTION_KMH, _CANDIDATE_GAIN, _WIDTH_KMH = 4.0, 0.3, 3.0
"""The scales of the three kinds of output, which let the network's own outputs be of about unit size."""
_TAIL_SHARE, _RANGE_WEIGHT = 0.1, 0.3
"""The share of speeds that should fall beyond each end of the range, and the weight of the range in the loss."""


@dataclass(frozen=True, eq=False)
class Perceptron:
    """A trained network, with the scaling of its inputs."""

    scaling: Floats
    """(4, feature): the lowest and highest value in training, the centre, and the inverse spread."""
    candidate_features: Ints
    """The indices of the features that are candidate speeds."""
    layers: list[Floats]
    """Each is (output, input + 1), the last column being the bias."""

    def predict(self, features: Floats) -> Floats:
        """Predict (3, row) in km/h from (feature, row).

        The three are the error of the base speed, and the range's widths below and above the forecast.
        """
        outputs = _forward(self.layers, _standardise(features, self.scaling))[-1]
        return np.vstack(
            [(outputs[2:] * _basis(features, self.candidate_features)).sum(axis=0), _range_widths(outputs)]
        )


def fit_perceptron(
    features: Floats,
    errors: Floats,
    weights: Floats,
    candidate_features: Ints,
    steps: int,
    input_noise: float = 0.4,
    seed: int = 0,
) -> Perceptron:
    """Train a network with Adam, on the absolute error of the speed and the pinball loss of the range.

    `features` is (example, feature). `errors`, the measured less the base speed, and `weights` are
    (example,).

    Examples from one day share that day's chance events. Without noise on the inputs and strong weight decay,
    the network would memorise the days.
    """
    random = np.random.default_rng(seed)
    scaling = _fit_scaling(features)
    sizes = (features.shape[1], *_HIDDEN_SIZES, 3 + len(candidate_features))
    layers = [(random.normal(size=(b, a + 1)) / np.sqrt(a)).astype(np.float32) for a, b in pairwise(sizes)]
    for layer in layers:
        layer[:, -1] = 0
    layers[-1] *= 0.1
    optimisers = [Adam(layer) for layer in layers]
    noise = random.normal(0, input_noise, (features.shape[1], 16 * _BATCH_SIZE)).astype(np.float32)
    noise[scaling[0] == scaling[1]] = 0
    for step in range(1, steps + 1):
        rows, start = random.integers(len(errors), size=_BATCH_SIZE), random.integers(15 * _BATCH_SIZE)
        batch = np.ascontiguousarray(features[rows].T, np.float32)
        activations = _forward(layers, _standardise(batch, scaling) + noise[:, start : start + _BATCH_SIZE])
        gradient = _loss_gradient(activations[-1], _basis(batch, candidate_features), errors[rows]) * (
            weights[rows] / _BATCH_SIZE
        )
        rate = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1) * (1 - step / steps)
        for layer, optimiser, inputs in reversed(list(zip(layers, optimisers, activations, strict=False))):
            weight_gradient = np.hstack([gradient @ inputs.T, gradient.sum(axis=1, keepdims=True)])
            if layer is not layers[0]:
                gradient = (layer[:, :-1].T @ gradient) * (inputs > 0)
            optimiser.step(weight_gradient, rate)
            layer[:, :-1] *= 1 - rate * _WEIGHT_DECAY
    return Perceptron(scaling, candidate_features, layers)


def _fit_scaling(features: Floats) -> Floats:
    """Compute `Perceptron.scaling` from a sample of the (example, feature) table."""
    sample = features[:: max(len(features) // 50_000, 1)].astype(np.float32)
    lowest, centre, highest = sample.min(axis=0), np.median(sample, axis=0), sample.max(axis=0)
    # The second term keeps a rare feature, such as an incident, from being scaled up enormously.
    spread = np.abs(sample - centre).mean(axis=0) + (highest - lowest) / 200 + 1e-6
    return np.array([lowest, highest, centre, 1 / spread], np.float32)


@compiled
def _standardise(features: Floats, scaling: Floats) -> Floats:
    """Centre and scale (feature, row), and compress large values.

    Values are first clipped to the range seen in training, so that the network never extrapolates.
    """
    inputs = np.empty_like(features)
    for feature in range(len(features)):
        lowest, highest = scaling[0, feature], scaling[1, feature]
        centre, inverse_spread = scaling[2, feature], scaling[3, feature]
        source, target = features[feature], inputs[feature]
        for row in range(len(source)):
            value = source[row] if source[row] > lowest else lowest
            value = ((value if value < highest else highest) - centre) * inverse_spread
            target[row] = value / np.sqrt(np.float32(1.5) + np.float32(0.75) * abs(value))
    return inputs


def _forward(layers: list[Floats], inputs: Floats) -> list[Floats]:
    """Return the inputs and every layer's activations. The hidden layers use ReLU."""
    activations = [inputs]
    for layer in layers:
        values = layer[:, :-1] @ activations[-1]
        values += layer[:, -1:]
        activations.append(values if layer is layers[-1] else np.maximum(values, 0, out=values))
    return activations


def _basis(features: Floats, candidate_features: Ints) -> Floats:
    """Return what the correction and the gains are multiplied by, as (1 + candidate, row) in km/h."""
    return np.vstack(
        [
            np.full(features.shape[1], _CORRECTION_KMH, np.float32),
            _CANDIDATE_GAIN * features[candidate_features],
        ]
    )


def _range_widths(outputs: Floats) -> Floats:
    """Return the range's widths below and above the forecast, as (2, row) in km/h."""
    return np.asarray(_WIDTH_KMH * np.exp(outputs[:2].clip(-5, 4)))


def _loss_gradient(outputs: Floats, basis: Floats, errors: Floats) -> Floats:
    """Return the gradient of the loss with respect to the outputs, as (output, row)."""
    residual = (outputs[2:] * basis).sum(axis=0) - errors
    widths = _range_widths(outputs)
    outside = (np.vstack([residual, -residual]) > widths).astype(np.float32)
    # The absolute error is smoothed within a third of a km/h of zero, as in the Huber loss.
    return np.vstack(
        [_RANGE_WEIGHT * (_TAIL_SHARE - outside) * (_WIDTH_KMH + widths), basis * (3 * residual).clip(-1, 1)]
    )
