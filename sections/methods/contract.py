"""What a method returns for one global section."""

from dataclasses import dataclass

from sections.arrays import Floats, Packed


@dataclass(frozen=True)
class Match:
    """A past date that a local section's forecast came from."""

    section_id: str
    rank: int
    day: int
    distance: float
    weight: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's own answer. Cells that it cannot forecast are NaN."""

    speed_kmh: Floats
    """(step, detector), for the section's loops and probes."""
    scenarios_kmh: Floats
    """(scenario, step, detector): whole courses that the next hours might take."""
    matches: tuple[Match, ...] = ()
    notes: tuple[str, ...] = ()
    range_kmh: tuple[Floats, Floats] | None = None
    """p10 and p90 before calibration, if they are not those of the scenarios."""


@dataclass(frozen=True, eq=False)
class Courses:
    """The speeds that vehicles are driven through."""

    speeds: Packed
    """(course, detector, step): the forecast, then its scenarios."""
    free_flow: Packed
    """(detector,)."""


@dataclass(frozen=True)
class Newest:
    """The last interval in which a section measured any speed."""

    end: int
    step: int

    def overdue_slots(self, now: int) -> int:
        """An hourly source is not late until its next hour has ended."""
        return max(now - self.end - self.step + 1, 0)


@dataclass(frozen=True, eq=False)
class SectionForecast:
    """An estimate made whole, and packed. Only a detector that has never reported a speed is missing."""

    method: str
    courses: Courses
    p10: Packed
    p90: Packed
    """(detector, step), like `p10`."""
    matches: tuple[Match, ...]
    notes: tuple[str, ...]
    newest: Newest | None
