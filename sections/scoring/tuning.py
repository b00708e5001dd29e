"""An evolutionary search of a method's parameters, and the rule for what counts as a win."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from sections.arrays import Floats
from sections.clock import SLOT_MIN
from sections.parameters import Parameters

TABLES = {"analog": "analog", "mknn": "matching", "gknn": "matching", "lknn": "matching"}
"""For each method that can be tuned, its table of parameters."""
SMALLEST_POPULATION = 5
LEAST_GAIN = 0.01
_CONFIDENCE, _FEWEST_DAYS_TO_WIN = 0.95, 5
_NEARBY = 0.15
"""The spread, as a share of each range, of the candidates that start beside the present values."""

_DEMAND_WEIGHTS = ("inflow_weight", "outflow_weight", "flow_weight")
_STATE_WEIGHTS = ("occupancy_weight", "loop_speed_weight", "probe_speed_weight")


@dataclass(frozen=True)
class Knob:
    """A parameter and its range, which is logarithmic unless it starts at zero.

    >>> window = Knob("window_min", 15, 720, step=5)
    >>> window.value(0), window.value(0.5), window.value(1)
    (15, 105, 720)
    """

    name: str
    low: float
    high: float
    step: int | None = None
    """For whole numbers. Other values are rounded to three digits."""

    def value(self, place: float) -> float:
        exact = self.low * (self.high / self.low) ** place if self.low else self.high * place
        return round(exact / self.step) * self.step if self.step else float(f"{exact:.3g}")

    def place(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return (
            float(np.log(value / self.low) / np.log(self.high / self.low)) if self.low else value / self.high
        )


@dataclass(frozen=True)
class Space:
    table: str
    knobs: tuple[Knob, ...]

    def values(self, parameters: Parameters) -> dict[str, float]:
        return {knob.name: getattr(getattr(parameters, self.table), knob.name) for knob in self.knobs}

    def places(self, parameters: Parameters) -> Floats:
        values = self.values(parameters)
        return np.array([knob.place(values[knob.name]) for knob in self.knobs])

    def at(self, places: Floats, others: Parameters) -> Parameters:
        values = {k.name: k.value(place) for k, place in zip(self.knobs, places.tolist(), strict=True)}
        if self.table == "matching":
            keep = values.get("global_keep", others.matching.global_keep)
            values["global_keep"] = max(keep, values["neighbours"])
        return replace(others, **{self.table: replace(getattr(others, self.table), **values)})


_WINDOW = Knob("window_min", 15, 720, SLOT_MIN)
# Not `dates`: a short history cannot tell its values apart, and a low one would hurt as the history grows.
_ANALOG = (
    _WINDOW,
    Knob("neighbours", 3, 60, 1),
    Knob("shift_min", 0, 30, SLOT_MIN),
    Knob("recency_min", 5, 240),
    Knob("least_weight", 0.003, 1),
    Knob("ageing_days", 20, 2000),
    Knob("other_type_cost", 1, 2),
    Knob("surroundings_detectors", 0.3, 6),
    Knob("section_share", 0, 1),
    Knob("fade_min", 10, 240),
)


def search_space(method: str, weights_in_use: Collection[str]) -> Space:
    """`weights_in_use` names the weights of [matching] whose sources have readings."""
    if TABLES[method] == "analog":
        return Space("analog", _ANALOG)
    knobs = [_WINDOW, Knob("neighbours", 1, 20, 1)]
    demand, state = ([w for w in layer if w in weights_in_use] for layer in (_DEMAND_WEIGHTS, _STATE_WEIGHTS))
    demand, state = [] if method == "lknn" else demand, [] if method == "gknn" else state
    if demand and method == "mknn":
        knobs.append(Knob("global_keep", 5, 80, 1))
    # The weight of a layer's only source changes no ranking.
    knobs += [Knob(name, 0.02, 4) for layer in (demand, state) if len(layer) > 1 for name in layer]
    return Space("matching", tuple(knobs))


@dataclass(frozen=True)
class Effort:
    generations: int = 8
    population: int = 14
    seed: int = 0


def search(
    space: Space, present: Parameters, errors: Callable[[Sequence[Parameters]], Floats], effort: Effort
) -> Parameters:
    """Differential evolution. `errors` is called with a whole population, at most once for each generation."""
    random, size = np.random.default_rng(effort.seed), len(space.knobs)
    first = stats.qmc.LatinHypercube(size, rng=random).random(effort.population)
    first[::2] = random.normal(space.places(present), _NEARBY, first[::2].shape).clip(0, 1)
    first[0], first[1] = space.places(present), space.places(Parameters())
    found = optimize.differential_evolution(
        lambda places: errors([space.at(candidate, present) for candidate in places.T]),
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
    return space.at(found.x, present)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two sets of parameters on the same forecasts. For each day: sums of absolute errors, and their number."""

    old_kmh: Floats
    new_kmh: Floats
    points: Floats

    @property
    def mae_kmh(self) -> tuple[float, float]:
        points = self.points.sum()
        return float(self.old_kmh.sum() / points), float(self.new_kmh.sum() / points)

    @property
    def gain(self) -> float:
        old, new = self.mae_kmh
        return 1 - new / old if old else 0.0

    @property
    def objection(self) -> str | None:
        """Why the new parameters do not win; None if they do."""
        if self.gain <= 0:
            return "are no better"
        if self.gain < LEAST_GAIN:
            return f"gain less than {LEAST_GAIN:.0%}"
        return None if self._beyond_chance() else "gain no more than chance could give"

    def _beyond_chance(self) -> bool:
        """A one-sided paired t-test over days, since the errors within a day go together."""
        measured = self.points > 0
        gains = (self.old_kmh - self.new_kmh)[measured] / self.points[measured]
        if len(gains) < _FEWEST_DAYS_TO_WIN:
            return False
        margin = stats.t.ppf(_CONFIDENCE, len(gains) - 1) * gains.std(ddof=1) / np.sqrt(len(gains))
        return bool(gains.mean() > margin)
