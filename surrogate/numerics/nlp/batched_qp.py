"""The dual active-set method of Goldfarb and Idnani (1983), on many small convex QPs at once.

Each iteration adds the most violated constraint, or drops the one whose multiplier would first
change sign on the way. With a correct guess of the active set it takes a single linear solve.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ROUND_OFF

_MIN_EIGENVALUE = 1e-8  # the least eigenvalue, relative to the objective's scale
_NEGATIVE_CURVATURE = 1e-6  # likewise: below minus this, the point is a saddle
_PENALTIES = (2.0, 20.0, 200.0, 2e3, 1e5, 1e7)  # times the most negative eigenvalue
_FEASIBILITY_TOLERANCE = 1e-10
_DUAL_REGULARIZATION = 1e-13  # keeps the system regular when active constraints repeat each other
_INFEASIBLE = 1e-8  # an active constraint with this violation contradicts the others


@dataclass(frozen=True)
class BatchedQP:
    """Quadratic programs min w' hessian w / 2 + gradient' w, with lower <= normals w <= upper.

    The first axis of each array counts the programs. The objective and the variables are scaled to
    about one. To be solved, the Hessians must be positive definite.
    """

    hessian: Array
    gradient: Array
    normals: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class QPSolutions:
    """The solutions w. `sides` is 1 where an upper bound is active, -1 for a lower, and else 0."""

    ok: Array
    w: Array
    multipliers: Array
    sides: Array


def solve_qps(qps: BatchedQP, sides: Array) -> QPSolutions:
    """Solve each program, starting from the active set in `sides`."""
    count, constraints, size = qps.normals.shape
    sides, duals = sides.copy(), np.zeros((count, constraints))  # duals are multipliers times sides
    ok, w, pending = np.zeros(count, dtype=bool), np.zeros((count, size)), np.arange(count)
    for _ in range(4 * size + 8):
        w[pending], new = _solve_equality_qps(qps, pending, sides[pending])
        if not constraints:
            return QPSolutions(np.isfinite(w.sum(axis=1)), w, duals, sides)
        old, rows = duals[pending], np.arange(len(pending))
        ratios = np.divide(old, old - new, out=np.full_like(old, np.inf), where=new < 0)
        leaving = np.where(ratios == ratios.min(axis=1, keepdims=True), new, np.inf).argmin(axis=1)
        drops = np.isfinite(ratios[rows, leaving])
        fraction = np.where(drops, ratios[rows, leaving], 1.0)
        duals[pending] = np.maximum(old + fraction[:, None] * (new - old), 0.0)
        sides[pending[drops], leaving[drops]] = 0

        values = (qps.normals[pending] @ w[pending, :, None])[..., 0]
        above, below = values - qps.upper[pending], qps.lower[pending] - values
        violations = np.maximum(above, below)
        is_infeasible = ~drops & ~(
            np.where(sides[pending], violations, 0.0).max(axis=1) < _INFEASIBLE
        )
        worst = np.where(sides[pending], -np.inf, violations).argmax(axis=1)
        is_violated = (violations[rows, worst] > _FEASIBILITY_TOLERANCE) & (
            sides[pending, worst] == 0
        )
        adds = ~drops & ~is_infeasible & is_violated
        sides[pending[adds], worst[adds]] = np.where(above[rows, worst] > 0, 1, -1)[adds]
        ok[pending[~drops & ~is_infeasible & ~adds]] = True
        pending = pending[drops | adds]
        if not pending.size:
            break
    return QPSolutions(ok & np.isfinite(w).all(axis=1), w, duals * sides, sides)


def convexify(qps: BatchedQP, sides: Array) -> tuple[BatchedQP, Array]:
    """Return convex programs, and whether each original has a minimum on the active set `sides`.

    If it has, the solutions on that set are the same. If not, a multiple of the identity reverses
    the most negative curvature along the constraints, as in Ipopt's inertia correction.
    """
    convex, least = _penalize(qps, sides)
    if (is_minimum := least > -_NEGATIVE_CURVATURE).all():
        return convex, is_minimum
    shifts = np.where(is_minimum, 0.0, -2 * least)[:, None, None] * np.eye(qps.gradient.shape[1])
    return _penalize(replace(qps, hessian=qps.hessian + shifts), sides)[0], is_minimum


def _penalize(qps: BatchedQP, sides: Array) -> tuple[BatchedQP, Array]:
    """Cover negative curvature across the active constraints by a quadratic penalty on them.

    The penalty is as small as it can be, since it distorts the multipliers if the active set
    changes. Return convex programs, and the least eigenvalue that the penalty left.
    """
    least = np.linalg.eigvalsh(qps.hessian).min(axis=1, initial=np.inf)
    if not (rows := np.flatnonzero(least <= _MIN_EIGENVALUE)).size:
        return qps, least
    own, normals, sides = qps.hessian[rows], qps.normals[rows], sides[rows]
    weights = np.maximum(-least[rows, None], _MIN_EIGENVALUE) * (sides != 0)
    weights /= np.maximum((normals**2).sum(axis=2), ROUND_OFF**2)
    weighted = (normals * weights[..., None]).transpose(0, 2, 1)
    penalty, rho = weighted @ normals, np.zeros((len(rows), 1, 1))
    for trial in _PENALTIES:
        left = np.flatnonzero(least[rows] <= _MIN_EIGENVALUE)
        rho[left] = trial
        least[rows[left]] = np.linalg.eigvalsh(own[left] + trial * penalty[left])[:, 0]

    values, vectors = np.linalg.eigh(own + rho * penalty)
    values = np.maximum(np.abs(values), _MIN_EIGENVALUE)
    ends = np.where(sides > 0, qps.upper[rows], np.where(sides < 0, qps.lower[rows], 0.0))
    hessian, gradient = qps.hessian.copy(), qps.gradient.copy()
    hessian[rows] = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
    gradient[rows] -= (rho * weighted @ ends[..., None])[..., 0]
    return replace(qps, hessian=hessian, gradient=gradient), least


def _solve_equality_qps(qps: BatchedQP, chosen: Array, sides: Array) -> tuple[Array, Array]:
    """Solve the `chosen` programs with the active constraints as equations, for w and duals."""
    size, slots = qps.gradient.shape[1], int(np.count_nonzero(sides, axis=1).max())
    active = np.argsort(sides == 0, axis=1, kind="stable")[:, :slots]
    rows = np.arange(len(chosen))[:, None]
    signs, at = sides[rows, active], (chosen[:, None], active)
    normals = qps.normals[at] * signs[..., None]
    targets = np.where(signs > 0, qps.upper[at], np.where(signs < 0, -qps.lower[at], 0.0))

    system = np.zeros((len(chosen), size + slots, size + slots))
    system[:, :size, :size] = qps.hessian[chosen]
    system[:, size:, :size], system[:, :size, size:] = normals, normals.transpose(0, 2, 1)
    diagonal = np.arange(size, size + slots)
    system[:, diagonal, diagonal] = np.where(signs, -_DUAL_REGULARIZATION, -1.0)
    rhs = np.hstack([-qps.gradient[chosen], targets])
    try:
        solved = np.linalg.solve(system, rhs[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one singular program must not fail the others
        solved, is_regular = np.full_like(rhs, np.nan), np.abs(np.linalg.slogdet(system)[0]) == 1
        solved[is_regular] = np.linalg.solve(system[is_regular], rhs[is_regular, :, None])[..., 0]
    duals = np.zeros(sides.shape)
    duals[rows, active] = solved[:, size:]
    return solved[:, :size], duals
