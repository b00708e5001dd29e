"""An evolutionary search of a method's parameters, and the rule for what counts as a win."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from sections.arrays import Floats
from sections.clock import SLOT_MIN
from sections.parameters import Parameters

TUNABLE_TABLES = {"analog": "analog", "mknn": "matching", "gknn": "matching", "lknn": "matching"}
"""For each method that can be tuned, its table of parameters."""
MIN_POPULATION = 5
MIN_GAIN = 0.01
"""New parameters must lower the MAE by at least this share."""
_CONFIDENCE, _MIN_DAYS_TO_WIN = 0.95, 5
_INITIAL_SPREAD = 0.15
"""The spread, as a share of each range, of the candidates that start near the current values."""

_DEMAND_WEIGHTS = ("inflow_weight", "outflow_weight", "flow_weight")
_STATE_WEIGHTS = ("occupancy_weight", "loop_speed_weight", "probe_speed_weight")


@dataclass(frozen=True)
class ParameterRange:
    """A parameter and the range to search, which is logarithmic unless it starts at zero.

    >>> window = ParameterRange("window_min", 15, 720, step=5)
    >>> window.value(0), window.value(0.5), window.value(1)
    (15, 105, 720)
    """

    name: str
    low: float
    high: float
    step: int | None = None
    """Whole-number values are multiples of this. Without a step, values are rounded to three digits."""

    def value(self, position: float) -> float:
        """Return the value at a position from 0 to 1 in the range."""
        exact = self.low * (self.high / self.low) ** position if self.low else self.high * position
        return round(exact / self.step) * self.step if self.step else float(f"{exact:.3g}")

    def position(self, value: float) -> float:
        """Return a value's position in the range, clipped to lie from 0 to 1."""
        value = min(max(value, self.low), self.high)
        return (
            float(np.log(value / self.low) / np.log(self.high / self.low)) if self.low else value / self.high
        )


@dataclass(frozen=True)
class SearchSpace:
    """The parameters to search, all in one table of roadcast.toml."""

    table: str
    ranges: tuple[ParameterRange, ...]

    def values(self, parameters: Parameters) -> dict[str, float]:
        """Return the values that the searched parameters have, by name."""
        return {
            searched.name: getattr(getattr(parameters, self.table), searched.name) for searched in self.ranges
        }

    def positions(self, parameters: Parameters) -> Floats:
        """Return each searched parameter's position in its range."""
        values = self.values(parameters)
        return np.array([searched.position(values[searched.name]) for searched in self.ranges])

    def parameters_at(self, positions: Floats, others: Parameters) -> Parameters:
        """Return `others` with the searched parameters set from their positions."""
        values = {
            k.name: k.value(position) for k, position in zip(self.ranges, positions.tolist(), strict=True)
        }
        if self.table == "matching":
            keep = values.get("global_keep", others.matching.global_keep)
            values["global_keep"] = max(keep, values["neighbours"])
        return replace(others, **{self.table: replace(getattr(others, self.table), **values)})


_WINDOW = ParameterRange("window_min", 15, 720, SLOT_MIN)
# `dates` is not searched: a short history cannot tell its values apart, and a low value would hurt later.
_ANALOG_RANGES = (
    _WINDOW,
    ParameterRange("neighbours", 3, 60, 1),
    ParameterRange("shift_min", 0, 30, SLOT_MIN),
    ParameterRange("recency_min", 5, 240),
    ParameterRange("least_weight", 0.003, 1),
    ParameterRange("ageing_days", 20, 2000),
    ParameterRange("other_type_cost", 1, 2),
    ParameterRange("surroundings_detectors", 0.3, 6),
    ParameterRange("section_share", 0, 1),
    ParameterRange("fade_min", 10, 240),
)


def search_space(method: str, weights_in_use: Collection[str]) -> SearchSpace:
    """Return the parameters that are worth searching for a method.

    `weights_in_use` names the weights of [matching] whose sources have readings.
    """
    if TUNABLE_TABLES[method] == "analog":
        return SearchSpace("analog", _ANALOG_RANGES)
    ranges = [_WINDOW, ParameterRange("neighbours", 1, 20, 1)]
    demand, state = ([w for w in layer if w in weights_in_use] for layer in (_DEMAND_WEIGHTS, _STATE_WEIGHTS))
    demand, state = [] if method == "lknn" else demand, [] if method == "gknn" else state
    if demand and method == "mknn":
        ranges.append(ParameterRange("global_keep", 5, 80, 1))
    # The weight of a layer's only source changes no ranking.
    ranges += [ParameterRange(name, 0.02, 4) for layer in (demand, state) if len(layer) > 1 for name in layer]
    return SearchSpace("matching", tuple(ranges))


@dataclass(frozen=True)
class SearchBudget:
    """The size and the seed of a search."""

    generations: int = 8
    population: int = 14
    seed: int = 0


def search(
    space: SearchSpace,
    present: Parameters,
    errors: Callable[[Sequence[Parameters]], Floats],
    effort: SearchBudget,
) -> Parameters:
    """Return the parameters with the lowest error, found by differential evolution from `present`.

    `errors` is called with a whole population, at most once for each generation.
    """
    random, size = np.random.default_rng(effort.seed), len(space.ranges)
    first = stats.qmc.LatinHypercube(size, rng=random).random(effort.population)
    first[::2] = random.normal(space.positions(present), _INITIAL_SPREAD, first[::2].shape).clip(0, 1)
    first[0], first[1] = space.positions(present), space.positions(Parameters())
    found = optimize.differential_evolution(
        lambda positions: errors([space.parameters_at(candidate, present) for candidate in positions.T]),
        [(0, 1)] * size,
        maxiter=effort.generations - 1,
        init=first,
        mutation=(0.4, 0.9),
        tol=0,
        rng=random,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return space.parameters_at(found.x, present)


@dataclass(frozen=True, eq=False)
class ParameterComparison:
    """The errors of the old and the new parameters on the same forecasts.

    The arrays have an entry for each day: the two sums of absolute errors, and the number of points.
    """

    old_kmh: Floats
    new_kmh: Floats
    points: Floats

    @property
    def mae_kmh(self) -> tuple[float, float]:
        """The old and the new mean absolute error."""
        points = self.points.sum()
        return float(self.old_kmh.sum() / points), float(self.new_kmh.sum() / points)

    @property
    def gain(self) -> float:
        """The share by which the new parameters lower the MAE."""
        old, new = self.mae_kmh
        return 1 - new / old if old else 0.0

    @property
    def objection(self) -> str | None:
        """Why the new parameters do not win; None if they do."""
        if self.gain <= 0:
            return "are no better"
        if self.gain < MIN_GAIN:
            return f"gain less than {MIN_GAIN:.0%}"
        return None if self._is_significant() else "gain no more than chance could give"

    def _is_significant(self) -> bool:
        """Run a one-sided paired t-test over days, since the errors within a day are correlated."""
        measured = self.points > 0
        gains = (self.old_kmh - self.new_kmh)[measured] / self.points[measured]
        if len(gains) < _MIN_DAYS_TO_WIN:
            return False
        margin = stats.t.ppf(_CONFIDENCE, len(gains) - 1) * gains.std(ddof=1) / np.sqrt(len(gains))
        return bool(gains.mean() > margin)
