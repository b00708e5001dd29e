"""The parameters of estimating demand from counts: the table [estimation] of roadcast.toml."""

from dataclasses import dataclass

from sections.parameters import require_above_zero, require_non_negative, require_within


@dataclass(frozen=True)
class Estimation:
    """The settings of `demand estimate`. The class's name is part of the digest that is stored with each estimate."""

    paths: int = 3
    """How many shortest paths each pair may use."""
    max_trip_km: float = 200.0
    logit_per_s: float = 0.01
    """How strongly drivers prefer the quicker path, for each second of difference."""
    gravity_fade_min: float = 15.0
    """The gravity prior falls by a factor of e for each so many minutes of a trip."""
    prior_strength: float = 30.0
    """What one trip's squared departure from its prior costs, against a count's squared error."""
    clusters: int = 4
    """The largest number of clusters of days by their counts, and likewise by their speeds."""
    gaps_beside_gates: bool = False
    """Traffic may also enter and leave a road with gates where it has none."""
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        require_within(self, "paths", 1, 10)
        require_non_negative(self, "logit_per_s", "prior_strength")
        require_above_zero(self, "max_trip_km", "gravity_fade_min", "clusters", "max_iterations")
