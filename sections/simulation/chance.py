"""Random numbers keyed by subject and day, so that a day is the same whenever it is simulated."""

from enum import IntEnum

import numpy as np


class Subject(IntEnum):
    NETWORK = 0
    MOOD = 1
    TRIPS = 2
    RAIN = 3
    INCIDENTS = 4
    CAPACITY = 5
    NOISE = 6
    OUTAGES = 7
    GAPS = 8


def generator(seed: int, subject: Subject, period: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, subject, period]))
