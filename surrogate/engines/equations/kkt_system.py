"""The KKT conditions of a submodel on one active set, as a square system.

With the active constraints taken as equations, the Karush-Kuhn-Tucker conditions are a square
system: the Lagrangian is stationary in z, and the equations are met (Nocedal and Wright, Numerical
Optimization, chapter 12). A suffix marks a derivative, so E_z is dE/dz.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import ActiveSet
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.linalg.factorization import NullSpaceProjection, SingularError
from surrogate.numerics.scaling import row_scales


class Lagrangian:
    """The Lagrangian L = J + multipliers' E, where E stacks g and the active constraints."""

    def __init__(self, equations: Equations, active: ActiveSet) -> None:
        self.equations = equations
        self.active = active
        layout, z = equations.layout, equations.z
        chosen = list(active)
        signs = ca.DM(layout.limit_signs[chosen])
        bounds = ca.DM(layout.limit_bounds[chosen])
        margins = signs * (equations.select_signals(list(layout.limit_columns[chosen])) - bounds)
        self.E = ca.vertcat(equations.g, margins)
        self.E_z = ca.vertcat(equations.g_z, ca.jacobian(margins, z))
        self.multipliers = ca.SX.sym("multiplier", self.E.numel())

    @cached_property
    def _hessian_and_gradient(self) -> tuple[ca.SX, ca.SX]:
        """L_zz and L_z."""
        equations = self.equations
        return tuple(ca.hessian(equations.cost + ca.dot(self.multipliers, self.E), equations.z))

    def derivatives(self, z: Array, d: Array, multipliers: Array) -> list[sparse.csc_array]:
        """Return E_z, E_d, L_zz and L_zd at one point."""
        return evaluate_sparse(self._derivatives, z, d, multipliers)

    @cached_property
    def _derivatives(self) -> ca.Function:
        z, d = self.equations.z, self.equations.d
        L_zz, L_z = self._hessian_and_gradient
        results = [self.E_z, ca.jacobian(self.E, d), L_zz, ca.jacobian(L_z, d)]
        return ca.Function("derivatives", [z, d, self.multipliers], results)

    @cached_property
    def _first_derivatives(self) -> ca.Function:
        z, d = self.equations.z, self.equations.d
        return ca.Function(
            "first_derivatives", [z, d], [self.E_z, ca.gradient(self.equations.cost, z)]
        )

    def multipliers_at(self, z: Array, d: Array, scale: Array) -> Array:
        """Return the least-squares multipliers for each row, or NaN where E_z lacks full rank."""
        multipliers = np.full((len(z), self.E.numel()), np.nan)
        for k in range(len(z)):
            E_z, gradient = evaluate_sparse(self._first_derivatives, z[k], d[k])
            rows = row_scales(E_z, scale)
            try:
                project = NullSpaceProjection(sparse.diags_array(1 / rows) @ (E_z * scale))
                multipliers[k] = project(-gradient.toarray().ravel() * scale)[1] / rows
            except SingularError:
                continue
        return multipliers

    def system(self, point: Array, d: Array, cost_gradients: Array) -> ParametricSystem:
        """Return the conditions as a square system in (z, multipliers), with the parameters d.

        Each perturbation adds one of the `cost_gradients` along one input. The inputs' response to
        them is the inverse of the reduced Hessian, which tells a minimum from a saddle.
        """
        equations, (L_zz, L_z) = self.equations, self._hessian_and_gradient
        zeros = ca.SX(self.E.numel(), self.E.numel())
        return ParametricSystem(
            symbols=(ca.vertcat(equations.z, self.multipliers), equations.d),
            residual=ca.vertcat(L_z, self.E),
            jacobian=ca.blockcat([[L_zz, self.E_z.T], [self.E_z, zeros]]),
            reference=(point, d),
            parameter_scales=equations.layout.Wd,
            primal=equations.size,
            perturbations=cost_gradients[:, None] * np.eye(len(cost_gradients), len(point)),
        )
