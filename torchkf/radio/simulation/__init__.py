"""Simulated observations with known truth. See docs/guide/simulation.md."""

from torchkf.radio.simulation.output import simulate
from torchkf.radio.simulation.scenario import Scenario
from torchkf.radio.simulation.simulation import Simulation

__all__ = ["Scenario", "Simulation", "simulate"]
