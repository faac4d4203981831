"""Following solutions of a system from known points to new ones, without leaving their branch.

This is natural-parameter continuation (Allgower and Georg, Introduction to Numerical Continuation
Methods), on many paths at once. The parameters move along a straight line, t from 0 to 1. Each step
predicts along the tangent and corrects by Newton's method. On one smooth branch the move then
agrees with the slopes at both of its ends; a jump to another branch does not, and is taken back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.continuation.corrector import Goals, correct
from surrogate.numerics.continuation.system import System

_MOST_STEPS = 300
_SHORTEST_STEP = 2.0**-13  # a path that needs less has met a fold or a kink
# These two are not each other's inverse, so that a path does not retry the step that just failed.
_GROWTH, _RETREAT = 2.0, 0.4
# How far a move may differ from what the slopes foretell: a share of the move, plus a little for
# paths that hardly move, whose slopes are mostly the error of their finite differences.
_SURPRISE_SHARE, _SURPRISE_FLOOR = 0.1, 1e-4
_RESCUE_STEP = 0.01  # of the whole path
_RESCUE_JUMP = 0.05  # a longer move over so short a step is a change of branch
_MOST_RESCUES = 4

Rescue = Callable[[Array, Array], Array | None]  # from a guess and parameters to a solution


@dataclass(frozen=True)
class Paths:
    """Where each path ended. `reached` is the share of the way covered, so 1 is success.

    `responses` (paths, pushes, unknowns) solves the Jacobian for the system's pushes.
    """

    z: Array
    reached: Array
    responses: Array

    @property
    def arrived(self) -> Array:
        return self.reached >= 1.0


def follow(
    system: System,
    z: Array,
    start: Array,
    end: Array,
    *,
    slope: Array | None = None,
    bend: Array | float = 0.0,
) -> Paths:
    """Move each row of `z` from the parameters `start` to `end`.

    With `slope`, dz/dt at the start, `z` must solve the system. Without it, `z` may be a rough
    point, and its residual is taken away along the path. `bend` estimates half of d²z/dt².
    """
    bends, batches = np.broadcast_to(bend, z.shape), system.batches(len(z))
    if len(batches) == 1:
        return _follow(system, z, (start, end), slope, bends)
    paths = Paths(np.empty_like(z), np.empty(len(z)), np.empty((len(z), *system.pushes.shape)))
    for rows in batches:
        slopes = None if slope is None else slope[rows]
        part = _follow(system, z[rows], (start[rows], end[rows]), slopes, bends[rows])
        paths.z[rows], paths.reached[rows] = part.z, part.reached
        paths.responses[rows] = part.responses
    return paths


def _follow(
    system: System, z: Array, ends: tuple[Array, Array], slope: Array | None, bends: Array
) -> Paths:
    start, end = ends
    z, direction = z.copy(), end - start
    if slope is None:
        offset, slopes = _offset_and_slope(system, z, start, direction)
    else:
        offset, slopes = np.zeros_like(z), slope.copy()
    responses = np.full((len(z), *system.pushes.shape), np.nan)
    reached, stride = np.zeros(len(z)), np.ones(len(z))
    for _ in range(_MOST_STEPS):
        live = np.flatnonzero((reached < 1) & (stride >= _SHORTEST_STEP))
        if not live.size:
            break
        t = np.minimum(reached[live] + stride[live], 1.0)
        step, left = (t - reached[live])[:, None], (1 - t)[:, None]
        goals = Goals(end[live] - left * direction[live], direction[live], offset[live], left)
        here = z[live]
        with np.errstate(all="ignore"):
            found = correct(system, here + step * (slopes[live] + step * bends[live]), goals)
            move, foretold = found.z - here, step * (slopes[live] + found.slopes) / 2
            allowed = _SURPRISE_SHARE * system.length(move, here) + _SURPRISE_FLOOR
            good = system.length(move - foretold, here) <= allowed
        moved = live[good]
        z[moved], reached[moved] = found.z[good], t[good]
        slopes[moved], responses[moved] = found.slopes[good], found.responses[good]
        stride[live] = step[:, 0] * np.where(good, _GROWTH, _RETREAT)
    return Paths(z, reached, responses)


def _offset_and_slope(
    system: System, z: Array, start: Array, direction: Array
) -> tuple[Array, Array]:
    """The residual of a rough start, and dz/dt on the path that takes it away."""
    offset, factors = system.linearize(z, start)
    with np.errstate(all="ignore"):  # a slope that is not finite only fails its own path
        drift = direction[:, None] @ system.drifts(z, start)
    return offset, factors.solve(-drift - offset[:, None])[:, 0]


def resume(
    system: System, z: Array, start: Array, end: Array, *, reached: float, rescue: Rescue
) -> tuple[Array, float]:
    """Carry one stalled path on by letting `rescue` cross the hard spot.

    A kink can be crossed in this way. A fold cannot: beyond it the nearest solution is on another
    branch, which shows as a jump.
    """
    for _ in range(_MOST_RESCUES):
        t = min(reached + _RESCUE_STEP, 1.0)
        p = start + t * (end - start)
        found = rescue(z, p)
        if found is None or system.length((found - z)[None], z[None])[0] > _RESCUE_JUMP:
            break
        if t == 1.0 and _solves(system, found, end):
            return found, 1.0
        rest = follow(system, found[None], p[None], end[None])
        if rest.arrived[0]:
            return rest.z[0], 1.0
        z, reached = rest.z[0], min(t + (1 - t) * rest.reached[0], 1 - _SHORTEST_STEP)
    return z, reached


def _solves(system: System, z: Array, p: Array) -> bool:
    return bool(system.is_negligible(system.residuals(z[None], p[None]), z[None])[0])
