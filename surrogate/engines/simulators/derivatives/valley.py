"""Detection of a narrow valley in a simulator's cost, from the eigenvalues of its Hessian.

In an ill-conditioned valley, a long step along any one input raises the cost steeply and unevenly,
which hides the small second derivative along the valley. So finite differences and training points
follow the Hessian's eigenvectors: long steps along the valley, and short steps across it.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import PointDerivatives
from surrogate.engines.simulators.derivatives.step_lengths import MAX_STEP, step_lengths
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator

_MIN_CONDITION_NUMBER = 5  # the ratio of the largest eigenvalue to the smallest


@dataclass(frozen=True)
class Valley:
    """The principal axes of the cost's Hessian in the inputs `free`, which are off their bounds.

    Each row of `directions` is an eigenvector, one scale long. It has one of the ascending
    `eigenvalues`, and one of the finite-difference `lengths`.
    """

    free: Array
    directions: Array
    eigenvalues: Array
    lengths: Array

    def step_matrix(self, axis_lengths: Array, lengths: Array) -> Array:
        """Return one step for each input, as rows, with these `lengths` along the `directions`.

        Inputs that are not free keep their `axis_lengths`.
        """
        steps = np.diag(axis_lengths)
        steps[np.ix_(self.free, self.free)] = lengths[:, None] * self.directions
        return steps


def find_valley(
    simulator: CachedSimulator, derivatives: PointDerivatives, lengths: Array, noise: Array
) -> Valley | None:
    """Return the valley at an optimum, given `derivatives` from steps of these `lengths`.

    Return None if there is no valley, or if a constraint is so near that it determines the optimum.
    """
    layout, count = simulator.layout, len(simulator.layout.inputs)
    u, scale, lengths = derivatives.values[:count], simulator.scale[:count], lengths[:count]
    constraints = [signal.column for signal in layout.constraints.values()]
    if (
        derivatives.values[constraints]
        + np.abs(derivatives.jacobian[constraints, :count]) @ lengths
        > 0
    ).any():
        return None
    free = np.flatnonzero(
        np.minimum(u - simulator.lower[:count], simulator.upper[:count] - u) > lengths
    )
    if len(free) < 2:
        return None
    hessian = derivatives.hessians[layout.cost, :count, :count] * np.outer(scale, scale)
    eigenvalues, directions = np.linalg.eigh(hessian[np.ix_(free, free)])
    cost_noise = float(noise[layout.cost])
    if eigenvalues[-1] <= _MIN_CONDITION_NUMBER * max(eigenvalues[0], cost_noise / MAX_STEP**2):
        return None
    axes = np.zeros((len(free), derivatives.jacobian.shape[1]))
    axes[:, free] = directions.T * scale[free]
    principal_lengths = step_lengths(simulator, derivatives, noise, [layout.cost or 0], axes)
    return Valley(free, axes[:, free], eigenvalues, principal_lengths)
