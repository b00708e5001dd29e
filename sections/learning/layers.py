"""Dense layers with ReLU between them: the forward pass, and training by backpropagation.

A layer is (output, input + 1), the last column being the bias. Activations are (unit, row).
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from sections.arrays import Floats
from sections.learning.adam import Adam

Reporter = Callable[[int, int], None]
"""Is told now and then how many gradient steps have been taken, and of how many."""

_WARM_UP_STEPS = 100


def random_layers(sizes: Sequence[int], random: np.random.Generator) -> list[Floats]:
    """Return untrained layers between the given numbers of units. Their outputs start near zero."""
    layers = [(random.normal(size=(b, a + 1)) / np.sqrt(a)).astype(np.float32) for a, b in pairwise(sizes)]
    for layer in layers:
        layer[:, -1] = 0
    layers[-1] *= 0.1
    return layers


def forward(layers: Sequence[Floats], inputs: Floats) -> list[Floats]:
    """Return the inputs and every layer's activations."""
    activations = [inputs]
    for layer in layers:
        values = layer[:, :-1] @ activations[-1]
        values += layer[:, -1:]
        activations.append(values if layer is layers[-1] else np.maximum(values, 0, out=values))
    return activations


def learning_rate(peak: float, step: int, steps: int) -> float:
    """Return the rate at a step, counted from 1: a short rise to `peak`, then a straight fall to zero."""
    return peak * min(step / _WARM_UP_STEPS, 1) * (1 - step / steps)


class LayerTrainer:
    """Trains layers in place with Adam and decoupled weight decay."""

    def __init__(self, layers: Sequence[Floats], weight_decay: float) -> None:
        self._layers, self._weight_decay = layers, weight_decay
        self._optimisers = [Adam(layer) for layer in layers]

    def step(self, activations: Sequence[Floats], gradient: Floats, rate: float) -> Floats:
        """Take one step against the loss's `gradient` with respect to the outputs.

        Returns the gradient with respect to the first layer's outputs.
        """
        for index in reversed(range(len(self._layers))):
            layer, inputs = self._layers[index], activations[index]
            weight_gradient = np.hstack([gradient @ inputs.T, gradient.sum(axis=1, keepdims=True)])
            if index:
                gradient = layer[:, :-1].T @ gradient
                gradient *= inputs > 0
            self._optimisers[index].step(weight_gradient, rate)
            layer[:, :-1] *= 1 - rate * self._weight_decay
        return gradient
