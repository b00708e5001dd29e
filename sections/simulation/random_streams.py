"""Random numbers keyed by stream and day, so that a day is the same whenever it is simulated."""

from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from sections.arrays import Floats

_NORMAL_QUANTILES = ndtri((np.arange(256) + 0.5) / 256).astype(np.float32)


class RandomStream(IntEnum):
    """What a stream of random numbers is for. The numbers are part of the seed, so they must not change."""

    NETWORK = 0
    DAILY_DEMAND = 1
    TRIPS = 2
    RAIN = 3
    INCIDENTS = 4
    CAPACITY = 5
    NOISE = 6
    OUTAGES = 7
    GAPS = 8
    ROADWORKS = 9


def stream_generator(seed: int, stream: RandomStream, period: int = 0) -> np.random.Generator:
    """Return the generator of one stream in one period, such as a day."""
    return np.random.Generator(np.random.SFC64([seed, stream, period]))


def draw_normal_errors(random: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Draw standard normal errors in 256 levels: good enough for noise, and several times faster."""
    levels = np.frombuffer(random.bytes(int(np.prod(shape))), np.uint8).reshape(shape)
    return np.asarray(_NORMAL_QUANTILES[levels])


def draw_counts(random: np.random.Generator, expected: Floats) -> Floats:
    """Draw whole numbers with the mean and about the spread of Poisson draws, at a tenth of their cost."""
    spread = np.minimum(expected, np.sqrt(3 * expected))
    scattered = expected + spread * (2 * random.random(expected.shape, np.float32) - 1)
    return np.asarray(np.floor(scattered + random.random(expected.shape, np.float32)))
