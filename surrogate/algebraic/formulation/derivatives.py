"""The reduced-space formulation of a fitted function: one call with analytic derivatives.

Fitted column k is a' C_k b. Only the short vectors a and b are differentiated as expressions. The
large cores C_k enter through matrix products, so a Hessian costs about as much as a few values.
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
    differentiable = _cache[function]
    return CompositeCall(
        differentiable, arguments, ca.SX.sym("column", differentiable.values.numel_out(0))
    )


def _differentiate(function: Bilinear, count: int) -> DifferentiableFunction:
    """Return functions for the columns y, their Jacobian, and the Hessian of w' y.

    The inputs are u, and a name such as `a_u` is the Jacobian of a with respect to u. The
    sums s are a' C b, and y is a short expression of s and u.
    """
    cores = function.cores
    columns, left, right = cores.shape
    halves, linearized, hessian_of_halves = _functions_of_halves(function, count)
    by_b = _constant(cores.reshape(columns * left, right))
    by_a = _constant(cores.transpose(0, 2, 1).reshape(columns * right, left))

    outer, outer_jacobians, outer_hessian = _functions_of_sums(function, count)

    u, w = ca.MX.sym("u", count), ca.MX.sym("w", outer.numel_out(0))
    a, b = halves(u)
    values = outer(ca.densify(ca.reshape(by_b @ b, left, columns).T @ a), u)

    a, b, a_u, b_u = linearized(u)
    core_b, core_a = ca.reshape(by_b @ b, left, columns), ca.reshape(by_a @ a, right, columns)
    s, s_u = ca.densify(core_b.T @ a), core_b.T @ a_u + core_a.T @ b_u
    y, y_s, y_u = outer_jacobians(s, u)

    # The Hessian needs all of these again, and gets them as one vector.
    parts = [a_u, b_u, core_a, core_b, s_u, s]
    packed = ca.vertcat(*(ca.vec(part.nz[:]) for part in parts))
    first_order = ca.Function("first_order", [u], [y, y_s @ s_u + y_u, packed])
    packed = ca.MX.sym("parts", packed.numel())
    pieces = ca.vertsplit(packed, np.cumsum([0, *(part.nnz() for part in parts)]).tolist())
    a_u, b_u, core_a, core_b, s_u, s = (
        ca.MX(part.sparsity(), piece) for part, piece in zip(parts, pieces)
    )

    weights, of_outer = outer_hessian(s, u, w)
    cross = a_u.T @ (_weighted_core(cores, weights) @ b_u)
    hessian = (
        hessian_of_halves(u, ca.densify(core_b @ weights), ca.densify(core_a @ weights))
        + cross
        + cross.T
    )
    if of_outer.nnz():
        both_u = ca.vertcat(s_u, ca.DM.eye(count))
        hessian += both_u.T @ of_outer @ both_u
    second_order = ca.Function("second_order", [u, packed, w], [hessian])
    return DifferentiableFunction(ca.Function("values", [u], [values]), first_order, second_order)


def _functions_of_sums(function: Bilinear, count: int) -> list[ca.Function]:
    """Return functions of s and u for y, for y with its two Jacobians, and for a Hessian.

    The last gives the gradient of w' y in s, and its Hessian in s and u.
    """
    s, u = ca.SX.sym("s", len(function.cores)), ca.SX.sym("u", count)
    logs = function.log_columns
    fitted = [ca.exp(x) if k in logs else x for k, x in enumerate(ca.vertsplit(s))]
    y = ca.densify(ca.SX(ca.vertcat(*function.expand(fitted, ca.vertsplit(u)))))
    w = ca.SX.sym("w", y.numel())
    hessian, gradient = ca.hessian(ca.dot(w, y), ca.vertcat(s, u))
    return [
        ca.Function("outer", [s, u], [y]),
        ca.Function("jacobians", [s, u], [y, ca.jacobian(y, s), ca.jacobian(y, u)]),
        ca.Function("hessian", [s, u, w], [ca.densify(gradient[: s.numel()]), hessian]),
    ]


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
