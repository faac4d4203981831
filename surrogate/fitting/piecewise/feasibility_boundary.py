"""The borders of the part of its box in which a model has a solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.form import Symbol
from surrogate.fitting.piecewise.pieces import ramp
from surrogate.fitting.regression.polynomial import Polynomial

_SOFTNESS = 0.01  # of the retreat: how far a root is rounded, so that it is defined beyond its wall
# A response may also turn steeply just short of a wall, as if its fold lay this much further out.
_SHIFTS = (0.0, 0.003, 0.03)


@dataclass(frozen=True)
class FeasibilityBoundary:
    """`reason` says what happens beyond it.

    It stands back from the estimated border by `retreat`, a distance on the unit cube. If it
    `is_steep`, the outputs may behave like the root of the distance to that border.
    """

    name: str
    reason: str
    retreat: float
    is_steep: bool = False

    @property
    def root_count(self) -> int:
        return len(_SHIFTS) if self.is_steep else 0

    def roots(self, distance: Symbol) -> list[Symbol]:
        """Of the distance to the border, from the `distance` beyond the wall."""
        rounding = _SOFTNESS * self.retreat
        inside = ramp(self.retreat - distance, rounding) + rounding**2
        return [(inside + shift) ** 0.5 for shift in _SHIFTS[: self.root_count]]


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """Column k of `fit` is about the distance beyond wall k, on the unit cube."""

    members: tuple[FeasibilityBoundary, ...]
    fit: Polynomial

    def is_beyond(self, t: Array) -> Array:
        return np.any(self.fit.evaluate(t) > 0, axis=1)

    def roots(self, distances: Sequence[Symbol]) -> list[Symbol]:
        return [root for wall, x in zip(self.members, distances) for root in wall.roots(x)]


Wall = FeasibilityBoundary  # its name in earlier pickles


Walls = FeasibleRegion  # its name in earlier pickles
