"""A perceptron with one hidden layer, and tanh in both: its outputs lie between −1 and 1."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats
from sections.learning.adam import Adam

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
