"""The demo's simulated network, and how to recognise a store that holds it.

This is not in `sections.simulation`, because every ingest asks it, and importing that package takes a second.
"""

from collections.abc import Collection, Iterable
from functools import cache
from typing import TYPE_CHECKING

from sections.clock import Clock
from sections.network.elements import Detector

if TYPE_CHECKING:
    from sections.simulation import Simulation

TIMEZONE, COUNTRY = "Europe/Amsterdam", "NL"
_SEED = 1


def demo_simulation(holidays: Collection[int] = ()) -> "Simulation":
    """Build the demo's simulation, which is the same every time."""
    from sections.simulation import DEMO, Simulation

    return Simulation(DEMO, Clock(TIMEZONE), _SEED, holidays)


def is_demo(timezone: str, detectors: Iterable[Detector]) -> bool:
    """Return whether a store with this zone and these detectors holds the demo's network."""
    return timezone == TIMEZONE and has_demo_detectors(detector.detector_id for detector in detectors)


def has_demo_detectors(detector_ids: Iterable[str]) -> bool:
    held = set(detector_ids)
    return bool(held) and held == _detector_ids()


@cache
def _detector_ids() -> frozenset[str]:
    return frozenset(detector.detector_id for detector in demo_simulation().network.detectors)
