"""The Adam optimiser (Kingma and Ba, 2015), which trains every neural network in Roadcast."""

import numpy as np

from sections.arrays import Floats
from sections.compiling import compiled


class Adam:
    """Updates one contiguous array of weights in place, from running means of its gradient and squared gradient."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._square = np.zeros((2, *weights.shape), np.float32)

    def step(self, gradient: Floats, rate: float) -> None:
        """Take one step against `gradient` at the learning rate `rate`. The decay rates are β₁ = 0.9 and β₂ = 0.99."""
        self._steps += 1
        corrected_rate = rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        weights, mean, square = (values.reshape(-1) for values in (self._weights, self._mean, self._square))
        flat_gradient = np.ascontiguousarray(gradient, np.float32).reshape(-1)
        _update(weights, mean, square, flat_gradient, np.float32(corrected_rate))


@compiled
def _update(weights: Floats, mean: Floats, square: Floats, gradient: Floats, rate: np.float32) -> None:
    for i in range(len(weights)):
        # The tiny terms keep the moments of a dead unit from becoming denormal, and slow.
        mean[i] += np.float32(0.1) * (gradient[i] + np.float32(1e-15) - mean[i])
        square[i] += np.float32(0.01) * (gradient[i] * gradient[i] + np.float32(1e-20) - square[i])
        weights[i] -= rate * mean[i] / (np.sqrt(square[i]) + np.float32(1e-8))
