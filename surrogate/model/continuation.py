"""Following solutions of a system from known points to new ones, without leaving their branch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.model.system import System

_NEWTON_ITERATIONS = 9
_SHORTEST_STEP = 2.0**-11
_MOST_STEPS = 300
_RESCUE_STEP = 0.01
_RESCUE_JUMP = 0.05
_MOST_RESCUES = 4

Rescue = Callable[[Array, Array], Array | None]


@dataclass(frozen=True)
class Paths:
    """Where each path ended. `reached` is the share of the way covered, so 1 is success."""

    z: Array
    reached: Array

    @property
    def arrived(self) -> Array:
        return self.reached >= 1.0


def follow(system: System, z: Array, start: Array, end: Array, slope: Array | None = None) -> Paths:
    """Move each row of `z` from the parameters `start` to `end`.

    With `slope`, dz/dt at the start, `z` must solve the system. Without it, `z` may be a rough
    point, and its residual is taken away along the path.
    """
    z, direction = z.copy(), end - start
    if slope is None:
        offset = system.residuals(z, start)
        slope = system.step(z, start, direction, offset, np.ones(len(z)))[1]
    else:
        offset, slope = np.zeros_like(z), slope.copy()
    reached, stride = np.zeros(len(z)), np.ones(len(z))
    for _ in range(_MOST_STEPS):
        live = np.flatnonzero((reached < 1) & (stride >= _SHORTEST_STEP))
        if not live.size:
            break
        t = np.minimum(reached[live] + stride[live], 1.0)
        h = (t - reached[live])[:, None]
        here, p = z[live], end[live] - (1 - t)[:, None] * direction[live]
        with np.errstate(all="ignore"):
            guess = here + h * slope[live]
            there, new_slope = _correct(system, guess, p, direction[live], offset[live], 1 - t)
            # On one smooth branch the move is close to what the slopes at both ends foretell.
            move = system.length(there - here, here)
            surprise = system.length(there - here - h * (slope[live] + new_slope) / 2, here)
            good = surprise <= 0.1 * move + 1e-4
        done = live[good]
        z[done], slope[done], reached[done] = there[good], new_slope[good], t[good]
        stride[live] = h[:, 0] * np.where(good, 2.0, 0.4)
    arrived = np.flatnonzero(reached >= 1)
    reached[arrived[~system.is_solved(z[arrived], end[arrived])]] = 1 - _SHORTEST_STEP
    return Paths(z, reached)


def _correct(
    system: System, z: Array, p: Array, direction: Array, offset: Array, remaining: Array
) -> tuple[Array, Array]:
    """Newton's method on every row. A row whose steps do not shrink becomes NaN."""
    z, slope = z.copy(), np.full_like(z, np.nan)
    previous = np.full(len(z), np.inf)
    live = np.arange(len(z))
    for iteration in range(_NEWTON_ITERATIONS):
        step, tangent = system.step(
            z[live], p[live], direction[live], offset[live], remaining[live]
        )
        size = system.length(step, z[live])
        z[live] += step
        contraction = size / previous[live]
        converged = size <= 1e-9
        if iteration:
            converged |= (size <= 1e-5) & (contraction * size <= 1e-9)
        slope[live[converged]] = tangent[converged]
        previous[live] = size
        live = live[~converged & (contraction <= 0.6)]
        if not live.size:
            break
    z[np.isnan(slope).any(axis=1)] = np.nan
    return z, slope


def resume(
    system: System, z: Array, start: Array, end: Array, reached: float, rescue: Rescue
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
        if t == 1.0 and system.is_solved(found[None], end[None])[0]:
            return found, 1.0
        rest = follow(system, found[None], p[None], end[None])
        if rest.arrived[0]:
            return rest.z[0], 1.0
        z, reached = rest.z[0], min(t + (1 - t) * rest.reached[0], 1 - _SHORTEST_STEP)
    return z, reached
