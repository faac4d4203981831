"""A square system R(z, p) = 0, linearized for many points at once."""

import copy

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.numerics.evaluation import evaluate, evaluate_sparse
from surrogate.numerics.linalg.batched_lu import BatchedLU, LUPlan
from surrogate.numerics.linalg.factorization import ScaledLU
from surrogate.numerics.scaling import row_scales

_MOST_SEARCHED = 500  # unknowns: the search for common terms grows faster than the model
_AS_GOOD_AS_ZERO = 1e-7  # of what a push would move an unknown by
# Steps of 1e-8 of a size count as converged, and must stay above round-off. A larger share of it
# would let an ill-conditioned model pass for solved too early.
_ROUND_OFF_SHARE = 1e-7
_LEAST_SIZE = 1e-30


class System:
    """Scaling and the order of elimination are fixed at a reference point.

    `spread` is how far each parameter is expected to move. Only the first `primal` unknowns
    count in step lengths; the rest are multipliers. The rows of `pushes` are changes of R whose
    effect on z is wanted at every solution.
    """

    def __init__(
        self,
        symbols: tuple[ca.SX, ca.SX],
        residual: ca.SX,
        jacobian: ca.SX,
        reference: tuple[Array, Array],
        spread: Array,
        primal: int,
        pushes: Array | None = None,
    ) -> None:
        z, p = self.symbols = symbols
        self.residual = residual = ca.densify(residual)
        self.primal, self._spread = primal, spread
        self.pushes = np.zeros((0, z.numel())) if pushes is None else pushes
        shared = {"cse": z.numel() <= _MOST_SEARCHED}
        self._residual = ca.Function("r", [z, p], [residual], shared)
        self._newton = ca.Function("newton", [z, p], [residual, jacobian], shared)
        self._R_p = ca.Function("R_p", [z, p], [ca.densify(ca.jacobian(residual, p))])
        self._refer(*reference)

    def _refer(self, z: Array, p: Array) -> None:
        matrix = evaluate_sparse(self._newton, z, p)[1]
        drifts = self.drifts(z[None], p[None])[0] * self._spread[:, None]
        self.scale = _natural_scale(matrix, z, drifts, self.pushes)
        self._rows = row_scales(matrix, self.scale)
        self._plan = LUPlan(matrix, self._rows, self.scale)

    def referred_to(self, z: Array, p: Array, spread: Array | None = None) -> "System":
        other = copy.copy(self)
        other._spread = self._spread if spread is None else spread
        other._refer(z, p)
        return other

    def residuals(self, z: Array, p: Array) -> Array:
        return evaluate(self._residual, z, p)[0]

    def linearize(self, z: Array, p: Array) -> tuple[Array, BatchedLU]:
        residuals, nonzeros = evaluate(self._newton, z, p)
        return residuals, self._plan.factor(nonzeros)

    def drifts(self, z: Array, p: Array) -> Array:
        """dR/dp as (points, parameters, equations)."""
        return evaluate(self._R_p, z, p)[0].reshape(*p.shape, z.shape[1])

    def tangents(self, z: Array, p: Array) -> Array:
        """dz/dp as (points, unknowns, parameters)."""
        parts = [(z[rows], p[rows]) for rows in self.batches(len(z))]
        found = [self.linearize(*part)[1].solve(-self.drifts(*part)) for part in parts]
        return np.concatenate(found).transpose(0, 2, 1)

    def batches(self, count: int) -> list[slice]:
        """Into which to cut that many points. A large model takes only a few at a time."""
        return self._plan.batches(count)

    def is_negligible(self, residuals: Array, z: Array) -> Array:
        growth = np.maximum(1.0, np.abs(z / self.scale).max(axis=1))
        return np.abs(residuals / self._rows).max(axis=1) <= SOLVE_ACCURACY * growth

    def length(self, steps: Array, z: Array) -> Array:
        """The largest relative change of any primal unknown."""
        n = self.primal
        return (np.abs(steps[:, :n]) / np.maximum(self.scale[:n], np.abs(z[:, :n]))).max(axis=1)


def _natural_scale(matrix: sparse.csc_array, z: Array, drifts: Array, pushes: Array) -> Array:
    """Each unknown's size: its value, its expected movement, or what round-off allows."""
    factors = ScaledLU(matrix, positive_or(np.abs(z)))
    movement, pushed = (
        np.abs(factors.solve(np.nan_to_num(sides).T)).sum(axis=1) for sides in (drifts, pushes)
    )
    # A push can move a flat optimum very far, so it only sizes what is otherwise zero.
    size = np.maximum(np.abs(z), movement)
    size = np.where(size < _AS_GOOD_AS_ZERO * pushed, pushed, size)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(z), 4))
    round_off = np.abs(factors.solve((abs(matrix) @ size)[:, None] * signs)).max(axis=1)
    size = np.maximum(size, _ROUND_OFF_SHARE * round_off)
    return np.where(size > _LEAST_SIZE, size, 1.0)
