"""Natural-parameter continuation with a tangent predictor and a Newton corrector.

Many paths are followed at once (Allgower and Georg, Introduction to Numerical Continuation
Methods). The parameters change along a straight line, t from 0 to 1. On one smooth branch, a step
agrees with the mean of the tangents at its two ends. A jump to another branch does not, and is
rejected.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.continuation.corrector import PathPoints, correct
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.newton import newton

_MAX_STEPS = 300
_MIN_STEP = 2.0**-13  # a path that needs less has met a fold or a kink
# These two are not each other's inverse, so that a path does not retry the step that just failed.
_STEP_GROWTH, _STEP_REDUCTION = 2.0, 0.4
# How far a step may differ from the trapezoidal rule on its tangents: a fraction of the step, plus
# a floor for paths that hardly change, whose tangents are mostly finite-difference error.
_BRANCH_RTOL, _BRANCH_ATOL = 0.1, 1e-4
_FALLBACK_STEP = 0.01  # of the whole path
_MAX_FALLBACK_CHANGE = 0.05  # a larger change over so short a step is a change of branch
_MAX_FALLBACKS = 4

Fallback = Callable[[Array, Array], Array | None]  # from a guess and parameters to a solution


@dataclass(frozen=True)
class Paths:
    """The last point `z` of each path, and the `fraction` of the path that was covered.

    `responses` (paths, perturbations, unknowns) solves the linearized system for its perturbations.
    """

    z: Array
    fraction: Array
    responses: Array

    @property
    def arrived(self) -> Array:
        """The mask of the paths that were followed to their ends."""
        return self.fraction >= 1.0


def follow_paths(
    system: ParametricSystem,
    z: Array,
    start: Array,
    end: Array,
    *,
    tangent: Array | None = None,
    second_order: Array | float = 0.0,
    max_steps: int = _MAX_STEPS,
) -> Paths:
    """Follow each row of `z` from the parameters `start` to `end`, on its own branch.

    With `tangent`, dz/dt at the start, `z` must solve the system. Without it, `z` may be a rough
    point, whose residual is removed along the path (a Newton homotopy). `second_order` estimates
    half of d²z/dt².
    """
    second_orders, batches = np.broadcast_to(second_order, z.shape), system.batches(len(z))
    if len(batches) == 1:
        return _follow_batch(system, z, (start, end), tangent, second_orders, max_steps)
    paths = Paths(
        np.empty_like(z), np.empty(len(z)), np.empty((len(z), *system.perturbations.shape))
    )
    for rows in batches:
        tangents = None if tangent is None else tangent[rows]
        part = _follow_batch(
            system, z[rows], (start[rows], end[rows]), tangents, second_orders[rows], max_steps
        )
        paths.z[rows], paths.fraction[rows] = part.z, part.fraction
        paths.responses[rows] = part.responses
    return paths


def _follow_batch(
    system: ParametricSystem,
    z: Array,
    ends: tuple[Array, Array],
    tangent: Array | None,
    second_orders: Array,
    max_steps: int,
) -> Paths:
    start, end = ends
    z, direction = z.copy(), end - start
    if tangent is None:
        offset, tangents = _offset_and_tangent(system, z, start, direction)
    else:
        offset, tangents = np.zeros_like(z), tangent.copy()
    responses = np.full((len(z), *system.perturbations.shape), np.nan)
    fraction, step_lengths = np.zeros(len(z)), np.ones(len(z))
    for _ in range(max_steps):
        pending = np.flatnonzero((fraction < 1) & (step_lengths >= _MIN_STEP))
        if not pending.size:
            break
        t = np.minimum(fraction[pending] + step_lengths[pending], 1.0)
        step, remaining = (t - fraction[pending])[:, None], (1 - t)[:, None]
        path_points = PathPoints(
            end[pending] - remaining * direction[pending],
            direction[pending],
            offset[pending],
            remaining,
        )
        here = z[pending]
        with np.errstate(all="ignore"):
            corrected = correct(
                system,
                here + step * (tangents[pending] + step * second_orders[pending]),
                path_points,
            )
            change, predicted = (
                corrected.z - here,
                step * (tangents[pending] + corrected.tangents) / 2,
            )
            allowed = _BRANCH_RTOL * system.step_length(change, here) + _BRANCH_ATOL
            accepted = system.step_length(change - predicted, here) <= allowed
        advanced = pending[accepted]
        z[advanced], fraction[advanced] = corrected.z[accepted], t[accepted]
        tangents[advanced], responses[advanced] = (
            corrected.tangents[accepted],
            corrected.responses[accepted],
        )
        step_lengths[pending] = step[:, 0] * np.where(accepted, _STEP_GROWTH, _STEP_REDUCTION)
    return Paths(z, fraction, responses)


def _offset_and_tangent(
    system: ParametricSystem, z: Array, start: Array, direction: Array
) -> tuple[Array, Array]:
    """Return the residual of a rough start, and dz/dt on the path that removes it."""
    offset, factors = system.linearize(z, start)
    with np.errstate(all="ignore"):  # a tangent that is not finite only fails its own path
        R_t = direction[:, None] @ system.parameter_jacobian(z, start)
    return offset, factors.solve(-R_t - offset[:, None])[:, 0]


def path_tangents(system: ParametricSystem, z: Array, start: Array, direction: Array) -> Array:
    """Return dz/dt at each solution z, on the path from the parameters `start` in a direction."""
    parts = [(z[rows], start[rows], direction[rows]) for rows in system.batches(len(z))]
    return np.concatenate([_offset_and_tangent(system, *part)[1] for part in parts])


def resume_path(
    system: ParametricSystem,
    z: Array,
    start: Array,
    end: Array,
    *,
    fraction: float,
    fallback: Fallback,
) -> tuple[Array, float]:
    """Continue one stalled path, with a short step by the `fallback` solver at each stall.

    Return the last point and the fraction of the path that is covered. A kink can be crossed in
    this way. A fold cannot: beyond it the nearest solution is on another branch, which shows as a
    jump.
    """
    for _ in range(_MAX_FALLBACKS):
        t = min(fraction + _FALLBACK_STEP, 1.0)
        p = start + t * (end - start)
        corrected = fallback(z, p)
        if (
            corrected is None
            or system.step_length((corrected - z)[None], z[None])[0] > _MAX_FALLBACK_CHANGE
        ):
            break
        if t == 1.0 and _solves(system, corrected, end):
            return corrected, 1.0
        rest = follow_paths(system, corrected[None], p[None], end[None])
        if rest.arrived[0]:
            return rest.z[0], 1.0
        z, fraction = rest.z[0], min(t + (1 - t) * rest.fraction[0], 1 - _MIN_STEP)
    return z, fraction


def cross_kink(system: ParametricSystem, z: Array, p: Array) -> Array | None:
    """Cross a kink by full Newton steps: one lands beyond it, and the next use that Jacobian."""

    def step_at(z: Array) -> tuple[Array, float]:
        residuals, factors = system.linearize(z[None], p[None])
        step = factors.solve(-residuals[:, None])[:, 0]
        return step[0], system.step_length(step, z[None])[0]

    return newton(step_at, z)


def _solves(system: ParametricSystem, z: Array, p: Array) -> bool:
    return bool(system.is_negligible(system.residuals(z[None], p[None]), z[None])[0])
