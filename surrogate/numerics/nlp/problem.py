"""A nonlinear program's functions and their exact derivatives, in the model's own units."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.numerics.evaluation import evaluate, evaluate_sparse

Range = tuple[Array, Array]  # lower and upper bounds


@dataclass(frozen=True)
class NLPInstance:
    """The bounds and parameter values that make a program one particular problem."""

    x_range: Range
    g_range: Range
    parameters: Array


@dataclass(frozen=True)
class Iterate:
    """A point with its multipliers, which are positive where an upper bound is active."""

    x: Array
    multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True)
class Linearization:
    """The objective f and the rows g at a point, with their first derivatives."""

    f: float
    gradient: Array
    g: Array
    jacobian: sparse.csc_array


class NLPFunctions:
    """The objective f(x, p) and the rows g(x, p). Give `jacobian`, dg/dx, if it is at hand."""

    def __init__(
        self,
        x: ca.SX,
        f: ca.SX | float,
        g: ca.SX,
        *,
        p: ca.SX | None = None,
        jacobian: ca.SX | None = None,
    ) -> None:
        p = ca.SX(0, 1) if p is None else p
        f, g = ca.densify(ca.SX(f)), ca.densify(ca.vertcat(ca.SX(0, 1), g))
        jacobian = ca.jacobian(g, x) if jacobian is None else jacobian
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multiplier", g.numel())
        hessian = ca.hessian(weight * f + ca.dot(multipliers, g), x)[0]
        self._symbols = x, p, multipliers, f + ca.dot(multipliers, g)
        self.has_objective = bool(ca.depends_on(f, x))
        self.objective = ca.Function("f", [x, p], [f])
        self.rows = ca.Function("g", [x, p], [g])
        self.gradient = ca.Function("gradient", [x, p], [f, ca.densify(ca.gradient(f, x))])
        self.jacobian = ca.Function("jacobian", [x, p], [g, jacobian])
        self.hessian = ca.Function("hessian", [x, p, weight, multipliers], [ca.triu(hessian)])

    def __getstate__(self) -> dict[str, object]:
        """Keep the functions alone, since symbols cannot be pickled."""
        kept = {name: f for name, f in vars(self).items() if isinstance(f, ca.Function | bool)}
        return kept | {"parameter_gradient": self.parameter_gradient}

    @cached_property
    def derivatives(self) -> ca.Function:
        """The function of `hessian`'s arguments that gives gradient, g, Jacobian and Hessian."""
        x, p, *weights = given = self.hessian.mx_in()
        results = [self.gradient(x, p)[1], *self.jacobian(x, p)]
        return ca.Function(
            "derivatives", given, [*results, ca.triu2symm(self.hessian(x, p, *weights))]
        )

    @cached_property
    def parameter_gradient(self) -> ca.Function:
        """The Lagrangian's gradient in p, as a function of x, p and the multipliers.

        At an optimum this is the gradient of the optimal objective.
        """
        x, p, multipliers, lagrangian = self._symbols
        L_p = ca.densify(ca.jacobian(lagrangian, p).T)
        return ca.Function("sensitivity", [x, p, multipliers], [L_p])

    def linearize(self, x: Array, p: Array) -> Linearization:
        """Return the values and first derivatives at one point."""
        f, gradient = evaluate(self.gradient, x[None], p[None])
        g, jacobian = evaluate_sparse(self.jacobian, x, p)
        return Linearization(float(f[0, 0]), gradient[0], g.data, jacobian)

    def lagrangian_hessian(self, x: Array, p: Array, multipliers: Array) -> sparse.csc_array:
        """Return the Hessian of the Lagrangian f + multipliers' g."""
        (upper,) = evaluate_sparse(self.hessian, x, p, np.ones(1), multipliers)
        return sparse.csc_array(upper + sparse.triu(upper, k=1).T)


def bound_violations(values: Array, bounds: Range) -> Array:
    """Return by how much each value lies outside its range."""
    return np.abs(values - np.clip(values, *bounds))
