"""Seeded random plants, on which the pass rate of `Flowsheet.build` is measured."""

from flowsheets.random_plants.drawing import random_plant
from flowsheets.random_plants.plant import RandomPlant
from flowsheets.random_plants.program import PlainProgram

__all__ = ["PlainProgram", "RandomPlant", "random_plant"]
