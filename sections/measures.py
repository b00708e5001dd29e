"""What detectors measure, and how a reading is packed into 16 bits."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Packed

MISSING = -1
CONGESTED_KMH = 60
"""Traffic below this speed counts as congested."""
STEPS = (1, 2, 3, 4, 6, 12)
"""The lengths that an interval can have, in slots: those that divide an hour."""


@dataclass(frozen=True)
class Measure:
    name: str
    units: str
    scale: int
    """Packed units to one real unit."""
    highest: float
    """Anything above is impossible."""

    @property
    def is_count(self) -> bool:
        return self.units == "vehicles"

    def pack(self, values: Floats) -> Packed:
        return np.where(np.isnan(values), MISSING, np.rint(values * self.scale)).astype(np.int16)

    def unpack(self, packed: Packed) -> Floats:
        values = packed / np.float32(self.scale)
        np.copyto(values, np.float32("nan"), where=packed < 0)
        return values


SPEED = Measure("speed_kmh", "km h-1", 100, 200)
FLOW = Measure("flow", "vehicles", 1, 32_000)
OCCUPANCY = Measure("occupancy_pct", "percent", 100, 100)
INFLOW = Measure("inflow", "vehicles", 1, 32_000)
OUTFLOW = Measure("outflow", "vehicles", 1, 32_000)
MEASURES = (SPEED, FLOW, OCCUPANCY, INFLOW, OUTFLOW)
DOUBT = Measure("doubt", "1", 1, 100)
"""Stored like a measure: why a reading was not taken at face value, as a number of `sections.health.faults`."""
