"""The corrector of a continuation: Newton's method and chord steps, on many points at once.

Once a point's steps are short, its LU factors are reused (the chord method; Kelley, Iterative
Methods for Linear and Nonlinear Equations), so that a step costs only a residual. Step lengths are
relative changes of the unknowns, as `ParametricSystem.step_length` measures them.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.linalg.batched_lu import BatchedLU

_NEWTON_ITERATIONS = 14
_NEWTON_RATE = 0.6  # a step that is longer than this fraction of the last is not converging
# On an ill-conditioned model the first steps may overshoot and still converge, if they stay short.
_NONMONOTONE_ITERATIONS = 9
_NONMONOTONE_LENGTH = 0.1
_CHORD_LENGTH = 0.01  # below this, the Jacobian hardly changes any more
_CHORD_ITERATIONS = 8
_CHORD_RATE = 0.1  # chord steps that shrink more slowly are better served by a new Jacobian
_STEP_TOLERANCE = 1e-8
_DIFFERENCE_STEP = 1e-6  # of a path's length, for the residual's derivative along it


@dataclass(frozen=True)
class PathPoints:
    """The equations R(z, `p`) = `remaining` * `offset` at one point of each homotopy path.

    A whole path changes p by `direction`, and `remaining` is the fraction of it that is left.
    """

    p: Array
    direction: Array
    offset: Array
    remaining: Array


@dataclass(frozen=True)
class CorrectorResult:
    """The corrected points `z`, which are NaN where Newton's method failed.

    `tangents` is dz/dt along the path. `responses` (points, perturbations, unknowns) solves the
    linearized system for its perturbations.
    """

    z: Array
    tangents: Array
    responses: Array


def correct(system: ParametricSystem, guess: Array, path_points: PathPoints) -> CorrectorResult:
    """Solve the equations of each path point by Newton's method, from its `guess`."""
    return _Corrector(system, guess, path_points).run()


class _Corrector:
    def __init__(self, system: ParametricSystem, guess: Array, path_points: PathPoints) -> None:
        self.system, self.path_points = system, path_points
        self.z, self.targets = guess.copy(), path_points.remaining * path_points.offset
        self.solved = np.zeros(len(guess), dtype=bool)
        self.tangents = np.full(guess.shape, np.nan)
        self.responses = np.full((len(guess), *system.perturbations.shape), np.nan)

    def run(self) -> CorrectorResult:
        system, z = self.system, self.z
        pending, last_lengths = np.arange(len(z)), np.full(len(z), np.inf)
        for iteration in range(_NEWTON_ITERATIONS):
            residuals, factors = system.linearize(z[pending], self.path_points.p[pending])
            steps = factors.solve((self.targets[pending] - residuals)[:, None])[:, 0]
            lengths = system.step_length(steps, z[pending])
            z[pending] += steps
            contracting = lengths <= np.maximum(
                _NEWTON_RATE * last_lengths[pending], _STEP_TOLERANCE
            )
            last_lengths[pending] = lengths
            near = contracting & (lengths <= _CHORD_LENGTH)
            factors = factors.take(near)  # frees the others
            if near.any():
                self._finish_by_chords(pending[near], factors, lengths[near])
            del factors  # or two sets would be in memory while the next is made
            nonmonotone = (iteration < _NONMONOTONE_ITERATIONS) & (lengths <= _NONMONOTONE_LENGTH)
            pending = pending[(contracting | nonmonotone) & ~self.solved[pending]]
            if not pending.size:
                break
        z[~self.solved] = np.nan
        return CorrectorResult(z, self.tangents, self.responses)

    def _finish_by_chords(self, rows: Array, factors: BatchedLU, last_lengths: Array) -> None:
        """Take chord steps. A row is solved when a small residual confirms a small step."""
        system, z = self.system, self.z
        for iteration in range(_CHORD_ITERATIONS):
            residuals = system.residuals(z[rows], self.path_points.p[rows])
            errors = self.targets[rows] - residuals
            if iteration == 0:
                steps = self._step_with_tangents(rows, factors, residuals)
            else:
                steps = factors.solve(errors[:, None])[:, 0]
            lengths = system.step_length(steps, z[rows])
            fast = lengths <= np.maximum(_CHORD_RATE * last_lengths, _STEP_TOLERANCE)
            z[rows[fast]] += steps[fast]
            done = fast & (lengths <= _STEP_TOLERANCE) & system.is_negligible(errors, z[rows])
            self.solved[rows] = done
            unfinished = fast & ~done
            if not unfinished.any():
                return
            rows, factors, last_lengths = (
                rows[unfinished],
                factors.take(unfinished),
                lengths[unfinished],
            )

    def _step_with_tangents(self, rows: Array, factors: BatchedLU, residuals: Array) -> Array:
        """Return a chord step, and store the tangents and responses from the same solve."""
        system, path_points = self.system, self.path_points
        behind = system.residuals(
            self.z[rows], path_points.p[rows] - _DIFFERENCE_STEP * path_points.direction[rows]
        )
        R_t = (behind - residuals) / _DIFFERENCE_STEP - path_points.offset[rows]
        perturbations = np.broadcast_to(
            system.perturbations, (len(rows), *system.perturbations.shape)
        )
        rhs = [(self.targets[rows] - residuals)[:, None], R_t[:, None], perturbations]
        solution = factors.solve(np.concatenate(rhs, axis=1))
        self.tangents[rows], self.responses[rows] = solution[:, 1], solution[:, 2:]
        return solution[:, 0]
