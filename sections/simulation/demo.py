"""The demo's simulated network, and how to know a store that holds it."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from sections.clock import Clock
from sections.network.elements import Detector

if TYPE_CHECKING:
    from sections.simulation import Simulation

TIMEZONE, COUNTRY = "Europe/Amsterdam", "NL"
_SEED = 1


def demo_simulation(holidays: Collection[int] = ()) -> "Simulation":
    from sections.simulation import DEMO, Simulation  # late, as every ingest comes through this file

    return Simulation(DEMO, Clock(TIMEZONE), _SEED, holidays)


def is_demo(timezone: str, detectors: Iterable[Detector]) -> bool:
    held = {detector.detector_id for detector in detectors} if timezone == TIMEZONE else set()
    return bool(held) and held == {detector.detector_id for detector in demo_simulation().network.detectors}
