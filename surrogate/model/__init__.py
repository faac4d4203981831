"""Process models, their optima and their sensitivities."""

from surrogate.model.analysis import Optimum, Sensitivities, optimize, sensitivities
from surrogate.model.submodel import Submodel

__all__ = ["Optimum", "Sensitivities", "Submodel", "optimize", "sensitivities"]
