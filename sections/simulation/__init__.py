"""A seeded traffic simulator, for the demo, for benchmarks and wherever the true demand must be known."""

from sections.simulation.events import Incident
from sections.simulation.layout import DEMO, NATIONAL, Design
from sections.simulation.simulator import SimulatedDay, Simulation

__all__ = ["DEMO", "NATIONAL", "Design", "Incident", "SimulatedDay", "Simulation"]
