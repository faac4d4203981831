"""Ipopt on all equations at once, trusted only as far as each unit alone confirms it.

Near an optimum this is much quicker than the funnel. But Ipopt may also land on another branch of a
unit's steady states and report success. So each unit is then led there on its own, by continuation
from where it was, and must arrive at the same state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.engines.unit_solver import TaylorModel, UnitError, variable_sizes
from surrogate.numerics.nlp.problem import Range
from surrogate.optimization.assembly.full_space import FullSpaceError, FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.trust_region.funnel import Point
from surrogate.optimization.trust_region.local_models import TrustRegionUnit

_MOST_LEGS = 6
_SHORT_OF_THE_END = 0.8  # of the way that a failed leg covered


@dataclass(frozen=True)
class VerifiedStep:
    """`point` is None if some unit, on its own branch, does not arrive at the `joint` optimum."""

    joint: FlowsheetSolution
    point: Point | None


class FullSpaceStep:
    """`solves` counts each joint solve as one of every unit."""

    def __init__(
        self, frame: GlassBoxNLP, units: Sequence[TrustRegionUnit], x_range: Range
    ) -> None:
        self._frame, self._units, self._x_range = frame, units, x_range
        self._monolith: FullSpaceNLP | None = None
        self.is_possible = FullSpaceNLP.is_possible(unit.member for unit in units)
        self.solves = 0

    def take(self, frame: GlassBoxNLP, point: Point, pull: float) -> VerifiedStep | None:
        """None if Ipopt finds no optimum from this point. `pull` is as in `FullSpaceNLP.solve`."""
        if not self.is_possible:
            return None
        solved = {unit.member: site.values for unit, site in zip(self._units, point.sites)}
        self._monolith = self._monolith or FullSpaceNLP(self._frame, solved, self._x_range)
        self.solves += len(solved)
        try:
            joint = self._monolith.solve(frame, point.x, solved, proximal_weight=pull)
        except FullSpaceError:
            return None
        try:
            sites = [
                _lead(unit, site, joint.signals[unit.member][: len(unit.layout.variables)].copy())
                for unit, site in zip(self._units, point.sites)
            ]
        except UnitError:
            return VerifiedStep(joint, None)
        return VerifiedStep(joint, Point(joint.x, sites))


def _lead(unit: TrustRegionUnit, site: TaylorModel, goal: Array) -> TaylorModel:
    """Where one set of coordinates fails, as at a fold, the next leg takes another."""
    explorer, layout = unit.explorer, unit.layout
    for column, v in enumerate(layout.disturbances, len(layout.inputs + layout.states)):
        if v.name in layout.inlets:
            goal[column] = np.clip(goal[column], v.lower, v.upper)
    for _ in range(_MOST_LEGS):
        way = goal[list(site.coordinates)] - site.position
        try:
            values = explorer.move(site, site.position + way)
        except UnitError as error:
            if not error.reached:
                raise
            partial = explorer.move(site, site.position + _SHORT_OF_THE_END * error.reached * way)
            site = explorer.expand(partial, site)
            continue
        if (np.abs(values[: len(goal)] - goal) > SAME_POINT * variable_sizes(layout, goal)).any():
            break
        return explorer.expand(values, site)
    raise UnitError("the optimum lies on another branch")
