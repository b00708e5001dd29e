"""Examples from past issue times, and fitting a model to them."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.history import History
from sections.learning.features import ANCHORS, LEAD, feature_table
from sections.learning.model import Model
from sections.learning.perceptron import fit_perceptron
from sections.learning.trees import fit_trees
from sections.measures import CONGESTED_KMH, SPEED
from sections.parameters import Parameters

_EXAMPLES_TO_A_STEP, _FEWEST_STEPS = 200, 400
_TREES = 150


@dataclass(frozen=True, eq=False)
class Examples:
    names: tuple[str, ...]
    features: Floats
    """(example, feature), in half precision."""
    base_kmh: Floats
    speed_kmh: Floats
    target_day: Ints

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = ("features", "base_kmh", "speed_kmh", "target_day")
        return cls(
            parts[0].names, *(np.concatenate([getattr(part, name) for part in parts]) for name in columns)
        )

    def where(self, keep: Bools) -> Self:
        return type(self)(
            self.names, self.features[keep], self.base_kmh[keep], self.speed_kmh[keep], self.target_day[keep]
        )


def examples_at(then: History, later: History, share: float, random: np.random.Generator) -> Examples:
    """A share of the rows of a past issue time, with what had been measured by `later`."""
    table, targets = feature_table(then, then.parameters.analog), then.now + ANCHORS
    speed_kmh = later.readings(SPEED).read(targets, 1)[:, 0]
    keep = ~np.isnan(speed_kmh + table.base_kmh) & (random.random(speed_kmh.shape) < share)
    features = table.values[:, keep].T.clip(-6e4, 6e4).astype(np.float16, order="C")
    target_day = then.clock.day(targets)[np.nonzero(keep)[0]].astype(np.int32)
    return Examples(table.names, features, table.base_kmh[keep], speed_kmh[keep], target_day)


def fit(examples: Examples, last_day: int, parameters: Parameters) -> Model:
    """The two learners are fitted side by side, each on one core."""
    from threadpoolctl import threadpool_limits

    features, errors = examples.features.astype(np.float32), examples.speed_kmh - examples.base_kmh
    congested = examples.speed_kmh < CONGESTED_KMH
    weights = np.where(congested, parameters.training.congestion_weight, 1).astype(np.float32)
    leads = np.flatnonzero([name.startswith(LEAD) for name in examples.names])
    steps = max(len(errors) // _EXAMPLES_TO_A_STEP, _FEWEST_STEPS)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as pool:
        trees = pool.submit(fit_trees, features, errors, weights, _TREES)
        perceptron = fit_perceptron(features, errors, weights, leads, steps)
    return Model(last_day, examples.names, parameters.analog, trees.result(), perceptron)
