"""The parameters of the methods. Each class is a table of roadcast.toml."""

from dataclasses import dataclass, field


def require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


@dataclass(frozen=True)
class Dates:
    history_days: int = 730
    """How far back a forecast looks."""
    wet_mm: float = 1.0
    """Rain or snow from this much in a day."""
    usable_share: float = 0.5
    """A date is unusable below this share of the section's usual health."""

    def __post_init__(self) -> None:
        require(self.history_days >= 1, "history_days must be at least 1")
        require(self.wet_mm > 0, "wet_mm must be above 0")
        require(0 <= self.usable_share <= 1, "usable_share must be from 0 to 1")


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
        weights = [value for name, value in vars(self).items() if name.endswith("_weight")]
        require(min(weights) >= 0, "weights cannot be negative")
        require(self.window_min in range(5, 725, 5), "window_min must be a multiple of 5, from 5 to 720")
        require(1 <= self.neighbours <= self.global_keep, "neighbours must be from 1 to global_keep")
        require(self.least_distance > 0, "least_distance must be above 0")
        require(0 <= self.rematch_percentile <= 100, "rematch_percentile must be from 0 to 100")
        require(self.threshold_days >= 0, "threshold_days cannot be negative")


@dataclass(frozen=True)
class Baselines:
    cknn_side: int = 3
    """`cknn` compares this many detectors on each side,"""
    cknn_steps: int = 3
    """over this many of their last intervals."""
    weekly_weeks: int = 7
    persistence_min: int = 1440
    """`persistence` holds a reading for this long."""

    def __post_init__(self) -> None:
        require(self.cknn_side >= 0, "cknn_side cannot be negative")
        require(1 <= self.cknn_steps <= 24, "cknn_steps must be from 1 to 24")
        require(1 <= self.weekly_weeks <= 52, "weekly_weeks must be from 1 to 52")
        require(
            self.persistence_min in range(5, 1445, 5),
            "persistence_min must be a multiple of 5, from 5 to 1440",
        )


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
    surroundings: float = 1.2
    """A neighbour n places along the carriageway weighs exp(−n / surroundings)."""
    section_share: float = 0.15
    """The share of the whole section in each detector's distance."""
    fade_min: float = 45.0

    def __post_init__(self) -> None:
        require(self.window_min in range(5, 725, 5), "window_min must be a multiple of 5, from 5 to 720")
        require(self.shift_min in range(0, 65, 5), "shift_min must be a multiple of 5, from 0 to 60")
        require(self.least_weight >= 0, "least_weight cannot be negative")
        require(0 <= self.section_share <= 1, "section_share must be from 0 to 1")
        for name in (
            "neighbours",
            "dates",
            "recency_min",
            "ageing_days",
            "other_type_cost",
            "surroundings",
            "fade_min",
        ):
            require(getattr(self, name) > 0, f"{name} must be above 0")


@dataclass(frozen=True)
class Training:
    fewest_days: int = 14
    """A model is trained once this many dates have ended."""
    days: int = 180
    """Examples come from this many of the latest dates."""
    examples: int = 1_200_000
    """The budget, whatever the size of the network."""
    every_days: int = 7
    congestion_weight: float = 1.25
    """How much more an error counts where traffic turned out to be congested."""

    def __post_init__(self) -> None:
        require(self.days >= self.fewest_days >= 7, "fewest_days must be from 7 to days")
        require(self.examples >= 1000, "examples must be at least 1000")
        require(self.every_days >= 1, "every_days must be at least 1")
        require(self.congestion_weight > 0, "congestion_weight must be above 0")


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
        for name in ("slow_kmh", "drop_kmh", "reach_km"):
            require(getattr(self, name) > 0, f"{name} must be above 0")
        require(
            1 <= self.intervals <= self.of_intervals <= 72,
            "intervals must be from 1 to of_intervals, up to 72",
        )
        require(0 <= self.least_probability <= 1, "least_probability must be from 0 to 1")


@dataclass(frozen=True)
class Parameters:
    dates: Dates = field(default_factory=Dates)
    matching: Matching = field(default_factory=Matching)
    baselines: Baselines = field(default_factory=Baselines)
    analog: Analog = field(default_factory=Analog)
    training: Training = field(default_factory=Training)
    bottlenecks: BottleneckRule = field(default_factory=BottleneckRule)
