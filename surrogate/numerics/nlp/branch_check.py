"""A test by continuation that two solutions of a program's equations lie on one branch.

An optimizer may jump to another branch of steady states and report success. So the first solution
is continued to the parameters and the free variables of the second, and must arrive there.
A step needs no continuation if its whole chord nearly solves the equations. That also lets an
optimum pass smoothly through a fold in the decisions, or change the composition of an empty stream.
"""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.numerics.continuation.predictor_corrector import (
    Paths,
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

_DECISION_PREFERENCE = 1e3  # a state replaces a decision as a coordinate only at a fold
# Beside its small scale, a flow at zero moves fastest of all, and would pass for a good coordinate.
_ZERO_PREFERENCE = 1e-6
_FEW_STEPS = 12
_CHORD_RESIDUAL = 1e-4  # of a row's terms
_CHORD_FRACTIONS = (0.25, 0.5)  # the midpoint alone may lie on a third branch


class BranchCheck:
    """The branches of the equations of `instance` around its solution x, whose scale is `scale`.

    Only the parameters `varying` change. The `decisions` serve as coordinates, unless another
    variable moves `preference` times as fast at x. The functions must be plain expressions.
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
        preference: float = _DECISION_PREFERENCE,
    ) -> None:
        self._functions, self._parameters, self._x = functions, instance.parameters, x
        self._equations = np.flatnonzero(np.equal(*instance.g_range))
        self._targets = instance.g_range[0][self._equations]
        self._jacobian = functions.linearize(x, instance.parameters).jacobian[self._equations]
        self.scales = scales_at_optimum(x, *instance.x_range, scale)
        self._is_zero = np.abs(x) < zero_thresholds(scale)
        self._varying, self._decisions, self._preference = varying, decisions, preference

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the symbolic systems, which cannot be pickled and are made again on use."""
        return {k: v for k, v in vars(self).items() if not isinstance(v, _Chart)}

    @property
    def coordinates(self) -> Array:
        """The indices of the variables that determine all others, or else of the decisions."""
        return self._decisions if self._chart is None else self._chart.free

    def connects(self, first: Array, start: Array, second: Array, end: Array) -> Array:
        """Return whether each solution `second` at the values `end` is on the branch of `first`."""
        if self._chart is None or not len(first):
            return np.ones(len(first), dtype=bool)
        return self._chart.connects(first, start, second, end)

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
        """The equations in coordinates, or None if they are singular and so have no branches."""
        size, equations, varying = len(self._x), self._equations.tolist(), self._varying.tolist()
        if not 0 < len(equations) <= size:
            return None
        weights = np.where(self._is_zero, _ZERO_PREFERENCE, 1.0)
        weights[self._decisions] = self._preference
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
                # Ipopt leaves a trace where a flow is zero, and that is no scale.
                min_scales=(self._is_zero * self.scales)[dependent],
            )
        except SingularError:
            return None
        return _Chart(system, free, np.array(dependent))


class _Chart:
    """The `dependent` variables as a function of the `free` ones and the parameters."""

    def __init__(self, system: ParametricSystem, free: Array, dependent: Array) -> None:
        self._system, self.free, self._dependent = system, free, dependent

    def connects(self, first: Array, start: Array, second: Array, end: Array) -> Array:
        z, target = first[:, self._dependent], second[:, self._dependent]
        start, end = np.c_[first[:, self.free], start], np.c_[second[:, self.free], end]
        is_connected = self._is_chord_solved(z, start, target, end)
        if (far := np.flatnonzero(~is_connected)).size:
            is_connected[far] = self._arrives(z[far], start[far], target[far], end[far])
        return is_connected

    def _arrives(self, z: Array, start: Array, target: Array, end: Array) -> Array:
        tangents = path_tangents(self._system, z, start, end - start)
        # With this second-order term the predictor hits the target, so one step usually decides.
        paths = follow_paths(
            self._system, z, start, end, tangent=tangents, second_order=target - z - tangents
        )
        self._cross_kinks(paths, start, end)
        reached = end - (1 - paths.fraction[:, None]) * (end - start)
        return self._is_chord_solved(paths.z, reached, target, end)

    def _cross_kinks(self, paths: Paths, start: Array, end: Array) -> None:
        fallback = partial(cross_kink, self._system)
        for k in np.flatnonzero(~paths.arrived).tolist():
            paths.z[k], paths.fraction[k] = resume_path(
                self._system,
                paths.z[k],
                start[k],
                end[k],
                fraction=paths.fraction[k],
                fallback=fallback,
            )

    def towards(self, x: Array, values: Array, settings: Array) -> Array:
        moved, free = x.copy(), x[:, self.free]
        ends = np.c_[free, values], np.c_[settings, values]
        paths = follow_paths(self._system, x[:, self._dependent], *ends, max_steps=_FEW_STEPS)
        moved[:, self._dependent] = paths.z
        moved[:, self.free] = free + paths.fraction[:, None] * (settings - free)
        return moved

    def reaches(self, x: Array, start: Array, end: Array) -> Array:
        many = np.tile(x, (len(end), 1))
        start, end = (
            np.c_[many[:, self.free], np.broadcast_to(v, end.shape)] for v in (start, end)
        )
        paths = follow_paths(self._system, many[:, self._dependent], start, end)
        self._cross_kinks(paths, start, end)
        return paths.arrived

    def _is_chord_solved(self, z: Array, start: Array, target: Array, end: Array) -> Array:
        system, is_solved = self._system, np.ones(len(z), dtype=bool)
        for t in _CHORD_FRACTIONS:
            between = z + t * (target - z)
            residuals = system.residuals(between, start + t * (end - start))
            is_solved &= system.relative_residual(residuals, between) <= _CHORD_RESIDUAL
        return is_solved
