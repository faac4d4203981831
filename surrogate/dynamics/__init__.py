"""Dynamic simulation of a submodel with its PI loops, and with a cascade layer above those."""

from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.simulation import Trajectory, simulate

__all__ = ["Layer", "Trajectory", "simulate"]
