"""Training the `boosted` model: sampling examples from past issue times, and fitting the learners to them."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.errors import RoadcastError
from sections.history.view import History
from sections.learning.features import CANDIDATE_SPEED, feature_table
from sections.learning.model import BANDS, PREDICTED_STEPS, Ensemble, Model
from sections.learning.perceptron import Perceptron, fit_perceptron
from sections.learning.trees import Trees, fit_trees
from sections.measures import CONGESTED_KMH, SPEED
from sections.parameters import Parameters

_EXAMPLES_PER_STEP, _MIN_GRADIENT_STEPS, _MIN_EXAMPLES = 130, 300, 100
"""A perceptron takes one optimiser step for so many examples, within limits. A band with too few examples fails."""
_PERCEPTRONS = 2
"""How many perceptrons each band has. They differ in their random seed."""
_CONGESTION_WEIGHT = 1.25
"""How much more an error counts where traffic turned out to be congested."""


@dataclass(frozen=True)
class _BandSettings:
    """The hyperparameters of one band's learners."""

    trees: int
    max_steps: int
    input_noise: float
    ignored_prefixes: tuple[str, ...] = ()
    """Prefixes of the names of features that this band must not learn from."""


_BAND_SETTINGS = {
    "near": _BandSettings(150, 3500, 0.25, ignored_prefixes=("friday", "saturday", "free_flow", "section_")),
    "middle": _BandSettings(130, 2500, 0.35),
    "far": _BandSettings(90, 2500, 0.45),
}


@dataclass(frozen=True, eq=False)
class Examples:
    """Training examples. Each is one detector at one step after one past issue time; `names` are the features'."""

    names: tuple[str, ...]
    features: Floats
    """(example, feature), in half precision."""
    base_kmh: Floats
    speed_kmh: Floats
    """The speed that was then measured, which is the target."""
    step: Ints
    """One of the PREDICTED_STEPS."""
    target_day: Ints
    """The local date on which that speed was measured."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(parts[0].names, *map(np.concatenate, columns))

    def where(self, keep: Bools) -> Self:
        return type(self)(self.names, *(column[keep] for column in self._columns()))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)[1:]]


def sample_examples(then: History, later: History, share: float, random: np.random.Generator) -> Examples:
    """Sample a random `share` of the examples of one past issue time.

    The features come from `then`, the history at that issue time, and the measured speeds from `later`. Cells
    without a measured speed or a base speed are left out.
    """
    table, targets = feature_table(then, then.parameters.analog), then.now + PREDICTED_STEPS
    speed_kmh = later.readings(SPEED).at(targets)
    keep = ~np.isnan(speed_kmh + table.base_kmh) & (random.random(speed_kmh.shape) < share)
    features = table.values[:, keep].T.clip(-6e4, 6e4).astype(np.float16, order="C")
    step_index, _ = np.nonzero(keep)
    step, target_day = (
        PREDICTED_STEPS[step_index].astype(np.int8),
        then.clock.day(targets)[step_index].astype(np.int32),
    )
    return Examples(table.names, features, table.base_kmh[keep], speed_kmh[keep], step, target_day)


def fit(examples: Examples, last_day: int, parameters: Parameters) -> Model:
    """Train every band's trees and perceptrons. `last_day` is the last local date of which the examples saw anything.

    Two learners are trained at a time, each on one core.
    """
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        futures = {
            band: _submit_band(
                pool, examples.where(np.isin(examples.step, PREDICTED_STEPS[steps])), _BAND_SETTINGS[band]
            )
            for band, steps in BANDS.items()
        }
        ensembles = {
            band: Ensemble(trees.result(), [each.result() for each in perceptrons])
            for band, (trees, perceptrons) in futures.items()
        }
    return Model(last_day, examples.names, parameters.analog, ensembles)


def _submit_band(
    pool: ThreadPoolExecutor, examples: Examples, settings: _BandSettings
) -> tuple[Future[Trees], list[Future[Perceptron]]]:
    """Submit the training of one band's trees and perceptrons to `pool`."""
    features, errors = examples.features, examples.speed_kmh - examples.base_kmh
    if len(errors) < _MIN_EXAMPLES:
        raise RoadcastError(f"only {len(errors)} speeds were found to learn from")
    features[:, [name.startswith(settings.ignored_prefixes) for name in examples.names]] = 0
    weights = np.where(examples.speed_kmh < CONGESTED_KMH, _CONGESTION_WEIGHT, 1).astype(np.float32)
    candidate_features = np.flatnonzero([name.startswith(CANDIDATE_SPEED) for name in examples.names])
    steps = int(np.clip(len(errors) // _EXAMPLES_PER_STEP, _MIN_GRADIENT_STEPS, settings.max_steps))
    return pool.submit(fit_trees, features.astype(np.float32), errors, weights, settings.trees), [
        pool.submit(
            fit_perceptron, features, errors, weights, candidate_features, steps, settings.input_noise, seed
        )
        for seed in range(_PERCEPTRONS)
    ]
