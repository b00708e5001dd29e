"""The size of a simulated network."""

from dataclasses import dataclass, replace

from sections.clock import SLOT_S

TOP_SPEED_KMH = 120.0


@dataclass(frozen=True)
class Design:
    """A global section is a road between junctions or ends; its two carriageways are local sections."""

    global_sections: int
    loops: int
    probes: int
    gates: int
    """One at each end of a road that meets no other; the rest lie along the sections."""
    section_km: float = 9.0
    """The typical length of a section."""
    steps_per_slot: int = 30
    """More steps give shorter cells and sharper queues; the cost grows with the square."""

    def __post_init__(self) -> None:
        if min(self.global_sections, self.section_km, self.steps_per_slot) <= 0:
            raise ValueError("global_sections, section_km and steps_per_slot must be above zero")
        if min(self.loops, self.probes, self.gates) < 0:
            raise ValueError("loops, probes and gates cannot be negative")

    @property
    def local_sections(self) -> int:
        return 2 * self.global_sections

    @property
    def cell_km(self) -> float:
        """No vehicle may cross more than one cell in a step."""
        return TOP_SPEED_KMH * SLOT_S / 3600 / self.steps_per_slot

    def times(self, factor: int) -> "Design":
        """A network with `factor` times as much of everything, at the same spacing.

        >>> NATIONAL.times(10).loops
        34080
        """
        return replace(
            self,
            global_sections=self.global_sections * factor,
            loops=self.loops * factor,
            probes=self.probes * factor,
            gates=self.gates * factor,
        )


DEMO = Design(global_sections=8, loops=96, probes=16, gates=20)
NATIONAL = Design(global_sections=23, loops=3408, probes=843, gates=143, section_km=50, steps_per_slot=12)
"""The size of the Korean network in Tak, Kim, Oh and Yeo (2016)."""
