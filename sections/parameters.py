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
class Parameters:
    dates: Dates = field(default_factory=Dates)
    matching: Matching = field(default_factory=Matching)
