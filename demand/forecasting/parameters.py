"""The parameters of the O-D methods: the table [demand] of roadcast.toml."""

from dataclasses import dataclass, field

from demand.forecasting.pattern_classes import MAX_CLASSES
from demand.periods import DAY_MIN
from sections.parameters import MAX_DAYS, require, require_above_zero, require_within


@dataclass(frozen=True)
class DemandParameters:
    method: str = "od-analog"
    use_estimates: bool = False
    """Forecast from the estimates, even though demand has been ingested."""
    history_days: int = 730
    window_min: int = 240
    horizon_min: int = 360
    neighbours: int = 3
    """How many dates od-single, od-multilevel and od-point average."""
    group_count: int = 8
    """How many groups of zones od-multilevel finds by clustering."""
    group_keep: int = 10
    """How many dates od-multilevel keeps after comparing groups, to compare pair by pair."""
    groups: dict[str, list[str]] = field(default_factory=dict)
    """The zones of each group, if they are not to be found by clustering."""
    weekly_weeks: int = 7
    analog_neighbours: int = 20
    """How many dates od-analog uses for the total. Twice as many share it among the pairs, which are noisier."""
    analog_ageing_days: float = 150.0
    """A date's distance is multiplied by 1 + age / analog_ageing_days."""
    pattern_classes: int = 8
    pattern_zones: int = 30
    """How many of the busiest zones od-patterns classifies by."""
    live_fade_min: float = 180.0
    """For od-kalman and od-neural: a deviation from history fades by a factor of e in this time."""
    live_count_error_share: float = 0.1
    """The typical relative error of a five-minute count."""

    def __post_init__(self) -> None:
        require_above_zero(self, *(name for name, value in vars(self).items() if type(value) in (int, float)))
        require_within(self, "history_days", 1, MAX_DAYS)
        require_within(self, "window_min", 1, DAY_MIN)
        require_within(self, "horizon_min", 1, DAY_MIN)
        require_within(self, "weekly_weeks", 1, 52)
        require_within(self, "pattern_classes", 1, MAX_CLASSES)
        require_within(self, "live_fade_min", 5, 7 * DAY_MIN)
        require_within(self, "live_count_error_share", 0, 1)
        require(self.neighbours <= self.group_keep, "neighbours can be at most group_keep")
        zones = [zone for members in self.groups.values() for zone in members]
        require(len(zones) == len(set(zones)), "a zone can be in only one of the groups")
