"""Path following of a flowsheet's rigorous optimum in the full space, from solve to solve."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.nlp.branch_check import BranchCheck
from surrogate.numerics.nlp.optimum_family import ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, ParametricSQP
from surrogate.optimization.assembly.full_space import FullSpaceError, FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.results.postprocessing import free_variables
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP


class FullSpaceTracker:
    """The last optimum of a flowsheet whose units all have equations, from which the next follows.

    Its multipliers are only computed when another optimum is asked for.
    """

    def __init__(self) -> None:
        self._last: FlowsheetSolution | None = None
        self._point: KKTPoints | None = None
        self._problem: ParametricProblem | None = None
        self._sqp: ParametricSQP | None = None

    @classmethod
    def of(cls, glass_box: GlassBoxNLP) -> "FullSpaceTracker":
        """Return the tracker of this glass box, which starts anew when a bound changes."""
        return glass_box.cached(cls, glass_box.bounds_key, cls)

    def remember(self, optimum: FlowsheetSolution) -> None:
        """Take an optimum that was found otherwise as the last one."""
        if optimum is not self._last:
            self._last, self._point, self._problem = optimum, optimum.point, None

    @property
    def nlp(self) -> FullSpaceNLP:
        """The full-space program."""
        assert self._last is not None
        glass_box = self._last.glass_box
        if glass_box.units:
            x_range = glass_box.unsampled_range(glass_box.units)
            return FullSpaceNLP.of(glass_box, self._last.signals, x_range)
        # Without units this is the program of `solve`, whose derivatives are at hand.
        functions = SurrogateNLP.of(glass_box, {}).functions
        return FullSpaceNLP.of(glass_box, {}, glass_box.program.x_range, functions)

    def point(self) -> KKTPoints | None:
        """Return the last optimum with its multipliers, or None if Ipopt does not confirm it."""
        if self._point is None and (last := self._last) is not None:
            try:
                self._point = self.nlp.kkt_point(last.glass_box, last.x, last.signals)
            except FullSpaceError:
                self._last = None
        return self._point

    def problem(self, varying: Array) -> ParametricProblem:
        """Return the program around the last `point`, in which the parameters `varying` change."""
        assert self._last is not None and self._point is not None
        nlp, glass_box = self.nlp, self._last.glass_box
        own = [v for v in free_variables(glass_box, []).values() if glass_box.is_variable(v)]
        decisions = np.r_[glass_box.indices(own), np.array(nlp.inputs, dtype=int)]
        around = nlp.functions, nlp.instance(glass_box), self._point.x[0], nlp.program.scale
        branches = BranchCheck(*around, varying=varying, decisions=decisions)
        return ParametricProblem(nlp.functions, around[1], nlp.program.scale, varying, branches)

    def unchanged(self, glass_box: GlassBoxNLP) -> FlowsheetSolution | None:
        """Return the last optimum if the variables and the parameters are still those of it."""
        last, parameters = self._last, glass_box.program.parameters
        if last is None or not np.array_equal(last.glass_box.program.parameters, parameters):
            return None
        if FullSpaceNLP.can_change_unseen(glass_box.units):
            return None
        return last if _is_still_at(glass_box, last) else None

    def follow(self, glass_box: GlassBoxNLP) -> FlowsheetSolution | None:
        """Return the optimum for the present parameters, or None if the path does not reach it.

        The result is also None if the variables have left the last optimum, since the user then
        chose a start.
        """
        if last := self.unchanged(glass_box):
            return last
        last = self._last
        if last is None or not _is_still_at(glass_box, last) or (point := self.point()) is None:
            return None
        before, now = last.glass_box.program.parameters, glass_box.program.parameters
        known = np.zeros(0, dtype=int) if self._problem is None else self._problem.varying
        varying = np.union1d(known, np.flatnonzero(before != now))
        if self._problem is None or len(varying) > len(known):
            self._problem = self.problem(varying)
            self._sqp = self._problem.sqp_at(point.x[0], before[varying])
        if self._sqp is None:
            return None
        point = self._problem.follow(self._sqp, point, before[None, varying], now[None, varying])
        if not point.ok[0]:
            return None
        self._point = point
        self._last = replace(self.nlp.solution_at(glass_box, point), caveat=last.caveat)
        return self._last


def _is_still_at(glass_box: GlassBoxNLP, optimum: FlowsheetSolution) -> bool:
    return np.array_equal(glass_box.current_values(), optimum.x) and all(
        unit.last_signals is signals for unit, signals in optimum.signals.items()
    )
