"""A small neural network that weighs the leads against each other, and sets the range.

Its outputs are a correction, a gain for each lead, and the logarithms of the range's two sides.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled
from sections.learning.adam import Adam

_HIDDEN = (128, 64)
_BATCH = 512
_LEARNING_RATE, _WARM_UP_STEPS = 3e-3, 100
_WEIGHT_DECAY = 1.0
_CORRECTION_KMH, _LEAD_GAIN, _SIDE_KMH = 4.0, 0.3, 3.0
_TAIL, _RANGE_WEIGHT = 0.1, 0.3


@dataclass(frozen=True, eq=False)
class Perceptron:
    scaling: Floats
    """(4, feature): the lowest and highest value in training, the centre, and the inverse spread."""
    leads: Ints
    layers: list[Floats]
    """Each is (output, input + 1), the last column being the bias."""

    def predict(self, features: Floats) -> Floats:
        """From (feature, row), to (3, row): the error of the base, and the reach of the range below and above."""
        outputs = _forward(self.layers, _standardised(features, self.scaling))[-1]
        return np.vstack([(outputs[2:] * _basis(features, self.leads)).sum(axis=0), _sides(outputs)])


def fit_perceptron(
    features: Floats,
    errors: Floats,
    weights: Floats,
    leads: Ints,
    steps: int,
    input_noise: float = 0.4,
    seed: int = 0,
) -> Perceptron:
    """Adam on the absolute error and the pinball loss. `features` is (example, feature).

    Examples from one day share that day's accidents. Without noise on the inputs and a strong decay
    of the weights, the days are learned by heart.
    """
    random = np.random.default_rng(seed)
    scaling = _scaling(features)
    sizes = (features.shape[1], *_HIDDEN, 3 + len(leads))
    layers = [(random.normal(size=(b, a + 1)) / np.sqrt(a)).astype(np.float32) for a, b in pairwise(sizes)]
    for layer in layers:
        layer[:, -1] = 0
    layers[-1] *= 0.1
    optimisers = [Adam(layer) for layer in layers]
    noise = random.normal(0, input_noise, (features.shape[1], 16 * _BATCH)).astype(np.float32)
    noise[scaling[0] == scaling[1]] = 0
    for step in range(1, steps + 1):
        rows, start = random.integers(len(errors), size=_BATCH), random.integers(15 * _BATCH)
        batch = np.ascontiguousarray(features[rows].T, np.float32)
        activations = _forward(layers, _standardised(batch, scaling) + noise[:, start : start + _BATCH])
        gradient = _loss_gradient(activations[-1], _basis(batch, leads), errors[rows]) * (
            weights[rows] / _BATCH
        )
        rate = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1) * (1 - step / steps)
        for layer, optimiser, inputs in reversed(list(zip(layers, optimisers, activations, strict=False))):
            slope = np.hstack([gradient @ inputs.T, gradient.sum(axis=1, keepdims=True)])
            if layer is not layers[0]:
                gradient = (layer[:, :-1].T @ gradient) * (inputs > 0)
            optimiser.step(slope, rate)
            layer[:, :-1] *= 1 - rate * _WEIGHT_DECAY
    return Perceptron(scaling, leads, layers)


def _scaling(features: Floats) -> Floats:
    sample = features[:: max(len(features) // 50_000, 1)].astype(np.float32)
    lowest, centre, highest = sample.min(axis=0), np.median(sample, axis=0), sample.max(axis=0)
    # The second term keeps a rare feature, such as an incident, from being blown up.
    spread = np.abs(sample - centre).mean(axis=0) + (highest - lowest) / 200 + 1e-6
    return np.array([lowest, highest, centre, 1 / spread], np.float32)


@compiled
def _standardised(features: Floats, scaling: Floats) -> Floats:
    """Held to the range seen in training, so that nothing is extrapolated, and with the tails drawn in."""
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
    activations = [inputs]
    for layer in layers:
        values = layer[:, :-1] @ activations[-1]
        values += layer[:, -1:]
        activations.append(values if layer is layers[-1] else np.maximum(values, 0, out=values))
    return activations


def _basis(features: Floats, leads: Ints) -> Floats:
    return np.vstack([np.full(features.shape[1], _CORRECTION_KMH, np.float32), _LEAD_GAIN * features[leads]])


def _sides(outputs: Floats) -> Floats:
    return np.asarray(_SIDE_KMH * np.exp(outputs[:2].clip(-5, 4)))


def _loss_gradient(outputs: Floats, basis: Floats, errors: Floats) -> Floats:
    miss = (outputs[2:] * basis).sum(axis=0) - errors
    sides = _sides(outputs)
    outside = (np.vstack([miss, -miss]) > sides).astype(np.float32)
    # The absolute error is rounded off within a third of a km/h.
    return np.vstack(
        [_RANGE_WEIGHT * (_TAIL - outside) * (_SIDE_KMH + sides), basis * (3 * miss).clip(-1, 1)]
    )
