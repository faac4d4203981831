"""Newton's method on many points at once, for the corrector step of a continuation.

Once a point's steps are short it goes on with the factors that it has (the chord method; Kelley,
Iterative Methods for Linear and Nonlinear Equations), so that a step costs only a residual. Step
lengths are relative changes of the unknowns, as `System.length` measures them.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.continuation.system import System
from surrogate.numerics.linalg.batched_lu import BatchedLU

_NEWTON_ITERATIONS = 14
_NEWTON_RATE = 0.6  # a step that is longer than this share of the last is not converging
# On an ill-conditioned model the first steps may overshoot and still converge, if they stay short.
_PATIENT_ITERATIONS = 9
_PATIENT_LENGTH = 0.1
_CHORD_LENGTH = 0.01  # below this, the Jacobian hardly changes any more
_CHORD_ITERATIONS = 8
_CHORD_RATE = 0.1  # chord steps that shrink more slowly are better served by a new Jacobian
_CONVERGED = 1e-8
_DIFFERENCE = 1e-6  # of a path's length, for the residual's slope along it


@dataclass(frozen=True)
class Goals:
    """Each point solves R(z, `p`) = `left` * `offset`, on a path that moves p by `direction`."""

    p: Array
    direction: Array
    offset: Array
    left: Array


@dataclass(frozen=True)
class Corrected:
    """`z` is NaN where Newton's method failed. `slopes` is dz/dt along the path, and `responses`
    (points, pushes, unknowns) solves the Jacobian for the system's pushes."""

    z: Array
    slopes: Array
    responses: Array


def correct(system: System, guess: Array, goals: Goals) -> Corrected:
    return _Corrector(system, guess, goals).run()


class _Corrector:
    def __init__(self, system: System, guess: Array, goals: Goals) -> None:
        self.system, self.goals = system, goals
        self.z, self.targets = guess.copy(), goals.left * goals.offset
        self.solved = np.zeros(len(guess), dtype=bool)
        self.slopes = np.full(guess.shape, np.nan)
        self.responses = np.full((len(guess), *system.pushes.shape), np.nan)

    def run(self) -> Corrected:
        system, z = self.system, self.z
        live, last_lengths = np.arange(len(z)), np.full(len(z), np.inf)
        for iteration in range(_NEWTON_ITERATIONS):
            residuals, factors = system.linearize(z[live], self.goals.p[live])
            steps = factors.solve((self.targets[live] - residuals)[:, None])[:, 0]
            lengths = system.length(steps, z[live])
            z[live] += steps
            contracting = lengths <= np.maximum(_NEWTON_RATE * last_lengths[live], _CONVERGED)
            last_lengths[live] = lengths
            near = contracting & (lengths <= _CHORD_LENGTH)
            factors = factors.take(near)  # frees the others
            if near.any():
                self._finish_by_chords(live[near], factors, lengths[near])
            del factors  # or two sets would be in memory while the next is made
            patient = (iteration < _PATIENT_ITERATIONS) & (lengths <= _PATIENT_LENGTH)
            live = live[(contracting | patient) & ~self.solved[live]]
            if not live.size:
                break
        z[~self.solved] = np.nan
        return Corrected(z, self.slopes, self.responses)

    def _finish_by_chords(self, rows: Array, factors: BatchedLU, last_lengths: Array) -> None:
        """A row is solved when a small residual confirms a small step."""
        system, z = self.system, self.z
        for iteration in range(_CHORD_ITERATIONS):
            residuals = system.residuals(z[rows], self.goals.p[rows])
            misses = self.targets[rows] - residuals
            if iteration == 0:
                steps = self._step_with_slopes(rows, factors, residuals)
            else:
                steps = factors.solve(misses[:, None])[:, 0]
            lengths = system.length(steps, z[rows])
            fast = lengths <= np.maximum(_CHORD_RATE * last_lengths, _CONVERGED)
            z[rows[fast]] += steps[fast]
            done = fast & (lengths <= _CONVERGED) & system.is_negligible(misses, z[rows])
            self.solved[rows] = done
            going = fast & ~done
            if not going.any():
                return
            rows, factors, last_lengths = rows[going], factors.take(going), lengths[going]

    def _step_with_slopes(self, rows: Array, factors: BatchedLU, residuals: Array) -> Array:
        """A chord step. The slopes and responses are found with it, since one solve serves all."""
        system, goals = self.system, self.goals
        behind = system.residuals(self.z[rows], goals.p[rows] - _DIFFERENCE * goals.direction[rows])
        drifts = (behind - residuals) / _DIFFERENCE - goals.offset[rows]
        pushes = np.broadcast_to(system.pushes, (len(rows), *system.pushes.shape))
        sides = [(self.targets[rows] - residuals)[:, None], drifts[:, None], pushes]
        found = factors.solve(np.concatenate(sides, axis=1))
        self.slopes[rows], self.responses[rows] = found[:, 1], found[:, 2:]
        return found[:, 0]
