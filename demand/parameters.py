"""The parameters of the O-D methods: the table [demand] of roadcast.toml."""

from dataclasses import dataclass, field

from sections.parameters import require


@dataclass(frozen=True)
class DemandParameters:
    method: str = "od-analog"
    use_estimates: bool = False
    """Forecast from the estimates, even though demand has been ingested."""
    history_days: int = 730
    window_min: int = 240
    horizon_min: int = 360
    neighbours: int = 3
    """Of the paper's three methods."""
    group_count: int = 8
    group_keep: int = 10
    groups: dict[str, list[str]] = field(default_factory=dict)
    """The zones of each group, if they are not to be found by clustering."""
    weekly_weeks: int = 7
    analog_neighbours: int = 20
    """For the total,"""
    analog_pair_neighbours: int = 40
    """and for how it is shared among pairs, which are noisier."""
    analog_ageing_days: float = 150.0
    analog_other_weekday_cost: float = 1.6
    analog_other_type_cost: float = 1.15
    analog_fade_min: float = 240.0
    pattern_classes: int = 8
    pattern_zones: int = 30
    live_dates: int = 8
    """Of od-kalman and od-neural: the dates like today in the historical matrix."""
    live_fade_min: float = 180.0
    live_network_spread: float = 0.1
    """How far from history, as a share, all pairs tend to be together; then those of one zone; then one alone."""
    live_origin_spread: float = 0.1
    live_destination_spread: float = 0.06
    live_pair_spread: float = 0.15
    live_count_error: float = 0.1
    """Of a five-minute count, as a share."""
    neural_days: int = 200
    """Simulated, to learn from."""
    neural_group_pairs: int = 24

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(type(value) not in (int, float) or value > 0, f"{name} must be above 0")
        for name in ("window_min", "horizon_min"):
            require(getattr(self, name) <= 1440, f"{name} can be at most 1440")
        require(self.neighbours <= self.group_keep, "neighbours can be at most group_keep")
        zones = [zone for members in self.groups.values() for zone in members]
        require(len(zones) == len(set(zones)), "a zone can be in only one of the groups")
