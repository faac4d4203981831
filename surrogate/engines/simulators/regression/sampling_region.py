"""The thin region around a simulator's optimal surface in which its responses are learnt."""

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.valley import find_valley
from surrogate.engines.simulators.engine import BlackBoxEngine

# Shares of the variables' scales.
_RADIUS = 0.1
_NEARBY = 0.4  # how far from nominal an earlier run may lie and still count
_APART = 0.01  # runs that are closer than this are one
_UP_THE_WALL = 2  # times the tube's width across a valley, beyond which a run only misleads


class SamplingRegion:
    """Each row of `axes` is a move of the inputs from its middle to its side.

    In a valley they go along it and across it. Points x @ `turn` then have those axes, and the
    optimal surface runs along the disturbances' own. Elsewhere `turn` changes nothing.
    """

    def __init__(self, engine: BlackBoxEngine) -> None:
        self._engine = engine
        probe, centre, inputs = engine.probe, engine.centre, len(engine.layout.inputs)
        radii = _RADIUS * probe.scale[:inputs]
        self.axes: Array = np.diag(radii)
        self.turn: Array = np.eye(len(probe.scale))
        self._valley = find_valley(probe, centre.taylor, centre.steps.lengths, centre.noise)
        if self._valley is not None:
            # The cost rises equally along every axis, but none is shorter than a difference step.
            curvatures = np.maximum(self._valley.curvatures, np.finfo(float).tiny)
            widths = _RADIUS * np.sqrt(curvatures[0] / curvatures)
            self.axes = self._valley.moves(radii, np.maximum(widths, self._valley.lengths))
            moves = np.eye(len(probe.scale))
            moves[:inputs, :inputs] = self.axes / radii[:, None]
            moves[inputs:, :inputs] = engine.expand(engine.nominal.active).Fs[:inputs].T
            self.turn = np.linalg.inv(moves)

    def in_radii(self, moves: Array) -> Array:
        """Moves of the inputs, as multiples of each of the `axes`."""
        return np.asarray(np.linalg.solve(self.axes.T, moves.T).T)

    def scatter(self, points: Array, random: np.random.Generator) -> Array:
        """Points of the optimal surface, each moved to a random place in the tube."""
        probe, inputs, points = self._engine.probe, len(self.axes), points.copy()
        points[:, :inputs] += random.uniform(-1, 1, (len(points), inputs)) @ self.axes
        return np.clip(points, probe.lower, probe.upper)

    def earlier_runs(self) -> Array:
        """Those of the search for the nominal optimum. A run right after one beside it is left
        out, since a warm-started solver hardly moves for it."""
        centre, scale = self._engine.centre, self._engine.probe.scale
        kept = [centre.taylor.values]
        for run in centre.runs:
            distances = np.abs((np.array(kept) - run)[:, : len(scale)] / scale).max(axis=1)
            is_new = distances.min() >= _APART
            if is_new and distances[0] <= _NEARBY and not self._is_up_the_wall(run[: len(scale)]):
                kept.append(run)
        return np.array(kept)

    def _is_up_the_wall(self, x: Array) -> bool:
        if self._valley is None:
            return False
        offsets = (x - self._engine.centre.x) @ self.turn / self._engine.probe.scale
        return bool(np.abs(offsets[: len(self.axes)]).max() > _UP_THE_WALL * _RADIUS)
