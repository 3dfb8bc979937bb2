"""Example data: one real panel, and a simulator."""

from multipanel.datasets.examples import load
from multipanel.datasets.simulation import simulate

__all__ = ["load", "simulate"]
