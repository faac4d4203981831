"""A fitted function as one call in a program, with its derivatives in closed form.

Column k is a' C_k b. Only the short vectors a and b are differentiated as expressions. The large
cores enter through matrix products, so a Hessian costs about as much as a few values.
"""

from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate.algebraic.formulation.form import Algebra, Bilinear
from surrogate.numerics.nlp.composite import Call, Smooth

CASADI = Algebra(ca.fabs, ca.log, ca.exp, lift=lambda expression: expression)

_made: WeakKeyDictionary[Bilinear, Smooth] = WeakKeyDictionary()


def call_of(function: Bilinear, arguments: ca.SX) -> Call:
    """Its results are all of the function's columns."""
    if function not in _made:
        _made[function] = _smooth(function, arguments.numel())
    return Call(_made[function], arguments, ca.SX.sym("column", len(function.cores)))


def _smooth(function: Bilinear, count: int) -> Smooth:
    cores, logs = function.cores, list(function.log_columns)
    columns, left, right = cores.shape
    halves, linearized, bent = _functions_of_halves(function, count)
    by_b = _constant(cores.reshape(columns * left, right))
    by_a = _constant(cores.transpose(0, 2, 1).reshape(columns * right, left))

    def with_exponentials(sums: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The columns, and their slopes in the `sums`."""
        values, gains = ca.MX(ca.densify(sums)), ca.MX.ones(columns)
        if logs:
            values[logs] = gains[logs] = ca.exp(values[logs])
        return values, gains

    u, w = ca.MX.sym("u", count), ca.MX.sym("w", columns)
    a, b = halves(u)
    values = with_exponentials(ca.reshape(by_b @ b, left, columns).T @ a)[0]

    a, b, a_u, b_u = linearized(u)
    core_b, core_a = ca.reshape(by_b @ b, left, columns), ca.reshape(by_a @ a, right, columns)
    y, gains = with_exponentials(core_b.T @ a)
    sums_u = core_b.T @ a_u + core_a.T @ b_u

    # The Hessian needs all of these again, and gets them as one vector.
    parts = [a_u, b_u, core_a, core_b, sums_u, gains]
    packed = ca.vertcat(*(ca.vec(part.nz[:]) for part in parts))
    slopes = ca.Function("slopes", [u], [y, ca.diag(gains) @ sums_u, packed])
    packed = ca.MX.sym("parts", packed.numel())
    pieces = ca.vertsplit(packed, np.cumsum([0, *(part.nnz() for part in parts)]).tolist())
    a_u, b_u, core_a, core_b, sums_u, gains = (
        ca.MX(part.sparsity(), piece) for part, piece in zip(parts, pieces)
    )

    weights = w * gains
    cross = a_u.T @ (_weighted_core(cores, weights) @ b_u)
    hessian = bent(u, ca.densify(core_b @ weights), ca.densify(core_a @ weights)) + cross + cross.T
    if logs:
        hessian += sums_u[logs, :].T @ ca.diag(weights[logs]) @ sums_u[logs, :]
    curvature = ca.Function("curvature", [u, packed, w], [hessian])
    return Smooth(ca.Function("values", [u], [values]), slopes, curvature)


def _functions_of_halves(function: Bilinear, count: int) -> list[ca.Function]:
    """a and b; those with their slopes; and the Hessian of a weighted sum of their entries."""
    u = ca.SX.sym("u", count)
    a, b = (
        ca.densify(ca.SX(ca.vertcat(*half))) for half in function.halves(ca.vertsplit(u), CASADI)
    )
    of_a, of_b = ca.SX.sym("of_a", a.numel()), ca.SX.sym("of_b", b.numel())
    hessian = ca.hessian(ca.dot(of_a, a), u)[0] + ca.hessian(ca.dot(of_b, b), u)[0]
    return [
        ca.Function("halves", [u], [a, b]),
        ca.Function("linearized", [u], [a, b, ca.jacobian(a, u), ca.jacobian(b, u)]),
        ca.Function("bent", [u, of_a, of_b], [hessian]),
    ]


def _weighted_core(cores: Array, weights: ca.MX) -> ca.MX:
    """The sum of the cores, each times its weight."""
    j, i = np.nonzero(cores.any(axis=0).T)  # in CasADi's order, column by column
    pattern = ca.Sparsity.triplet(*cores.shape[1:], i.tolist(), j.tolist())
    return ca.MX(pattern, ca.densify(_constant(cores[:, i, j].T) @ weights))


def _constant(matrix: Array) -> ca.DM:
    return ca.DM(sparse.csc_matrix(matrix))
