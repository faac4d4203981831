"""A nonlinear program that calls functions which bring their own derivatives.

CasADi differentiates an expression scalar by scalar, which takes long for one of many thousand
terms. Such a part is better kept as one call with derivatives in closed form. The rest of the
program treats its results as variables, and the chain rule joins the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from surrogate.numerics.nlp.problem import Functions


@dataclass(frozen=True)
class Smooth:
    """y(u). `slopes` gives y, dy/du, and a vector of whatever else it found on the way.

    `curvature` takes u, that vector and weights w, and gives the Hessian of w' y.
    """

    values: ca.Function
    slopes: ca.Function
    curvature: ca.Function


@dataclass(frozen=True)
class Call:
    """`results` are new symbols. Each of the `arguments` is a variable or a parameter itself."""

    function: Smooth
    arguments: ca.SX
    results: ca.SX


def compose(x: ca.SX, f: ca.SX | float, g: ca.SX, *, p: ca.SX, calls: Sequence[Call]) -> Functions:
    """The functions of a program in whose f and g the results of the `calls` appear."""
    return _Composite(x, f, g, p, calls) if calls else Functions(x, f, g, p=p)


class _Composite(Functions):
    """The `outer` program has the variables z: first x, and then the results y."""

    def __init__(
        self, x: ca.SX, f: ca.SX | float, g: ca.SX, p: ca.SX, calls: Sequence[Call]
    ) -> None:
        outer = Functions(ca.vertcat(x, *(call.results for call in calls)), f, g, p=p)
        self._outer, self._smooth = outer, [call.function for call in calls]
        self._picks = [ca.evalf(ca.jacobian(call.arguments, ca.vertcat(x, p))) for call in calls]
        self._x, self._p = ca.MX.sym("x", x.numel()), ca.MX.sym("p", p.numel())
        self.has_objective = outer.has_objective

        given, count = [self._x, self._p], x.numel()
        z = self._evaluated()
        self.rows = ca.Function("g", given, [outer.rows(z, self._p)])
        # An objective that uses no result should not have to wait for them.
        is_plain = not any(ca.depends_on(ca.SX(f), call.results) for call in calls)
        without_calls = ca.vertcat(self._x, ca.DM.zeros(z.numel() - count))
        objective = outer.objective(without_calls if is_plain else z, self._p)
        self.objective = ca.Function("f", given, [objective])

        z, y_x, by_products = self._linearized(slice(0, count))
        z_x = ca.vertcat(ca.DM.eye(count), y_x)
        value, gradient = outer.gradient(without_calls if is_plain else z, self._p)
        gradient = gradient[:count, 0] if is_plain else ca.densify(z_x.T @ gradient)
        self.gradient = ca.Function("gradient", given, [value, gradient])
        rows, jacobian = outer.jacobian(z, self._p)
        jacobian = jacobian @ z_x
        self.jacobian = ca.Function("jacobian", given, [rows, jacobian])

        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multiplier", rows.numel())
        hessian = z_x.T @ ca.triu2symm(outer.hessian(z, self._p, weight, multipliers)) @ z_x
        inner = zip(self._arguments(), by_products, self._pulls(z, weight, multipliers))
        for smooth, pick, arguments in zip(self._smooth, self._picks, inner):
            hessian += pick[:, :count].T @ smooth.curvature(*arguments) @ pick[:, :count]
        given += [weight, multipliers]
        self.hessian = ca.Function("hessian", given, [ca.triu(hessian)])
        self._together = given, [gradient, rows, jacobian, ca.triu2symm(ca.triu(hessian))]

    @cached_property
    def derivatives(self) -> ca.Function:
        return ca.Function("derivatives", *self._together)

    @cached_property
    def sensitivity(self) -> ca.Function:
        multipliers, count = ca.MX.sym("multiplier", self.rows.numel_out(0)), self._x.numel()
        parameters = slice(count, count + self._p.numel())
        if any(pick[:, parameters].nnz() for pick in self._picks):
            z, y_p, _ = self._linearized(parameters)
            slopes = self._outer.sensitivity(z, self._p, multipliers)
            slopes += y_p.T @ ca.vertcat(*self._pulls(z, 1.0, multipliers))
        else:
            slopes = self._outer.sensitivity(self._evaluated(), self._p, multipliers)
        return ca.Function("sensitivity", [self._x, self._p, multipliers], [ca.densify(slopes)])

    def _arguments(self) -> list[ca.MX]:
        leaves = ca.vertcat(self._x, self._p)
        return [leaves[pick.T.sparsity().row(), 0] for pick in self._picks]

    def _evaluated(self) -> ca.MX:
        """z."""
        pairs = zip(self._smooth, self._arguments())
        return ca.vertcat(self._x, *(smooth.values(u) for smooth, u in pairs))

    def _linearized(self, leaves: slice) -> tuple[ca.MX, ca.MX, list[ca.MX]]:
        """z, the slopes of y in a part of the variables and parameters, and the by-products."""
        found = (smooth.slopes(u) for smooth, u in zip(self._smooth, self._arguments()))
        values, slopes, by_products = zip(*found)
        chained = [y_u @ pick[:, leaves] for y_u, pick in zip(slopes, self._picks)]
        return ca.vertcat(self._x, *values), ca.vertcat(*chained), list(by_products)

    def _pulls(self, z: ca.MX, weight: ca.MX | float, multipliers: ca.MX) -> list[ca.MX]:
        """The Lagrangian's slope in the results of each call."""
        gradient, jacobian = (
            f(z, self._p)[1] for f in (self._outer.gradient, self._outer.jacobian)
        )
        ends = [0, self._x.numel()]
        for smooth in self._smooth:
            ends.append(ends[-1] + smooth.values.numel_out(0))
        slopes = ca.densify(weight * gradient + jacobian.T @ multipliers)
        return list(ca.vertsplit(slopes, ends))[1:]
