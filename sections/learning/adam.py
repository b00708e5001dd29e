"""Adam, the optimiser of every perceptron."""

import numpy as np

from sections.arrays import Floats


class Adam:
    """Moves one array of weights, in place, by the running moments of its slopes."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._square = np.zeros((2, *weights.shape), np.float32)

    def step(self, slope: Floats, rate: float) -> None:
        self._steps += 1
        # The tiny terms keep the moments of a dead unit from becoming denormal, and slow.
        self._mean += 0.1 * (slope + 1e-15 - self._mean)
        self._square += 0.01 * (slope * slope + 1e-20 - self._square)
        unbiased = rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        self._weights -= unbiased * self._mean / (np.sqrt(self._square) + 1e-8)
