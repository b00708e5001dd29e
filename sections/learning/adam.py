"""The Adam optimiser (Kingma and Ba, 2015), which trains every neural network in Roadcast."""

import numpy as np

from sections.arrays import Floats


class Adam:
    """Updates one array of weights in place, from running means of its gradient and squared gradient."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._square = np.zeros((2, *weights.shape), np.float32)

    def step(self, gradient: Floats, rate: float) -> None:
        """Take one step against `gradient` at the learning rate `rate`. The decay rates are β₁ = 0.9 and β₂ = 0.99."""
        self._steps += 1
        # The tiny terms keep the moments of a dead unit from becoming denormal, and slow.
        self._mean += 0.1 * (gradient + 1e-15 - self._mean)
        self._square += 0.01 * (gradient * gradient + 1e-20 - self._square)
        corrected_rate = rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        self._weights -= corrected_rate * self._mean / (np.sqrt(self._square) + 1e-8)
