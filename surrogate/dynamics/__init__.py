"""Submodels in time: their loops, a cascade layer above those, and simulation."""

from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.simulation import Trajectory, simulate

__all__ = ["Layer", "Trajectory", "simulate"]
