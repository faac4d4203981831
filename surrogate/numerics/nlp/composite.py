"""The chain rule for a nonlinear program that calls functions with derivatives of their own.

CasADi differentiates an expression scalar by scalar, which takes long for one of many thousand
terms. Such a part is better kept as one call with derivatives in closed form. The rest of the
program treats its results as variables, and the chain rule joins the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from surrogate._caching import cached_property
from surrogate.numerics.nlp.problem import NLPFunctions


@dataclass(frozen=True)
class DifferentiableFunction:
    """A function y(u) with its own first and second derivatives.

    `jacobian` gives y, dy/du, and a vector of intermediate results. `hessian` takes u, that vector
    and weights w, and gives the Hessian of w' y.
    """

    values: ca.Function
    jacobian: ca.Function
    hessian: ca.Function


@dataclass(frozen=True)
class CompositeCall:
    """One call of a function inside a program.

    `results` are new symbols; each argument is a variable or parameter.
    """

    function: DifferentiableFunction
    arguments: ca.SX
    results: ca.SX


def compose(
    x: ca.SX, f: ca.SX | float, g: ca.SX, *, p: ca.SX, calls: Sequence[CompositeCall]
) -> NLPFunctions:
    """Return the functions of a program in whose f and g the results of the `calls` appear."""
    return _Composite(x, f, g, p, calls) if calls else NLPFunctions(x, f, g, p=p)


class _Composite(NLPFunctions):
    """A program in x, from an outer one in z, which is x followed by the calls' results y."""

    def __init__(
        self, x: ca.SX, f: ca.SX | float, g: ca.SX, p: ca.SX, calls: Sequence[CompositeCall]
    ) -> None:
        outer = NLPFunctions(ca.vertcat(x, *(call.results for call in calls)), f, g, p=p)
        self._outer, self._smooth = outer, [call.function for call in calls]
        self._selectors = [
            ca.evalf(ca.jacobian(call.arguments, ca.vertcat(x, p))) for call in calls
        ]
        self._x, self._p = ca.MX.sym("x", x.numel()), ca.MX.sym("p", p.numel())
        self.has_objective = outer.has_objective

        given, count = [self._x, self._p], x.numel()
        z = self._outer_variables()
        self.rows = ca.Function("g", given, [outer.rows(z, self._p)])
        # An objective that uses no result should not have to wait for them.
        is_plain = not any(ca.depends_on(ca.SX(f), call.results) for call in calls)
        without_calls = ca.vertcat(self._x, ca.DM.zeros(z.numel() - count))
        objective = outer.objective(without_calls if is_plain else z, self._p)
        self.objective = ca.Function("f", given, [objective])

        z, y_x, intermediates = self._linearize_calls(slice(0, count))
        z_x = ca.vertcat(ca.DM.eye(count), y_x)
        value, gradient = outer.gradient(without_calls if is_plain else z, self._p)
        gradient = gradient[:count, 0] if is_plain else ca.densify(z_x.T @ gradient)
        self.gradient = ca.Function("gradient", given, [value, gradient])
        rows, jacobian = outer.jacobian(z, self._p)
        jacobian = jacobian @ z_x
        self.jacobian = ca.Function("jacobian", given, [rows, jacobian])

        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multiplier", rows.numel())
        hessian = z_x.T @ ca.triu2symm(outer.hessian(z, self._p, weight, multipliers)) @ z_x
        inner = zip(self._arguments(), intermediates, self._adjoints(z, weight, multipliers))
        for smooth, selector, arguments in zip(self._smooth, self._selectors, inner):
            hessian += selector[:, :count].T @ smooth.hessian(*arguments) @ selector[:, :count]
        given += [weight, multipliers]
        self.hessian = ca.Function("hessian", given, [ca.triu(hessian)])
        self._together = given, [gradient, rows, jacobian, ca.triu2symm(ca.triu(hessian))]

    @cached_property
    def derivatives(self) -> ca.Function:
        return ca.Function("derivatives", *self._together)

    @cached_property
    def parameter_gradient(self) -> ca.Function:
        multipliers, count = ca.MX.sym("multiplier", self.rows.numel_out(0)), self._x.numel()
        parameters = slice(count, count + self._p.numel())
        if any(selector[:, parameters].nnz() for selector in self._selectors):
            z, y_p, _ = self._linearize_calls(parameters)
            L_p = self._outer.parameter_gradient(z, self._p, multipliers)
            L_p += y_p.T @ ca.vertcat(*self._adjoints(z, 1.0, multipliers))
        else:
            L_p = self._outer.parameter_gradient(self._outer_variables(), self._p, multipliers)
        return ca.Function("sensitivity", [self._x, self._p, multipliers], [ca.densify(L_p)])

    def _arguments(self) -> list[ca.MX]:
        leaves = ca.vertcat(self._x, self._p)
        return [leaves[selector.T.sparsity().row(), 0] for selector in self._selectors]

    def _outer_variables(self) -> ca.MX:
        """Return z as a function of x and p."""
        pairs = zip(self._smooth, self._arguments())
        return ca.vertcat(self._x, *(smooth.values(u) for smooth, u in pairs))

    def _linearize_calls(self, leaves: slice) -> tuple[ca.MX, ca.MX, list[ca.MX]]:
        """Return z, the Jacobian of y in a slice of (x, p), and the intermediate results."""
        outputs = (smooth.jacobian(u) for smooth, u in zip(self._smooth, self._arguments()))
        values, jacobians, intermediates = zip(*outputs)
        chained = [y_u @ selector[:, leaves] for y_u, selector in zip(jacobians, self._selectors)]
        return ca.vertcat(self._x, *values), ca.vertcat(*chained), list(intermediates)

    def _adjoints(self, z: ca.MX, weight: ca.MX | float, multipliers: ca.MX) -> list[ca.MX]:
        """Return the Lagrangian's gradient in the results of each call."""
        gradient, jacobian = (
            f(z, self._p)[1] for f in (self._outer.gradient, self._outer.jacobian)
        )
        ends = [0, self._x.numel()]
        for smooth in self._smooth:
            ends.append(ends[-1] + smooth.values.numel_out(0))
        L_z = ca.densify(weight * gradient + jacobian.T @ multipliers)
        return list(ca.vertsplit(L_z, ends))[1:]
