"""A square system R(z, p) = 0, linearized and factorized for many points at once."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array, positive_or
from surrogate.model.batch import evaluate, evaluate_sparse

_NONZEROS_PER_BATCH = 40_000  # keeps one factorization in the processor's cache


class SingularError(Exception):
    """The Jacobian cannot be factorized at the reference point."""


def factorize(matrix: sparse.sparray) -> sparse.linalg.SuperLU:
    if not np.isfinite(matrix.data).all():
        raise SingularError
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise SingularError from None


def row_scales(matrix: sparse.sparray, column_scales: Array) -> Array:
    return positive_or(abs(matrix) @ column_scales)


class System:
    """Newton steps and tangents, with scaling and elimination order fixed at a reference point.

    `spread` is how far each parameter is expected to move. Only the first `primal` unknowns
    count in step lengths; the rest are multipliers.
    """

    def __init__(
        self,
        symbols: tuple[ca.SX, ca.SX],
        residual: ca.SX,
        jacobian: ca.SX,
        reference: tuple[Array, Array],
        spread: Array,
        primal: int,
    ) -> None:
        z, p = self.symbols = symbols
        self.residual = residual = ca.densify(residual)
        self.primal = primal
        direction = ca.SX.sym("dp", p.numel())
        drift = ca.densify(ca.jtimes(residual, p, direction)) if p.numel() else 0 * residual
        self._residual = ca.Function("r", [z, p], [residual])
        self._drift = ca.Function("drift", [z, p, direction], [drift])
        self._newton = ca.Function("newton", [z, p], [residual, jacobian], {"cse": True})

        matrix = evaluate_sparse(self._newton, *reference)[1]
        drifts = self._drifts(reference[0][None], reference[1][None], np.diag(spread)[None])[0]
        self.scale = _natural_scale(matrix, reference[0], drifts)
        self._rows = row_scales(matrix, self.scale)
        self._plan(matrix)

    def _plan(self, matrix: sparse.csc_array) -> None:
        """Find the fill-reducing order once, and where each nonzero goes in it."""
        columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        weights = self.scale[columns] / self._rows[matrix.indices]
        scaled = sparse.csc_array((matrix.data * weights, matrix.indices, matrix.indptr))
        factors = factorize(scaled)
        self._row_order, self._column_place = np.argsort(factors.perm_r), factors.perm_c
        new_rows, new_columns = factors.perm_r[matrix.indices], factors.perm_c[columns]
        self._order = np.lexsort((new_rows, new_columns))
        self._weights = weights[self._order]
        self._reference = scaled.data[self._order]
        size, nonzeros = matrix.shape[0], matrix.nnz
        self._batch = max(1, _NONZEROS_PER_BATCH // nonzeros)
        blocks = np.arange(self._batch)[:, None]
        self._indices = (new_rows[self._order] + size * blocks).ravel().astype(np.int32)
        counts = np.tile(np.bincount(new_columns, minlength=size), self._batch)
        self._indptr = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)

    def _drifts(self, z: Array, p: Array, directions: Array) -> Array:
        """dR/dp times directions (points, k, parameters), as (points, k, equations)."""
        count, k, width = directions.shape
        repeated = (np.repeat(array, k, axis=0) for array in (z, p))
        (flat,) = evaluate(self._drift, *repeated, directions.reshape(count * k, width))
        return flat.reshape(count, k, z.shape[1])

    def residuals(self, z: Array, p: Array) -> Array:
        return evaluate(self._residual, z, p)[0]

    def is_solved(self, z: Array, p: Array) -> Array:
        """An independent check on Newton's verdict: the residual is negligible."""
        growth = np.maximum(1.0, np.abs(z / self.scale).max(axis=1))
        return np.abs(self.residuals(z, p) / self._rows).max(axis=1) <= 1e-9 * growth

    def length(self, steps: Array, z: Array) -> Array:
        """The largest relative change of any primal unknown."""
        n = self.primal
        return (np.abs(steps[:, :n]) / np.maximum(self.scale[:n], np.abs(z[:, :n]))).max(axis=1)

    def step(
        self, z: Array, p: Array, direction: Array, offset: Array, remaining: Array
    ) -> tuple[Array, Array]:
        """The Newton step for R = remaining * offset, and the slope dz/dt of that path.

        Along the path p moves by `direction` and `remaining` falls by one per unit of t.
        """
        residual, data = evaluate(self._newton, z, p)
        (drift,) = evaluate(self._drift, z, p, direction)
        sides = np.stack([remaining[:, None] * offset - residual, -drift - offset], axis=1)
        solved = self._solve(data, sides)
        return solved[:, 0], solved[:, 1]

    def tangents(self, z: Array, p: Array) -> Array:
        """dz/dp as (points, unknowns, parameters)."""
        directions = np.broadcast_to(np.eye(p.shape[1]), (len(p), p.shape[1], p.shape[1]))
        data = evaluate(self._newton, z, p)[1]
        return self._solve(data, -self._drifts(z, p, directions)).transpose(0, 2, 1)

    def _solve(self, data: Array, sides: Array) -> Array:
        """Solve each point's Jacobian for its sides (points, k, equations); NaN if singular."""
        with np.errstate(all="ignore"):
            data = data[:, self._order] * self._weights
            sides = (sides / self._rows)[:, :, self._row_order]
            broken = ~np.isfinite(data.sum(axis=1) + sides.sum(axis=(1, 2)))
            data[broken], sides[broken] = self._reference, 0.0
            solved = np.empty_like(sides)
            for first in range(0, len(data) if sides.size else 0, self._batch):
                part = slice(first, first + self._batch)
                solved[part] = self._solve_stacked(data[part], sides[part])
            solved[broken] = np.nan
            return solved[:, :, self._column_place] * self.scale

    def _solve_stacked(self, data: Array, sides: Array) -> Array:
        count, k, size = sides.shape
        structure = (self._indices[: data.size], self._indptr[: count * size + 1])
        matrix = sparse.csc_array((data.ravel(), *structure), shape=(count * size, count * size))
        matrix.has_canonical_format = True
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            if count == 1:
                return np.full_like(sides, np.nan)
            halves = (slice(0, count // 2), slice(count // 2, count))
            return np.concatenate([self._solve_stacked(data[h], sides[h]) for h in halves])
        solved = factors.solve(sides.transpose(1, 0, 2).reshape(k, count * size).T)
        return np.asarray(solved).T.reshape(k, count, size).transpose(1, 0, 2)


def _natural_scale(matrix: sparse.csc_array, z: Array, drifts: Array) -> Array:
    """Each unknown's size: its value, its expected movement, or what round-off allows."""
    rows = row_scales(matrix, positive_or(np.abs(z)))
    factors = factorize(sparse.diags_array(1 / rows) @ matrix)
    movement = np.abs(factors.solve(np.nan_to_num(drifts / rows).T)).sum(axis=1)
    size = np.maximum(np.abs(z), movement)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(z), 4))
    round_off = np.abs(factors.solve((abs(matrix) @ size / rows)[:, None] * signs)).max(axis=1)
    size = np.maximum(size, 1e-4 * round_off)
    return np.where(size > 1e-30, size, 1.0)
