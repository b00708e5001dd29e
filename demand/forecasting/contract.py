"""What an O-D method returns."""

from dataclasses import dataclass, field

from sections.arrays import Floats

STALE_NOTE = "nothing is known of the last hours, so this is what is usual"


@dataclass(frozen=True, eq=False)
class Ranges:
    """p10 and p90 come first."""

    zone_totals: Floats
    """(2, step, 2, zone)."""
    total: Floats
    """(2, step)."""


@dataclass(frozen=True, eq=False)
class DemandForecast:
    trips: Floats
    """(step, origin, destination). A method leaves NaN in a step that it cannot forecast."""
    weights: dict[int, float] = field(default_factory=dict)
    """Of the days that it came from, the nearest first."""
    ranges: Ranges | None = None
    notes: tuple[str, ...] = ()
