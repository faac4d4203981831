"""A narrow valley of a simulator's cost, in which the inputs have to move together.

A long step along any one input climbs a wall, whose steep and uneven rise hides the gentle
curvature of the floor. So differences, and the runs that the simulator is learnt from, go along
the principal directions of the curvature: far along the floor, and only a little across it.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import Taylor
from surrogate.engines.simulators.derivatives.step_lengths import LONGEST_STEP, step_lengths
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator

_NARROW = 5  # the least ratio of the largest curvature to the smallest


@dataclass(frozen=True)
class Valley:
    """Among the inputs `free`, which are clear of their bounds. A row of `directions` is one scale
    long, has one of the `curvatures`, which ascend, and has one of the difference `lengths`."""

    free: Array
    directions: Array
    curvatures: Array
    lengths: Array

    def moves(self, others: Array, lengths: Array) -> Array:
        """A row for each input, with these `lengths` along the directions. Inputs that are not
        free keep their own lengths in `others`."""
        moves = np.diag(others)
        moves[np.ix_(self.free, self.free)] = lengths[:, None] * self.directions
        return moves


def find_valley(
    probe: CachedSimulator, taylor: Taylor, lengths: Array, noise: Array
) -> Valley | None:
    """At an optimum, from differences of these `lengths`. None if there is no valley, or if a
    constraint is so near that it places the optimum."""
    layout, count = probe.layout, len(probe.layout.inputs)
    u, scale, lengths = taylor.values[:count], probe.scale[:count], lengths[:count]
    limited = [signal.column for signal in layout.constraints.values()]
    if (taylor.values[limited] + np.abs(taylor.slopes[limited, :count]) @ lengths > 0).any():
        return None
    free = np.flatnonzero(np.minimum(u - probe.lower[:count], probe.upper[:count] - u) > lengths)
    if len(free) < 2:
        return None
    hessian = taylor.curvatures[layout.cost, :count, :count] * np.outer(scale, scale)
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(free, free)])
    blur = float(noise[layout.cost])
    if curvatures[-1] <= _NARROW * max(curvatures[0], blur / LONGEST_STEP**2):
        return None
    axes = np.zeros((len(free), taylor.slopes.shape[1]))
    axes[:, free] = directions.T * scale[free]
    along = step_lengths(probe, taylor, noise, [layout.cost or 0], axes)
    return Valley(free, axes[:, free], curvatures, along)
