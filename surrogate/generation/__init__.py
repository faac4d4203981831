"""Surrogate generation: choice of c = H y, sampling, fitting and validation in one call."""

from surrogate.generation.control_structure.controlled_variables import controlled_variables
from surrogate.generation.pipeline import build, generate
from surrogate.generation.record import Build
from surrogate.generation.validation import validate

__all__ = ["Build", "build", "controlled_variables", "generate", "validate"]
