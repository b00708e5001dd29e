"""Examples from past issue times, and fitting a model to them."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.errors import RoadcastError
from sections.history.view import History
from sections.learning.features import LEAD, feature_table
from sections.learning.model import ANCHORS, BANDS, Blend, Model
from sections.learning.perceptron import Perceptron, fit_perceptron
from sections.learning.trees import Trees, fit_trees
from sections.measures import CONGESTED_KMH, SPEED
from sections.parameters import Parameters

_EXAMPLES_TO_A_STEP, _FEWEST_STEPS, _FEWEST_EXAMPLES = 130, 300, 100
_PERCEPTRONS = 2
_CONGESTION_WEIGHT = 1.25
"""How much more an error counts where traffic turned out to be congested."""


@dataclass(frozen=True)
class _Recipe:
    trees: int
    most_steps: int
    input_noise: float
    ignored: tuple[str, ...] = ()
    """Beginnings of the names of features."""


_RECIPES = {
    "near": _Recipe(150, 3500, 0.25, ignored=("friday", "saturday", "free_flow", "section_")),
    "middle": _Recipe(130, 2500, 0.35),
    "far": _Recipe(90, 2500, 0.45),
}


@dataclass(frozen=True, eq=False)
class Examples:
    names: tuple[str, ...]
    features: Floats
    """(example, feature), in half precision."""
    base_kmh: Floats
    speed_kmh: Floats
    step: Ints
    """One of the ANCHORS."""
    target_day: Ints

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(parts[0].names, *map(np.concatenate, columns))

    def where(self, keep: Bools) -> Self:
        return type(self)(self.names, *(column[keep] for column in self._columns()))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)[1:]]


def examples_at(then: History, later: History, share: float, random: np.random.Generator) -> Examples:
    """A share of the rows of a past issue time, with what had been measured by `later`."""
    table, targets = feature_table(then, then.parameters.analog), then.now + ANCHORS
    speed_kmh = later.readings(SPEED).at(targets)
    keep = ~np.isnan(speed_kmh + table.base_kmh) & (random.random(speed_kmh.shape) < share)
    features = table.values[:, keep].T.clip(-6e4, 6e4).astype(np.float16, order="C")
    anchor, _ = np.nonzero(keep)
    step, target_day = ANCHORS[anchor].astype(np.int8), then.clock.day(targets)[anchor].astype(np.int32)
    return Examples(table.names, features, table.base_kmh[keep], speed_kmh[keep], step, target_day)


def fit(examples: Examples, last_day: int, parameters: Parameters) -> Model:
    """On two cores, each learner on one of them."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        started = {
            band: _start(pool, examples.where(np.isin(examples.step, ANCHORS[own])), _RECIPES[band])
            for band, own in BANDS.items()
        }
        blends = {
            band: Blend(trees.result(), [each.result() for each in nets])
            for band, (trees, nets) in started.items()
        }
    return Model(last_day, examples.names, parameters.analog, blends)


def _start(
    pool: ThreadPoolExecutor, examples: Examples, recipe: _Recipe
) -> tuple[Future[Trees], list[Future[Perceptron]]]:
    features, errors = examples.features, examples.speed_kmh - examples.base_kmh
    if len(errors) < _FEWEST_EXAMPLES:
        raise RoadcastError(f"only {len(errors)} speeds were found to learn from")
    features[:, [name.startswith(recipe.ignored) for name in examples.names]] = 0
    weights = np.where(examples.speed_kmh < CONGESTED_KMH, _CONGESTION_WEIGHT, 1).astype(np.float32)
    leads = np.flatnonzero([name.startswith(LEAD) for name in examples.names])
    steps = int(np.clip(len(errors) // _EXAMPLES_TO_A_STEP, _FEWEST_STEPS, recipe.most_steps))
    return pool.submit(fit_trees, features.astype(np.float32), errors, weights, recipe.trees), [
        pool.submit(fit_perceptron, features, errors, weights, leads, steps, recipe.input_noise, seed)
        for seed in range(_PERCEPTRONS)
    ]
