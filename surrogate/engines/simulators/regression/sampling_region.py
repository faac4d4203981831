"""The sampling region for regression: a thin neighbourhood of a simulator's optimal manifold."""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.valley import find_valley
from surrogate.engines.simulators.engine import BlackBoxEngine

# Fractions of the variables' scales.
_RADIUS = 0.1
_MAX_RUN_DISTANCE = 0.4  # from the nominal optimum, for an earlier run to join the training set
_MIN_RUN_SEPARATION = 0.01  # closer runs are duplicates
_MAX_RADII = 2  # in a valley, a run further from the optimal manifold spoils the fit


class SamplingRegion:
    """A box in the inputs around each optimum. Each row of `axes` is one of its semi-axes.

    In a valley, the semi-axes lie along and across the valley. The coordinates x @ `rotation` then
    follow them, and the optimal manifold runs along the axes of the disturbances. Without a valley,
    `rotation` is the identity.
    """

    def __init__(self, engine: BlackBoxEngine) -> None:
        self._engine = engine
        simulator, optimum, inputs = (
            engine.simulator,
            engine.nominal_optimum,
            len(engine.layout.inputs),
        )
        radii = _RADIUS * simulator.scale[:inputs]
        self.axes: Array = np.diag(radii)
        self.rotation: Array = np.eye(len(simulator.scale))
        self._valley = find_valley(
            simulator, optimum.derivatives, optimum.steps.lengths, optimum.noise
        )
        if self._valley is not None:
            # The cost rises equally along every axis, but none is shorter than a difference step.
            eigenvalues = np.maximum(self._valley.eigenvalues, np.finfo(float).tiny)
            principal_radii = _RADIUS * np.sqrt(eigenvalues[0] / eigenvalues)
            self.axes = self._valley.step_matrix(
                radii, np.maximum(principal_radii, self._valley.lengths)
            )
            steps = np.eye(len(simulator.scale))
            steps[:inputs, :inputs] = self.axes / radii[:, None]
            steps[inputs:, :inputs] = (
                engine.reduced_derivatives(engine.nominal.active).Fs[:inputs].T
            )
            self.rotation = np.linalg.inv(steps)

    def to_axis_coordinates(self, steps: Array) -> Array:
        """Return steps of the inputs as multiples of each of the `axes`."""
        return np.asarray(np.linalg.solve(self.axes.T, steps.T).T)

    def perturb(self, points: Array, random: np.random.Generator) -> Array:
        """Return `points` of the optimal manifold, each perturbed uniformly within the region."""
        simulator, inputs, points = self._engine.simulator, len(self.axes), points.copy()
        points[:, :inputs] += random.uniform(-1, 1, (len(points), inputs)) @ self.axes
        return np.clip(points, simulator.lower, simulator.upper)

    def earlier_runs(self) -> Array:
        """Return the runs of the search for the nominal optimum that suit the training set.

        A run very near an earlier one is left out, since a warm-started solver hardly iterates for
        it.
        """
        optimum, scale = self._engine.nominal_optimum, self._engine.simulator.scale
        kept = [optimum.derivatives.values]
        for run in optimum.runs:
            distances = np.abs((np.array(kept) - run)[:, : len(scale)] / scale).max(axis=1)
            is_new = distances.min() >= _MIN_RUN_SEPARATION
            if (
                is_new
                and distances[0] <= _MAX_RUN_DISTANCE
                and not self._is_outside_valley(run[: len(scale)])
            ):
                kept.append(run)
        return np.array(kept)

    def _is_outside_valley(self, x: Array) -> bool:
        if self._valley is None:
            return False
        offsets = (
            (x - self._engine.nominal_optimum.x) @ self.rotation / self._engine.simulator.scale
        )
        return bool(np.abs(offsets[: len(self.axes)]).max() > _MAX_RADII * _RADIUS)
