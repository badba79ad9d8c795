"""Simulated observations with known sources, for tests and for planning."""

from xsifter.simulation.outcome import Simulation
from xsifter.simulation.redrawing import redraw_times
from xsifter.simulation.simulating import simulate
from xsifter.simulation.source import Source

__all__ = ["Simulation", "Source", "redraw_times", "simulate"]
