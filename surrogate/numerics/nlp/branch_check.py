"""A test by continuation that two solutions of a program's equations lie on one branch.

An optimizer may jump to another branch of steady states and report success. So the first solution
is continued to the parameters and the free variables of the second, and must arrive there.
"""

from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.numerics.continuation.predictor_corrector import (
    cross_kink,
    follow_paths,
    path_tangents,
    resume_path,
)
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.linalg.factorization import (
    SingularError,
    choose_coordinates,
)
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance
from surrogate.numerics.scaling import (
    TERM_FRACTION,
    scales_at_optimum,
    zero_thresholds,
)

_SHORT_STEP = 0.1  # of each scale: such a step may pass a fold in the decisions
_DECISION_PREFERENCE = 1e3  # a state replaces a decision as a coordinate only at a fold
# Beside its small scale, a flow at zero moves fastest of all, and would pass for a good coordinate.
_ZERO_PREFERENCE = 1e-6
_FEW_STEPS = 12
_CHORD_RESIDUAL = 1e-4  # of a row's terms
_CHORD_FRACTIONS = (0.0, 0.25, 0.5)  # the midpoint alone may lie on a third branch


class BranchCheck:
    """The branches of the equations of `instance` around its solution x, whose scale is `scale`.

    Only the parameters `varying` change. The `decisions` serve as coordinates, unless they are poor
    ones at x. The functions must be plain expressions.
    """

    def __init__(
        self,
        functions: NLPFunctions,
        instance: NLPInstance,
        x: Array,
        scale: Array,
        *,
        varying: Array,
        decisions: Array,
    ) -> None:
        self._functions, self._parameters, self._x = functions, instance.parameters, x
        self._equations = np.flatnonzero(np.equal(*instance.g_range))
        self._targets = instance.g_range[0][self._equations]
        self._jacobian = functions.linearize(x, instance.parameters).jacobian[self._equations]
        self.scales = scales_at_optimum(x, *instance.x_range, scale)
        self._is_zero = np.abs(x) < zero_thresholds(scale)
        self._varying, self._decisions = varying, decisions

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the symbolic systems, which cannot be pickled and are made again on use."""
        return {k: v for k, v in vars(self).items() if not isinstance(v, _Chart)}

    @property
    def coordinates(self) -> Array:
        """The indices of the variables that determine all others, or else of the decisions."""
        return self._decisions if self._chart is None else self._chart.free

    def connects(self, first: Array, start: Array, second: Array, end: Array) -> Array:
        """Return whether each solution `second` at the values `end` is on the branch of `first`.

        A step that passes a fold in the decisions counts if it is short: the optimum then moves
        smoothly, as when a reactor's temperature is kept at a limit.
        """
        if self._chart is None or not len(first):
            return np.ones(len(first), dtype=bool)
        is_connected = self._chart.connects(first, start, second, end)
        steps = np.abs(second - first) / np.maximum(np.abs(first), self.scales)
        short = np.flatnonzero(~is_connected & (steps.max(axis=1) <= _SHORT_STEP))
        if short.size and self._regular_chart is not None:
            is_connected[short] = self._regular_chart.connects(
                first[short], start[short], second[short], end[short]
            )
        return is_connected

    def ends_before(self, values: Array) -> Array:
        """Return whether the branch through x ends before each row, at fixed coordinates."""
        if self._chart is None:
            return np.zeros(len(values), dtype=bool)
        return ~self._chart.reaches(self._x, self._parameters[self._varying], values)

    def towards(self, x: Array, values: Array, settings: Array) -> Array:
        """Return solutions on the branch of x, a few steps on the way to other `coordinates`."""
        if self._chart is not None:
            return self._chart.towards(x, values, settings)
        moved = x.copy()
        moved[:, self._decisions] = settings
        return moved

    @cached_property
    def _chart(self) -> "_Chart | None":
        return self._chart_with(_DECISION_PREFERENCE)

    @cached_property
    def _regular_chart(self) -> "_Chart | None":
        return self._chart_with(1 / _DECISION_PREFERENCE)

    def _chart_with(self, preference: float) -> "_Chart | None":
        """Return the equations in coordinates that favour the decisions by this factor.

        There is none if the equations are singular, and so have no isolated branches.
        """
        size, equations, varying = len(self._x), self._equations.tolist(), self._varying.tolist()
        if not 0 < len(equations) <= size:
            return None
        weights = np.where(self._is_zero, _ZERO_PREFERENCE, 1.0)
        weights[self._decisions] = preference
        x, given = ca.SX.sym("x", size), ca.SX.sym("p", len(varying))
        p = ca.SX(ca.DM(self._parameters))
        p[varying, 0] = given
        g, g_x = self._functions.jacobian(x, p)
        values = self._parameters[varying]
        try:
            free = choose_coordinates(self._jacobian, self.scales, weights)
            dependent = np.setdiff1d(np.arange(size), free).tolist()
            system = ParametricSystem(
                symbols=(x[dependent, 0], ca.vertcat(x[free.tolist(), 0], given)),
                residual=g[equations, 0] - self._targets,
                jacobian=g_x[equations, dependent],
                reference=(self._x[dependent], np.r_[self._x[free], values]),
                parameter_scales=TERM_FRACTION * np.r_[self.scales[free], np.abs(values)],
                primal=len(dependent),
            )
        except SingularError:
            return None
        return _Chart(system, free, np.array(dependent))


class _Chart:
    """The `dependent` variables as a function of the `free` ones and the parameters."""

    def __init__(self, system: ParametricSystem, free: Array, dependent: Array) -> None:
        self._system, self.free, self._dependent = system, free, dependent

    def connects(self, first: Array, start: Array, second: Array, end: Array) -> Array:
        system, z, target = self._system, first[:, self._dependent], second[:, self._dependent]
        start, end = np.c_[first[:, self.free], start], np.c_[second[:, self.free], end]
        tangents = path_tangents(system, z, start, end - start)
        # With this second-order term the predictor hits the target, so one step usually decides.
        paths = follow_paths(
            system, z, start, end, tangent=tangents, second_order=target - z - tangents
        )
        is_connected = self._is_same_state(paths.z, target, end)
        for k in np.flatnonzero(~is_connected & ~paths.arrived).tolist():
            last, _ = resume_path(
                system,
                paths.z[k],
                start[k],
                end[k],
                fraction=float(paths.fraction[k]),
                fallback=partial(cross_kink, system),
            )
            is_connected[k] = self._is_same_state(last[None], target[[k]], end[[k]])[0]
        return is_connected

    def towards(self, x: Array, values: Array, settings: Array) -> Array:
        moved, free = x.copy(), x[:, self.free]
        ends = np.c_[free, values], np.c_[settings, values]
        paths = follow_paths(self._system, x[:, self._dependent], *ends, max_steps=_FEW_STEPS)
        moved[:, self._dependent] = paths.z
        moved[:, self.free] = free + paths.fraction[:, None] * (settings - free)
        return moved

    def reaches(self, x: Array, start: Array, end: Array) -> Array:
        many = np.tile(x, (len(end), 1))
        ends = (np.c_[many[:, self.free], np.broadcast_to(v, end.shape)] for v in (start, end))
        return follow_paths(self._system, many[:, self._dependent], *ends).arrived

    def _is_same_state(self, z: Array, target: Array, p: Array) -> Array:
        """Return whether z is the target, or the whole chord between them solves the equations.

        The latter covers a state that is not isolated, such as the composition of an empty stream.
        """
        system = self._system
        is_same = system.step_length(z - target, target) <= SAME_POINT
        if (apart := np.flatnonzero(~is_same)).size:
            chord = [z[apart] + t * (target - z)[apart] for t in _CHORD_FRACTIONS]
            residuals = [system.relative_residual(system.residuals(y, p[apart]), y) for y in chord]
            is_same[apart] = np.max(residuals, axis=0) <= _CHORD_RESIDUAL
        return np.asarray(is_same)
