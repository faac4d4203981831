"""The feasibility problem of a nonlinear program: the least relaxation that gives it a solution.

It minimizes t >= 0, where each inequality may be violated by t times its scale. A minimum above
zero shows that the program is locally infeasible, and its multipliers name the constraints that
conflict (Chinneck, Feasibility and Infeasibility in Optimization). With one variable more than the
program, it can be followed over many parameter values in the same way.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.numerics.nlp.optimum_family import ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance
from surrogate.numerics.scaling import row_scales, scales_at_optimum

# Of a bound's own value, for t = 1. Bounds guard the equations' domain, so they give way less than
# rows do, and one at zero not at all.
_BOUND_RELAXATION = 0.1
_PROXIMAL_WEIGHT = 1e-4  # picks the nearest of equally good points


class FeasibilityProblem:
    """The feasibility `problem` of a program, scaled at its solution x for these `values`.

    The equations stay exact, except for the rows `specifications`.
    """

    def __init__(
        self, original: ParametricProblem, x: Array, values: Array, specifications: Array
    ) -> None:
        instance, size = original.instance_at(values), len(x)
        scales = scales_at_optimum(x, *instance.x_range, original.scale)
        jacobian = original.functions.linearize(x, instance.parameters).jacobian
        # From here on the variables and the rows are numbered together.
        self._scales = np.r_[scales, row_scales(jacobian, scales)]
        lower, upper = (np.concatenate(ends) for ends in zip(instance.x_range, instance.g_range))
        is_bound = np.arange(len(lower)) < size
        is_exact = (lower == upper) & ~is_bound
        is_exact[size + specifications] = False
        below, above = (
            np.flatnonzero(np.isfinite(end) & ~is_exact & ~(is_bound & (end == 0)))
            for end in (lower, upper)
        )
        exact = np.flatnonzero(is_exact)
        self._indices = np.r_[exact, below, above]
        self._sides = np.repeat([0, -1, 1], [len(exact), len(below), len(above)])
        ends = np.where(self._sides > 0, upper[self._indices], lower[self._indices])
        widths = np.where(
            is_bound[self._indices], _BOUND_RELAXATION * np.abs(ends), self._scales[self._indices]
        )
        g_range = np.where(self._sides > 0, -np.inf, ends), np.where(self._sides < 0, np.inf, ends)
        lower[below], upper[above] = -np.inf, np.inf
        x_range = np.r_[lower[:size], 0.0], np.r_[upper[:size], np.inf]
        self.problem = ParametricProblem(
            _Relaxed(original.functions, self._indices, self._sides * widths, x, scales),
            NLPInstance(x_range, g_range, original.instance.parameters),
            np.r_[original.scale, 1.0],
            original.varying,
        )

    def from_solutions(self, optima: KKTPoints) -> KKTPoints:
        """Return feasible points of the program as starts for this problem."""
        count, size = optima.x.shape
        starts = KKTPoints.unsolved(count, size + 1, len(self._indices))
        starts.ok[:], starts.x[:, :size] = optima.ok, optima.x
        starts.sides[:, size] = -1
        return starts

    @staticmethod
    def is_infeasible(optima: KKTPoints) -> Array:
        """Return whether each optimum of this problem shows that the program has no solution."""
        return np.asarray(optima.ok & (optima.x[:, -1] > ACTIVE_MARGIN))

    def conflicts(self, optima: KKTPoints) -> Array:
        """Return the scaled multipliers of the program's bounds and rows, positive if upper."""
        size = optima.x.shape[1] - 1
        multipliers = np.zeros((len(optima.x), len(self._scales)))
        multipliers[:, :size] = optima.multipliers[:, :size]
        relaxed = np.flatnonzero(self._sides)
        of_rows = optima.multipliers[:, size + 1 + relaxed]
        np.add.at(multipliers.T, self._indices[relaxed], of_rows.T)
        return multipliers * self._scales


class _Relaxed(NLPFunctions):
    """The functions of y = (x, t), whose rows are [x, g][indices] - t * `widths`."""

    def __init__(
        self, functions: NLPFunctions, indices: Array, widths: Array, centre: Array, scales: Array
    ) -> None:
        size, count = len(centre), functions.rows.numel_out(0)
        y, p = ca.MX.sym("y", size + 1), ca.MX.sym("p", functions.rows.numel_in(1))
        x, t = y[:size], y[size]
        selection = sparse.eye_array(size + count, format="csr")[indices]
        of_x, of_g = (
            ca.DM(sparse.csc_matrix(part)) for part in (selection[:, :size], selection[:, size:])
        )
        of_t = ca.sparsify(ca.DM(-widths))
        weights = _PROXIMAL_WEIGHT / size / scales**2
        f = t + ca.dot(ca.DM(weights), (x - centre) ** 2)

        def rows_from(g: ca.MX) -> ca.MX:
            return ca.densify(of_x @ x + of_g @ g + of_t * t)

        self.has_objective = True
        self.objective = ca.Function("f", [y, p], [f])
        self.rows = ca.Function("g", [y, p], [rows_from(functions.rows(x, p))])
        self.gradient = ca.Function("gradient", [y, p], [f, ca.densify(ca.gradient(f, y))])
        g, g_x = functions.jacobian(x, p)
        jacobian = ca.horzcat(of_x + of_g @ g_x, of_t)
        self.jacobian = ca.Function("jacobian", [y, p], [rows_from(g), jacobian])
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multiplier", len(indices))
        hessian = functions.hessian(x, p, 0.0, of_g.T @ multipliers)
        hessian = ca.diagcat(hessian + weight * ca.diag(2 * weights), ca.MX(1, 1))
        self.hessian = ca.Function("hessian", [y, p, weight, multipliers], [hessian])
