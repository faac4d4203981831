"""Feasibility boundaries: polynomial level sets that enclose where a model has a solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate.algebraic.formulation.form import Symbol
from surrogate.fitting.piecewise.pieces import ramp
from surrogate.fitting.regression.polynomial import Polynomial

_ROOT_ROUNDING = 0.01  # of the back-off: keeps a square root defined beyond its boundary
# A response may also become steep near a boundary, as if its fold lay this much further out.
_FOLD_OFFSETS = (0.0, 0.003, 0.03)


@renamed_attributes(retreat="back_off")
@dataclass(frozen=True)
class FeasibilityBoundary:
    """A boundary of the feasible region. `reason` says what happens beyond it.

    The boundary lies inside the estimated true one by `back_off`, a distance on the unit cube. If
    `is_steep` is set, the outputs may behave like the square root of the distance to the true
    boundary, as they do at a fold.
    """

    name: str
    reason: str
    back_off: float
    is_steep: bool = False

    @property
    def root_count(self) -> int:
        """The number of square-root basis functions of this boundary."""
        return len(_FOLD_OFFSETS) if self.is_steep else 0

    def roots(self, distance: Symbol) -> list[Symbol]:
        """Return square roots of the distance to the fold, from the signed `distance`."""
        rounding = _ROOT_ROUNDING * self.back_off
        inside = ramp(self.back_off - distance, rounding) + rounding**2
        return [(inside + shift) ** 0.5 for shift in _FOLD_OFFSETS[: self.root_count]]


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """The part of the unit cube that lies inside all the feasibility boundaries.

    Column k of `fit` approximates the signed distance beyond boundary k.
    """

    members: tuple[FeasibilityBoundary, ...]
    fit: Polynomial

    def is_infeasible(self, t: Array) -> Array:
        """Return True for each point that lies beyond any boundary."""
        return np.any(self.fit.evaluate(t) > 0, axis=1)

    def roots(self, distances: Sequence[Symbol]) -> list[Symbol]:
        """Return the square-root basis functions of all boundaries."""
        return [root for boundary, x in zip(self.members, distances) for root in boundary.roots(x)]


Wall = FeasibilityBoundary  # its name in earlier pickles


Walls = FeasibleRegion  # its name in earlier pickles
