"""Many small convex quadratic programs at once, each from a guess of the limits that bind.

This is the dual active-set method of Goldfarb and Idnani (1983): add the limit that is broken most,
and drop the one whose multiplier would first change sign on the way there. With a right guess it
takes a single linear solve.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or

_FLAT = 1e-8  # the least curvature, as a share of the objective's size
_NEGATIVE = 1e-6  # likewise: below minus this, the point is a saddle
_STIFFNESSES = (10.0, 1e3, 1e5)  # times the largest curvature, across a limit that binds
_BROKEN = 1e-10
_GIVE = 1e-13  # of a held limit, which keeps the system regular when limits repeat each other
_INFEASIBLE = 1e-8  # a held limit that gives way by this much contradicts the others


@dataclass(frozen=True)
class SmallQps:
    """min w' curvature w / 2 + gradient' w, with lower <= normals w <= upper.

    The first axis of each array counts the programs. The objective and the variables are scaled
    to about one. To be solved, the curvatures must be positive definite.
    """

    curvature: Array
    gradient: Array
    normals: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Answers:
    """`sides` is 1 where an upper limit is held, -1 for a lower, and else 0."""

    ok: Array
    w: Array
    multipliers: Array
    sides: Array


def solve_qps(qps: SmallQps, sides: Array) -> Answers:
    count, limits, size = qps.normals.shape
    sides, forces = sides.copy(), np.zeros((count, limits))  # forces are multipliers times sides
    ok, w, todo = np.zeros(count, dtype=bool), np.zeros((count, size)), np.arange(count)
    for _ in range(4 * size + 8):
        w[todo], new = _with_limits_held(qps, todo, sides[todo])
        if not limits:
            return Answers(np.isfinite(w.sum(axis=1)), w, forces, sides)
        old, rows = forces[todo], np.arange(len(todo))
        reach = np.divide(old, old - new, out=np.full_like(old, np.inf), where=new < 0)
        weakest = np.where(reach == reach.min(axis=1, keepdims=True), new, np.inf).argmin(axis=1)
        drops = np.isfinite(reach[rows, weakest])
        share = np.where(drops, reach[rows, weakest], 1.0)
        forces[todo] = np.maximum(old + share[:, None] * (new - old), 0.0)
        sides[todo[drops], weakest[drops]] = 0

        values = (qps.normals[todo] @ w[todo, :, None])[..., 0]
        above, below = values - qps.upper[todo], qps.lower[todo] - values
        excess = np.maximum(above, below)
        is_stuck = ~drops & ~(np.where(sides[todo], excess, 0.0).max(axis=1) < _INFEASIBLE)
        worst = np.where(sides[todo], -np.inf, excess).argmax(axis=1)
        is_broken = (excess[rows, worst] > _BROKEN) & (sides[todo, worst] == 0)
        adds = ~drops & ~is_stuck & is_broken
        sides[todo[adds], worst[adds]] = np.where(above[rows, worst] > 0, 1, -1)[adds]
        ok[todo[~drops & ~is_stuck & ~adds]] = True
        todo = todo[drops | adds]
        if not todo.size:
            break
    return Answers(ok & np.isfinite(w).all(axis=1), w, forces * sides, sides)


def convexified(qps: SmallQps, sides: Array) -> tuple[SmallQps, Array]:
    """Programs with the same answers as long as the same limits bind, and whether each really has
    a minimum then. A penalty on leaving those limits covers any negative curvature across them."""
    values = np.linalg.eigvalsh(qps.curvature)
    is_convex = values.min(axis=1, initial=np.inf) > _FLAT
    if is_convex.all():
        return qps, is_convex
    unit = np.maximum(np.abs(values).max(axis=1), 1.0)[:, None]
    springs = unit * (sides != 0) / positive_or((qps.normals**2).sum(axis=2))
    forces = (qps.normals * springs[..., None]).transpose(0, 2, 1)
    penalty, stiffness = forces @ qps.normals, np.zeros((len(sides), 1, 1))
    for trial in _STIFFNESSES:
        stiffness[~is_convex] = trial
        values, vectors = np.linalg.eigh(qps.curvature + stiffness * penalty)
        if (is_convex := values.min(axis=1) > _FLAT).all():
            break
    ends = np.where(sides > 0, qps.upper, np.where(sides < 0, qps.lower, 0.0))
    curvature = (vectors * np.maximum(np.abs(values), _FLAT)[:, None]) @ vectors.transpose(0, 2, 1)
    gradient = qps.gradient - (stiffness * forces @ ends[..., None])[..., 0]
    convex = SmallQps(curvature, gradient, qps.normals, qps.lower, qps.upper)
    return convex, values.min(axis=1) > -_NEGATIVE


def _with_limits_held(qps: SmallQps, chosen: Array, sides: Array) -> tuple[Array, Array]:
    """The minima of the `chosen` programs, and the force with which each limit pushes back."""
    size, slots = qps.gradient.shape[1], int(np.count_nonzero(sides, axis=1).max())
    held = np.argsort(sides == 0, axis=1, kind="stable")[:, :slots]
    rows = np.arange(len(chosen))[:, None]
    signs, at = sides[rows, held], (chosen[:, None], held)
    normals = qps.normals[at] * signs[..., None]
    targets = np.where(signs > 0, qps.upper[at], np.where(signs < 0, -qps.lower[at], 0.0))

    system = np.zeros((len(chosen), size + slots, size + slots))
    system[:, :size, :size] = qps.curvature[chosen]
    system[:, size:, :size], system[:, :size, size:] = normals, normals.transpose(0, 2, 1)
    diagonal = np.arange(size, size + slots)
    system[:, diagonal, diagonal] = np.where(signs, -_GIVE, -1.0)
    wanted = np.hstack([-qps.gradient[chosen], targets])
    try:
        solved = np.linalg.solve(system, wanted[..., None])[..., 0]
    except np.linalg.LinAlgError:
        solved = np.full_like(wanted, np.nan)
    forces = np.zeros(sides.shape)
    forces[rows, held] = solved[:, size:]
    return solved[:, :size], forces
