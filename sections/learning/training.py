"""Training the section model: sampling examples from past issue times, and fitting the perceptrons to them."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sections.arrays import Bools, Floats, Ints
from sections.errors import RoadcastError
from sections.history.last_readings import reading_lag
from sections.history.view import History
from sections.learning.features import CANDIDATE_SPEED, feature_table
from sections.learning.layers import Reporter
from sections.learning.model import Model
from sections.learning.perceptron import Perceptron, Schedule, new_perceptron, train_perceptron
from sections.learning.steps import BANDS, MAX_LAG_SLOTS, PREDICTED_STEPS
from sections.measures import CONGESTED_KMH, SPEED
from sections.parameters import Analog

_EXAMPLES_PER_STEP, _MIN_GRADIENT_STEPS, _MIN_EXAMPLES = 350, 100, 100
"""Fine-tuning takes one optimiser step for so many examples, within limits. A band with too few examples fails."""
_FINE_TUNING = {
    "near": Schedule(steps=1400, peak_rate=1e-3, input_noise=0.15, weight_decay=0.3),
    "middle": Schedule(steps=900, peak_rate=6e-4, input_noise=0.25, weight_decay=0.3),
    "far": Schedule(steps=600, peak_rate=4e-4, input_noise=0.35, weight_decay=0.3),
}
"""Each band's schedule, with the most steps that it takes."""
_KEPT_CHANGE = 0.7
"""The share of its change to each weight that fine-tuning keeps. Going only part of the way overfits less."""


@dataclass(frozen=True, eq=False)
class Examples:
    """Training examples. Each is one detector at one step after one past issue time; `names` are the features'."""

    names: tuple[str, ...]
    features: NDArray[np.float16]
    """(example, feature)."""
    base_kmh: Floats
    speed_kmh: Floats
    """The speed that was then measured, which is the target."""
    step: Ints
    """One of the PREDICTED_STEPS."""
    target_day: Ints
    """The local date on which that speed was measured."""

    @classmethod
    def concatenate(cls, parts: list[Self], release: Callable[[], None] = lambda: None) -> Self:
        """Join the parts, and empty the list as it goes, so that the examples are never in memory twice.

        `release` is called after each part, and may hand the freed memory back to the operating system.
        """
        names, stop = parts[0].names, sum(len(part.step) for part in parts)
        joined = [np.empty((stop, *column.shape[1:]), column.dtype) for column in parts[0]._columns()]
        while parts:
            part = parts.pop()
            for whole, column in zip(joined, part._columns(), strict=True):
                whole[stop - len(column) : stop] = column
            stop -= len(part.step)
            release()
        return cls(names, *joined)

    def where(self, keep: Bools) -> Self:
        return type(self)(self.names, *(column[keep] for column in self._columns()))

    def rows_of(self, band: str) -> Ints:
        """Return the indices of the examples of one of the BANDS."""
        return np.flatnonzero(np.isin(self.step, PREDICTED_STEPS[BANDS[band]]))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)[1:]]


def sample_examples(then: History, later: History, share: float, random: np.random.Generator) -> Examples:
    """Sample a random `share` of the examples of one past issue time.

    The features come from `then`, the history at that issue time, and the measured speeds from `later`. Cells
    without a measured speed or a base speed are left out.
    """
    then = then.rewound(reading_lag(then, MAX_LAG_SLOTS))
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


def untrained_model(examples: Examples, analog: Analog, perceptrons: int) -> Model:
    """Return a model with random weights, and so many perceptrons in each band, to be trained on `examples`."""
    candidates = np.flatnonzero([name.startswith(CANDIDATE_SPEED) for name in examples.names])
    ensembles = {}
    for band in BANDS:
        rows = examples.rows_of(band)
        sample = examples.features[rows[:: len(rows) // 100_000 + 1]]
        ensembles[band] = [new_perceptron(sample, candidates, seed) for seed in range(perceptrons)]
    return Model(0, examples.names, analog, ensembles)


def fine_tune(
    start: Model,
    examples: Examples,
    last_day: int,
    analog: Analog,
    effort: float = 1.0,
    report: Reporter | None = None,
) -> Model:
    """Return a copy of a model that is trained further on the examples whose targets are not after `last_day`.

    `analog` holds the settings that the examples' features were computed with. `effort` scales the steps.
    """
    rows = {band: (found := examples.rows_of(band))[examples.target_day[found] <= last_day] for band in BANDS}
    if (fewest := min(map(len, rows.values()))) < _MIN_EXAMPLES:
        raise RoadcastError(f"only {fewest} speeds were found to learn from")
    schedules = {
        band: replace(
            most,
            steps=max(
                int(effort * min(len(rows[band]) / _EXAMPLES_PER_STEP, most.steps)), _MIN_GRADIENT_STEPS
            ),
        )
        for band, most in _FINE_TUNING.items()
    }
    tuned = train(start, examples, rows, schedules, report).ensembles
    ensembles = {band: list(map(_part_way, start.ensembles[band], tuned[band])) for band in BANDS}
    return replace(start, last_day=last_day, analog=analog, ensembles=ensembles)


def _part_way(start: Perceptron, tuned: Perceptron) -> Perceptron:
    pairs = zip(start.layers, tuned.layers, strict=True)
    return replace(start, layers=[old + _KEPT_CHANGE * (new - old) for old, new in pairs])


def train(
    start: Model,
    examples: Examples,
    rows: Mapping[str, Ints],
    schedules: Mapping[str, Schedule],
    report: Reporter | None = None,
) -> Model:
    """Return a copy of a model whose perceptrons are trained on each band's `rows` of the examples.

    Two perceptrons are trained at a time, each on one core.
    """
    from threadpoolctl import threadpool_limits

    errors, congested = examples.speed_kmh - examples.base_kmh, examples.speed_kmh < CONGESTED_KMH

    def train_one(band: str, seed: int) -> Perceptron:
        first = start.ensembles[band][seed]
        return train_perceptron(
            first, examples.features, errors, congested, rows[band], schedules[band], seed
        )

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        futures = {
            band: [pool.submit(train_one, band, seed) for seed in range(len(start.ensembles[band]))]
            for band in BANDS
        }
        steps = {future: schedules[band].steps for band, found in futures.items() for future in found}
        for done in accumulate(steps[future] for future in as_completed(steps)):
            if report is not None:
                report(done, sum(steps.values()))
    return replace(
        start, ensembles={band: [each.result() for each in found] for band, found in futures.items()}
    )
