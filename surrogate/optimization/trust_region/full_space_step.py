"""A full-space NLP step, verified by continuation of each unit on its own.

Near an optimum this is much quicker than the funnel. But Ipopt may also land on another branch of a
unit's steady states and report success. So each unit is then continued from its previous state to
the new inputs, and must arrive at the same state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.engines.unit_solver import TaylorModel, UnitError, variable_scales_at
from surrogate.numerics.nlp.problem import Range
from surrogate.optimization.assembly.full_space import FullSpaceError, FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.trust_region.funnel import FunnelIterate
from surrogate.optimization.trust_region.local_models import UnitTrustRegion

_MAX_SEGMENTS = 6  # of a continuation, each in coordinates of its own
_BACK_OFF_FRACTION = 0.8  # of the distance that a failed segment covered


@dataclass(frozen=True)
class VerifiedStep:
    """A `full_space` optimum. `iterate` is None if it is off some unit's current branch."""

    full_space: FlowsheetSolution
    iterate: FunnelIterate | None


class FullSpaceStep:
    """The full-space step. `solves` counts each NLP as one solve of every unit."""

    def __init__(
        self, glass_box: GlassBoxNLP, regions: Sequence[UnitTrustRegion], x_range: Range
    ) -> None:
        self._glass_box, self._regions, self._x_range = glass_box, regions, x_range
        self.is_possible = FullSpaceNLP.is_possible(region.unit for region in regions)
        self.solves = 0

    def take(
        self,
        glass_box: GlassBoxNLP,
        iterate: FunnelIterate,
        proximal_weight: float,
        *,
        is_warm: bool,
    ) -> VerifiedStep | None:
        """Return the step from an iterate, or None if Ipopt finds no optimum from there."""
        if not self.is_possible:
            return None
        solved = {
            region.unit: taylor.values
            for region, taylor in zip(self._regions, iterate.taylor_models)
        }
        nlp = FullSpaceNLP.of(self._glass_box, solved, self._x_range)
        self.solves += len(solved)
        try:
            full_space = nlp.solve(
                glass_box, iterate.x, solved, proximal_weight=proximal_weight, is_warm=is_warm
            )
        except FullSpaceError:
            return None
        try:
            taylor_models = [
                _continue_to(
                    region,
                    taylor,
                    full_space.signals[region.unit][: len(region.layout.variables)].copy(),
                )
                for region, taylor in zip(self._regions, iterate.taylor_models)
            ]
        except UnitError:
            return VerifiedStep(full_space, None)
        return VerifiedStep(full_space, FunnelIterate(full_space.x, taylor_models))


def _continue_to(region: UnitTrustRegion, taylor: TaylorModel, target: Array) -> TaylorModel:
    """Continue a unit to the `target` state, changing coordinates where they fail, as at a fold."""
    solver, layout = region.solver, region.layout
    for column, v in enumerate(layout.disturbances, len(layout.inputs + layout.states)):
        if v.name in layout.inlets:
            target[column] = np.clip(target[column], v.lower, v.upper)
    for _ in range(_MAX_SEGMENTS):
        direction = target[list(taylor.coordinates)] - taylor.position
        try:
            values = solver.solve_at(taylor, taylor.position + direction)
        except UnitError as error:
            if not error.fraction:
                raise
            partial = solver.solve_at(
                taylor, taylor.position + _BACK_OFF_FRACTION * error.fraction * direction
            )
            taylor = solver.taylor_model(partial, taylor)
            continue
        if (
            np.abs(values[: len(target)] - target) > SAME_POINT * variable_scales_at(layout, target)
        ).any():
            break
        return solver.taylor_model(values, taylor)
    raise UnitError("the optimum lies on another branch")
