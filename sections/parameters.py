"""The parameters of the methods. Each class is a table of roadcast.toml."""

from dataclasses import dataclass, field
from math import inf

MOST_DAYS = 36_500


def require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


def require_above_zero(table: object, *names: str) -> None:
    for name in names:
        require(getattr(table, name) > 0, f"{name} must be above 0")


def require_amounts(table: object, *names: str) -> None:
    """TOML has nan and inf, which as a weight would silently spoil every sum."""
    for name in names:
        require(0 <= getattr(table, name) < inf, f"{name} must be finite, and cannot be negative")


def require_within(table: object, name: str, low: float, high: float) -> None:
    require(low <= getattr(table, name) <= high, f"{name} must be from {low} to {high}")


def _require_slots(table: object, name: str, low_min: int, high_min: int) -> None:
    require(
        getattr(table, name) in range(low_min, high_min + 1, 5),
        f"{name} must be a multiple of 5, from {low_min} to {high_min}",
    )


@dataclass(frozen=True)
class Dates:
    history_days: int = 730
    """How far back a forecast looks."""
    wet_mm: float = 1.0
    """Rain or snow from this much in a day."""
    usable_share: float = 0.5
    """A date is unusable below this share of the section's usual health."""

    def __post_init__(self) -> None:
        require_within(self, "history_days", 1, MOST_DAYS)
        require_above_zero(self, "wet_mm")
        require_within(self, "usable_share", 0, 1)


@dataclass(frozen=True)
class Matching:
    window_min: int = 240
    global_keep: int = 20
    neighbours: int = 3
    inflow_weight: float = 0.8
    outflow_weight: float = 0.8
    flow_weight: float = 0.2
    occupancy_weight: float = 0.8
    loop_speed_weight: float = 0.8
    probe_speed_weight: float = 0.2
    least_distance: float = 0.001
    rematch_percentile: float = 95.0
    threshold_days: int = 28
    """The past dates whose best distances give the threshold for a rematch."""

    def __post_init__(self) -> None:
        require_amounts(self, *(name for name in vars(self) if name.endswith("_weight")))
        _require_slots(self, "window_min", 5, 720)
        require(1 <= self.neighbours <= self.global_keep, "neighbours must be from 1 to global_keep")
        require(0 < self.least_distance < inf, "least_distance must be finite and above 0")
        require_within(self, "rematch_percentile", 0, 100)
        require_within(self, "threshold_days", 0, MOST_DAYS)


@dataclass(frozen=True)
class Baselines:
    cknn_side_detectors: int = 3
    """`cknn` compares this many detectors on each side,"""
    cknn_intervals: int = 3
    """over this many of their last intervals."""
    weekly_weeks: int = 7

    def __post_init__(self) -> None:
        require_amounts(self, "cknn_side_detectors")
        require_within(self, "cknn_intervals", 1, 24)
        require_within(self, "weekly_weeks", 1, 52)


@dataclass(frozen=True)
class Analog:
    window_min: int = 240
    neighbours: int = 20
    dates: int = 120
    """How many of the latest working days, or days off, are searched."""
    shift_min: int = 10
    """Each date is also tried this much earlier and later."""
    recency_min: float = 30.0
    least_weight: float = 0.03
    """An interval weighs exp(−age / recency_min) + least_weight."""
    ageing_days: float = 150.0
    """A date's distance is multiplied by 1 + age / ageing_days."""
    other_type_cost: float = 1.15
    """And by this, if its day type is not today's."""
    surroundings_detectors: float = 1.2
    """A neighbour n places along the carriageway weighs exp(−n / surroundings_detectors)."""
    section_share: float = 0.15
    """The share of the whole section in each detector's distance."""
    fade_min: float = 45.0

    def __post_init__(self) -> None:
        _require_slots(self, "window_min", 5, 720)
        _require_slots(self, "shift_min", 0, 60)
        require_amounts(self, "least_weight", "other_type_cost", "surroundings_detectors")
        require_within(self, "section_share", 0, 1)
        require_above_zero(self, "neighbours", "dates", "recency_min", "ageing_days", "fade_min")
        require_above_zero(self, "other_type_cost", "surroundings_detectors")


@dataclass(frozen=True)
class Training:
    fewest_days: int = 14
    """A model is trained once this many dates have ended."""
    days: int = 180
    """Examples come from this many of the latest dates."""
    examples: int = 1_200_000
    """The budget, whatever the size of the network."""
    every_days: int = 7

    def __post_init__(self) -> None:
        require(self.days >= self.fewest_days >= 7, "fewest_days must be from 7 to days")
        require(self.examples >= 1000, "examples must be at least 1000")
        require_within(self, "every_days", 1, MOST_DAYS)


@dataclass(frozen=True)
class BottleneckRule:
    slow_kmh: float = 65.0
    drop_kmh: float = 32.0
    """A queue's head is this much slower than the next detector,"""
    reach_km: float = 4.8
    """if that is no further than this,"""
    intervals: int = 5
    of_intervals: int = 7
    least_probability: float = 0.3
    """One that the forecast itself lacks is listed if this share of the scenarios have it."""

    def __post_init__(self) -> None:
        require_above_zero(self, "slow_kmh", "drop_kmh", "reach_km")
        require(
            1 <= self.intervals <= self.of_intervals <= 72,
            "intervals must be from 1 to of_intervals, up to 72",
        )
        require_within(self, "least_probability", 0, 1)


@dataclass(frozen=True)
class Parameters:
    dates: Dates = field(default_factory=Dates)
    matching: Matching = field(default_factory=Matching)
    baselines: Baselines = field(default_factory=Baselines)
    analog: Analog = field(default_factory=Analog)
    training: Training = field(default_factory=Training)
    bottlenecks: BottleneckRule = field(default_factory=BottleneckRule)
