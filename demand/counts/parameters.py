"""The parameters of estimating demand from counts: the table [estimation] of roadcast.toml."""

from dataclasses import dataclass

from sections.parameters import require


@dataclass(frozen=True)
class Estimation:
    paths: int = 3
    longest_trip_km: float = 200.0
    logit_per_s: float = 0.01
    gravity_min: float = 15.0
    """The prior falls by e with each so many minutes of a trip."""
    prior_strength: float = 30.0
    """What one trip's squared departure from its prior costs, against a count's squared error."""
    clusters: int = 4
    """Of days by their counts, and as many by their speeds."""
    gaps_beside_gates: bool = False
    """Traffic may also enter and leave a road with gates where it has none."""
    most_iterations: int = 2000

    def __post_init__(self) -> None:
        require(1 <= self.paths <= 10, "paths must be from 1 to 10")
        require(
            min(self.logit_per_s, self.prior_strength) >= 0,
            "logit_per_s and prior_strength cannot be negative",
        )
        for name in ("longest_trip_km", "gravity_min", "clusters", "most_iterations"):
            require(getattr(self, name) > 0, f"{name} must be above 0")
