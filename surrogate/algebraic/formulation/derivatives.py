"""The reduced-space formulation of a fitted function: one call with analytic derivatives.

Column k is a' C_k b. Only the short vectors a and b are differentiated as expressions. The large
cores C_k enter through matrix products, so a Hessian costs about as much as a few values.
"""

from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate.algebraic.formulation.form import Algebra, Bilinear
from surrogate.numerics.nlp.composite import CompositeCall, DifferentiableFunction

CASADI = Algebra(ca.fabs, ca.log, ca.exp, lift=lambda expression: expression)

_cache: WeakKeyDictionary[Bilinear, DifferentiableFunction] = WeakKeyDictionary()


def call_of(function: Bilinear, arguments: ca.SX) -> CompositeCall:
    """Return a call of the function at these arguments, whose results are all of its columns."""
    if function not in _cache:
        _cache[function] = _differentiate(function, arguments.numel())
    return CompositeCall(_cache[function], arguments, ca.SX.sym("column", len(function.cores)))


def _differentiate(function: Bilinear, count: int) -> DifferentiableFunction:
    """Return functions for the columns y, their Jacobian, and the Hessian of w' y.

    The inputs are u, and a name such as `a_u` is the Jacobian of a with respect to u.
    """
    cores, logs = function.cores, list(function.log_columns)
    columns, left, right = cores.shape
    halves, linearized, hessian_of_halves = _functions_of_halves(function, count)
    by_b = _constant(cores.reshape(columns * left, right))
    by_a = _constant(cores.transpose(0, 2, 1).reshape(columns * right, left))

    def exponentiate_logs(sums: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the columns, and the derivative of each with respect to its sum a' C b."""
        values, y_sums = ca.MX(ca.densify(sums)), ca.MX.ones(columns)
        if logs:
            values[logs] = y_sums[logs] = ca.exp(values[logs])
        return values, y_sums

    u, w = ca.MX.sym("u", count), ca.MX.sym("w", columns)
    a, b = halves(u)
    values = exponentiate_logs(ca.reshape(by_b @ b, left, columns).T @ a)[0]

    a, b, a_u, b_u = linearized(u)
    core_b, core_a = ca.reshape(by_b @ b, left, columns), ca.reshape(by_a @ a, right, columns)
    y, y_sums = exponentiate_logs(core_b.T @ a)
    sums_u = core_b.T @ a_u + core_a.T @ b_u

    # The Hessian needs all of these again, and gets them as one vector.
    parts = [a_u, b_u, core_a, core_b, sums_u, y_sums]
    packed = ca.vertcat(*(ca.vec(part.nz[:]) for part in parts))
    first_order = ca.Function("first_order", [u], [y, ca.diag(y_sums) @ sums_u, packed])
    packed = ca.MX.sym("parts", packed.numel())
    pieces = ca.vertsplit(packed, np.cumsum([0, *(part.nnz() for part in parts)]).tolist())
    a_u, b_u, core_a, core_b, sums_u, y_sums = (
        ca.MX(part.sparsity(), piece) for part, piece in zip(parts, pieces)
    )

    weights = w * y_sums
    cross = a_u.T @ (_weighted_core(cores, weights) @ b_u)
    hessian = (
        hessian_of_halves(u, ca.densify(core_b @ weights), ca.densify(core_a @ weights))
        + cross
        + cross.T
    )
    if logs:
        hessian += sums_u[logs, :].T @ ca.diag(weights[logs]) @ sums_u[logs, :]
    second_order = ca.Function("second_order", [u, packed, w], [hessian])
    return DifferentiableFunction(ca.Function("values", [u], [values]), first_order, second_order)


def _functions_of_halves(function: Bilinear, count: int) -> list[ca.Function]:
    """Return functions for a and b, for those with their Jacobians, and for a Hessian.

    The Hessian is that of a weighted sum of the entries of a and b.
    """
    u = ca.SX.sym("u", count)
    a, b = (
        ca.densify(ca.SX(ca.vertcat(*half))) for half in function.halves(ca.vertsplit(u), CASADI)
    )
    a_weights, b_weights = ca.SX.sym("a_weights", a.numel()), ca.SX.sym("b_weights", b.numel())
    hessian = ca.hessian(ca.dot(a_weights, a), u)[0] + ca.hessian(ca.dot(b_weights, b), u)[0]
    return [
        ca.Function("halves", [u], [a, b]),
        ca.Function("linearized", [u], [a, b, ca.jacobian(a, u), ca.jacobian(b, u)]),
        ca.Function("hessian", [u, a_weights, b_weights], [hessian]),
    ]


def _weighted_core(cores: Array, weights: ca.MX) -> ca.MX:
    """Return the weighted sum of the cores."""
    j, i = np.nonzero(cores.any(axis=0).T)  # in CasADi's order, column by column
    pattern = ca.Sparsity.triplet(*cores.shape[1:], i.tolist(), j.tolist())
    return ca.MX(pattern, ca.densify(_constant(cores[:, i, j].T) @ weights))


def _constant(matrix: Array) -> ca.DM:
    return ca.DM(sparse.csc_matrix(matrix))
