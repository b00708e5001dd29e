"""The parameters of the forecasting methods.

Each class is a table of roadcast.toml, and each field is a public key of that table. Stored results are
versioned by a checksum of these classes' `repr`, so renaming a class or reordering its fields makes every
existing store compute those results again.
"""

from dataclasses import dataclass, field
from math import inf

MAX_DAYS = 36_500
"""The upper limit of every setting that is a number of days."""


def require(holds: bool, rule: str) -> None:
    """Raise ValueError with the text of `rule` unless the condition holds."""
    if not holds:
        raise ValueError(rule)


def require_above_zero(table: object, *names: str) -> None:
    for name in names:
        require(getattr(table, name) > 0, f"{name} must be above 0")


def require_non_negative(table: object, *names: str) -> None:
    """Require the named fields to be finite and not negative.

    TOML has nan and inf, which as a weight would silently spoil every sum.
    """
    for name in names:
        require(0 <= getattr(table, name) < inf, f"{name} must be finite, and cannot be negative")


def require_within(table: object, name: str, low: float, high: float) -> None:
    """Require the named field to be from `low` to `high`, both included."""
    require(low <= getattr(table, name) <= high, f"{name} must be from {low} to {high}")


def _require_whole_slots(table: object, name: str, low_min: int, high_min: int) -> None:
    """Require a field in minutes to be a whole number of slots within a range."""
    require(
        getattr(table, name) in range(low_min, high_min + 1, 5),
        f"{name} must be a multiple of 5, from {low_min} to {high_min}",
    )


@dataclass(frozen=True)
class Dates:
    """[dates]: which past dates a forecast may use, and how their weather is classed."""

    history_days: int = 730
    """How many days back a speed forecast looks."""
    wet_mm: float = 1.0
    """A day with at least this much precipitation is classed as rain or snow."""
    usable_share: float = 0.5
    """A date is unusable if its health is below this share of the section's median health."""

    def __post_init__(self) -> None:
        require_within(self, "history_days", 1, MAX_DAYS)
        require_above_zero(self, "wet_mm")
        require_within(self, "usable_share", 0, 1)


@dataclass(frozen=True)
class Matching:
    """[matching]: multilevel k-nearest neighbours (Mk-NN; Tak, Kim, Oh and Yeo, 2016).

    `mknn`, `gknn` and `lknn` use this table. `cknn` takes only `neighbours` and `least_distance` from it. A
    weight of 0 leaves its source out.
    """

    window_min: int = 240
    """The length of the recent past that is compared with each earlier date."""
    global_keep: int = 20
    """How many dates layer 2 keeps, by the demand on the global section."""
    neighbours: int = 3
    """How many dates layer 3 keeps, by the state of each local section. The forecast averages them."""
    inflow_weight: float = 0.8
    """The weight in layer 2 of the vehicles that enter at gates."""
    outflow_weight: float = 0.8
    """The weight in layer 2 of the vehicles that leave at gates."""
    flow_weight: float = 0.2
    """The weight in layer 2 of the counts next to junctions and at the section's ends."""
    occupancy_weight: float = 0.8
    """The weight in layer 3 of the loops' occupancy."""
    loop_speed_weight: float = 0.8
    """The weight in layer 3 of the loops' speeds."""
    probe_speed_weight: float = 0.2
    """The weight in layer 3 of the probes' speeds."""
    least_distance: float = 0.001
    """Caps the weight of a near-perfect match: a date weighs 1 / max(distance, least_distance)."""
    rematch_percentile: float = 95.0
    """The threshold for a rematch is this percentile of the best distances on past dates."""
    threshold_days: int = 28
    """How many past dates give the threshold for a rematch; 0 for no threshold."""

    def __post_init__(self) -> None:
        require_non_negative(self, *(name for name in vars(self) if name.endswith("_weight")))
        _require_whole_slots(self, "window_min", 5, 720)
        require(1 <= self.neighbours <= self.global_keep, "neighbours must be from 1 to global_keep")
        require(0 < self.least_distance < inf, "least_distance must be finite and above 0")
        require_within(self, "rematch_percentile", 0, 100)
        require_within(self, "threshold_days", 0, MAX_DAYS)


@dataclass(frozen=True)
class Baselines:
    """[baselines]: the simple methods that the others are compared with."""

    cknn_side_detectors: int = 3
    """How many neighbours on each side of a detector `cknn` compares."""
    cknn_intervals: int = 3
    """How many of those detectors' latest intervals `cknn` compares."""
    weekly_weeks: int = 7
    """How many past weeks `weekly` averages, at the same weekday and time."""

    def __post_init__(self) -> None:
        require_non_negative(self, "cknn_side_detectors")
        require_within(self, "cknn_intervals", 1, 24)
        require_within(self, "weekly_weeks", 1, 52)


@dataclass(frozen=True)
class Analog:
    """[analog]: the search for similar past dates. `boosted` uses it too, from its next training."""

    window_min: int = 240
    """The length of the recent past that is compared with each earlier date."""
    neighbours: int = 20
    """How many of the closest analogs make each detector's forecast."""
    dates: int = 120
    """How many of the latest working days, or days off, are searched."""
    shift_min: int = 10
    """Each date is also tried this much earlier and later."""
    recency_min: float = 30.0
    """How fast older intervals lose weight: an interval weighs exp(−age / recency_min) + least_weight."""
    least_weight: float = 0.03
    """The weight that even the oldest interval of the window keeps."""
    ageing_days: float = 150.0
    """Favours recent dates: a date's distance is multiplied by 1 + age / ageing_days."""
    other_type_cost: float = 1.15
    """A date's distance is multiplied by this factor if its day type is not today's."""
    surroundings_detectors: float = 1.2
    """A neighbour n places along the carriageway weighs exp(−n / surroundings_detectors)."""
    section_share: float = 0.15
    """The share of the whole section in each detector's distance."""
    fade_min: float = 45.0
    """The gap between the last reading and the analogs fades as exp(−horizon / fade_min)."""

    def __post_init__(self) -> None:
        _require_whole_slots(self, "window_min", 5, 720)
        _require_whole_slots(self, "shift_min", 0, 60)
        require_non_negative(self, "least_weight", "other_type_cost", "surroundings_detectors")
        require_within(self, "section_share", 0, 1)
        require_above_zero(self, "neighbours", "dates", "recency_min", "ageing_days", "fade_min")
        require_above_zero(self, "other_type_cost", "surroundings_detectors")


@dataclass(frozen=True)
class Training:
    """[training]: when the `boosted` model is trained, and on how much."""

    fewest_days: int = 14
    """A model is trained once this many dates have ended."""
    days: int = 180
    """Examples come from this many of the latest dates."""
    examples: int = 1_200_000
    """The number of training examples, whatever the size of the network. Fewer take less time and memory."""
    every_days: int = 7
    """The model is trained again after this many days."""

    def __post_init__(self) -> None:
        require(self.days >= self.fewest_days >= 7, "fewest_days must be from 7 to days")
        require(self.examples >= 1000, "examples must be at least 1000")
        require_within(self, "every_days", 1, MAX_DAYS)


@dataclass(frozen=True)
class BottleneckRule:
    """[bottlenecks]: the PeMS rule for what counts as the head of a queue."""

    slow_kmh: float = 65.0
    """Traffic below this speed is queueing."""
    drop_kmh: float = 32.0
    """A queue's head is at least this much slower than the next detector downstream."""
    reach_km: float = 4.8
    """Detectors further apart than this are not compared."""
    intervals: int = 5
    """A bottleneck must be active in at least this many of `of_intervals` consecutive intervals."""
    of_intervals: int = 7
    """The length, in five-minute intervals, of the window in which `intervals` are counted."""
    least_probability: float = 0.3
    """A bottleneck that the forecast itself lacks is listed if this share of the scenarios have it."""

    def __post_init__(self) -> None:
        require_above_zero(self, "slow_kmh", "drop_kmh", "reach_km")
        require(
            1 <= self.intervals <= self.of_intervals <= 72,
            "intervals must be from 1 to of_intervals, up to 72",
        )
        require_within(self, "least_probability", 0, 1)


@dataclass(frozen=True)
class Parameters:
    """All the tables above, each under its name in roadcast.toml."""

    dates: Dates = field(default_factory=Dates)
    matching: Matching = field(default_factory=Matching)
    baselines: Baselines = field(default_factory=Baselines)
    analog: Analog = field(default_factory=Analog)
    training: Training = field(default_factory=Training)
    bottlenecks: BottleneckRule = field(default_factory=BottleneckRule)
