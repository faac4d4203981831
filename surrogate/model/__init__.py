"""Process models, their optima and their sensitivities."""

from surrogate.model.blackbox import BlackBox
from surrogate.model.optimum_sensitivities import Optimum, Sensitivities, optimize, sensitivities
from surrogate.model.submodel import Submodel

__all__ = ["BlackBox", "Optimum", "Sensitivities", "Submodel", "optimize", "sensitivities"]
