"""Examples from past issue times, and fitting a model to them."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.errors import RoadcastError
from sections.history import History
from sections.learning.features import ANCHORS, BANDS, LEAD, feature_table
from sections.learning.model import Blend, Model
from sections.learning.perceptron import Perceptron, fit_perceptron
from sections.learning.trees import Trees, fit_trees
from sections.measures import CONGESTED_KMH, SPEED
from sections.parameters import Parameters

_EXAMPLES_TO_A_STEP, _FEWEST_STEPS, _FEWEST_EXAMPLES = 130, 300, 100
_PERCEPTRONS = 2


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
    """On two cores, each learner on one of them."""
    from threadpoolctl import threadpool_limits

    horizon = examples.features[:, examples.names.index("horizon")].astype(np.float32)
    steps, weight = np.rint(np.expm1(horizon)), parameters.training.congestion_weight
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        started = {
            band: _start(pool, examples.where(np.isin(steps, ANCHORS[own])), _RECIPES[band], weight)
            for band, own in BANDS.items()
        }
        blends = {
            band: Blend(trees.result(), [each.result() for each in nets])
            for band, (trees, nets) in started.items()
        }
    return Model(last_day, examples.names, parameters.analog, blends)


def _start(
    pool: ThreadPoolExecutor, examples: Examples, recipe: _Recipe, congestion_weight: float
) -> tuple[Future[Trees], list[Future[Perceptron]]]:
    features, errors = examples.features, examples.speed_kmh - examples.base_kmh
    if len(errors) < _FEWEST_EXAMPLES:
        raise RoadcastError(f"only {len(errors)} speeds were found to learn from")
    features[:, [name.startswith(recipe.ignored) for name in examples.names]] = 0
    weights = np.where(examples.speed_kmh < CONGESTED_KMH, congestion_weight, 1).astype(np.float32)
    leads = np.flatnonzero([name.startswith(LEAD) for name in examples.names])
    steps = int(np.clip(len(errors) // _EXAMPLES_TO_A_STEP, _FEWEST_STEPS, recipe.most_steps))
    return pool.submit(fit_trees, features.astype(np.float32), errors, weights, recipe.trees), [
        pool.submit(fit_perceptron, features, errors, weights, leads, steps, recipe.input_noise, seed)
        for seed in range(_PERCEPTRONS)
    ]
