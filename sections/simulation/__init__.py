"""A seeded traffic simulator, for the demo, for benchmarks and wherever the true demand must be known."""

from sections.simulation.events import Blockage, Incident
from sections.simulation.layout import DEMO, NATIONAL, NetworkDesign
from sections.simulation.simulator import SimulatedDay, Simulation

__all__ = ["DEMO", "NATIONAL", "Blockage", "Incident", "NetworkDesign", "SimulatedDay", "Simulation"]
