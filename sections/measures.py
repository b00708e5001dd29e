"""What detectors measure, and how a reading is packed into 16 bits."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Packed

MISSING = -1
"""The packed value of a missing reading."""
CONGESTED_KMH = 60
"""Traffic below this speed counts as congested."""
INTERVAL_STEPS = (1, 2, 3, 4, 6, 12)
"""The lengths that an interval can have, in slots: those that divide an hour."""


@dataclass(frozen=True)
class Measure:
    """A quantity that detectors report, and its packing into 16-bit integers."""

    name: str
    units: str
    scale: int
    """The number of packed units in one real unit."""
    max_value: float
    """The highest possible reading, in real units."""

    @property
    def is_count(self) -> bool:
        return self.units == "vehicles"

    def pack(self, values: Floats) -> Packed:
        """Convert real units to scaled integers, with MISSING for NaN."""
        return np.where(np.isnan(values), MISSING, np.rint(values * self.scale)).astype(np.int16)

    def unpack(self, packed: Packed) -> Floats:
        """Convert scaled integers to real units, with NaN for every negative (missing or masked) value."""
        values = packed / np.float32(self.scale)
        np.copyto(values, np.float32("nan"), where=packed < 0)
        return values


SPEED = Measure("speed_kmh", "km h-1", 100, 200)
FLOW = Measure("flow", "vehicles", 1, 32_000)
OCCUPANCY = Measure("occupancy_pct", "percent", 100, 100)
INFLOW = Measure("inflow", "vehicles", 1, 32_000)
OUTFLOW = Measure("outflow", "vehicles", 1, 32_000)
MEASURES = (SPEED, FLOW, OCCUPANCY, INFLOW, OUTFLOW)
QUALITY_FLAG = Measure("doubt", "1", 1, 100)
"""Why a reading was not taken at face value: a code of `sections.health.faults`, stored like a measure."""
