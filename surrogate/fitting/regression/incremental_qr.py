"""Incremental least squares by block Gram-Schmidt QR, with leave-one-out errors (PRESS).

The QR factorization grows by block Gram-Schmidt, run twice where once is not enough (Björck,
Numerical Methods for Least Squares Problems), so earlier terms are never factorized again. Its
leading columns are the fit with fewer terms, and Q gives the leverages, hence the leave-one-out
error without refitting (Allen's PRESS).
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ROUND_OFF
from surrogate.fitting.regression.chebyshev import ChebyshevTerms

_BLOCK_ENTRIES = 300_000  # candidates are scored in blocks that fit the processor's cache
_MIN_BLOCK = 32
_RANK_TOLERANCE = 1e-6  # the fraction of a new column that must be orthogonal to the present ones
# A column that keeps this fraction of its norm has lost too few digits to need a second pass.
_REORTHOGONALIZE_BELOW = 0.03
_LARGE_BATCH = 50  # Cholesky QR saves no time on a smaller batch


class IncrementalLeastSquares:
    """A least-squares fit that grows by batches of terms, up to `capacity`.

    It fits values (points, outputs), and their gradients if given. A `ridge` penalty is for points
    that fill only a part of the cube. Each coefficient then adds a residual of ridge (1 + degree)^2
    times its value, which keeps the fit moderate in the rest of the cube.
    """

    def __init__(
        self,
        terms: ChebyshevTerms,
        values: Array,
        gradients: Array | None,
        *,
        capacity: int,
        ridge: float = 0.0,
    ) -> None:
        self.terms, self.capacity, self._ridge = terms, capacity, ridge
        self._mean = values.mean(axis=0)
        # With a ridge, each term brings one more equation: that its coefficient is zero.
        rhs = terms.right_hand_sides(values - self._mean, gradients)
        self._residual = np.pad(rhs, ((0, capacity if ridge else 0), (0, 0)))
        self.exponents = np.zeros((0, terms.index_length), dtype=int)
        self._basis = np.empty((capacity, len(self._residual)))  # the transpose of Q
        self._R = np.zeros((capacity, capacity))
        self._projections = np.zeros((0, values.shape[1]))
        self._leverage = np.zeros((terms.points, terms.rows_per_point, terms.rows_per_point))
        self._overlaps: dict[bytes, tuple[int, float]] = {}

    @property
    def residual_norms(self) -> Array:
        """The norm of each output's residual."""
        return np.linalg.norm(self._residual, axis=0)

    def predicted_reductions(self, exponents: Array) -> Array:
        """Estimate the reduction of each output's squared residual by each of these terms."""
        equations, reductions = self.terms.equations, []
        size = max(_MIN_BLOCK, _BLOCK_ENTRIES // equations)
        for first in range(0, len(exponents), size):
            part = exponents[first : first + size]
            columns = self.terms.columns(part)
            squared_norms = np.einsum("ij,ij->i", columns, columns)
            # On a part of the cube, much of a term is in the present ones.
            if self._ridge or not self.terms.fills_cube:
                orthogonal = squared_norms - self._squared_overlaps(part, columns)
                squared_norms = (
                    np.maximum(orthogonal, _RANK_TOLERANCE**2 * squared_norms)
                    + self._ridge_penalties(part) ** 2
                )
            reductions.append(
                (columns @ self._residual[:equations]) ** 2 / positive_or(squared_norms)[:, None]
            )
        return np.vstack(reductions)

    def _squared_overlaps(self, exponents: Array, columns: Array) -> Array:
        """Return the squared norms of these terms' projections on the basis.

        The basis only grows, so a term that was scored before needs only the vectors added since.
        """
        keys, size = [row.tobytes() for row in exponents], len(self.exponents)
        sizes, sums = np.array([self._overlaps.get(key, (0, 0.0)) for key in keys]).T
        for before in np.unique(sizes):
            rows = sizes == before
            overlap = columns[rows] @ self._basis[int(before) : size, : self.terms.equations].T
            sums[rows] += np.einsum("ij,ij->i", overlap, overlap)
        self._overlaps.update((key, (size, total)) for key, total in zip(keys, sums.tolist()))
        return np.asarray(sums)

    def _ridge_penalties(self, exponents: Array) -> Array:
        return self._ridge * (1.0 + exponents[:, : self.terms.axes].sum(axis=1)) ** 2

    def add(self, exponents: Array) -> int:
        """Add the terms that are linearly independent of the present ones. Return their number."""
        size, terms = len(self.exponents), self.terms
        columns = terms.columns(exponents)
        if self._ridge:
            own_rows = np.eye(len(exponents), self.capacity, size)
            columns = np.hstack([columns, self._ridge_penalties(exponents)[:, None] * own_rows])
        overlap, Q, R, kept = _orthogonalize(columns, self._basis[:size])

        end = size + len(kept)
        self._R[:size, size:end], self._R[size:end, size:end] = overlap[kept].T, R
        self._basis[size:end] = Q
        self.exponents = np.vstack([self.exponents, exponents[kept]])

        projections = Q @ self._residual
        self._projections = np.vstack([self._projections, projections])
        self._residual -= Q.T @ projections
        by_point = Q[:, : terms.equations].reshape(len(kept), terms.rows_per_point, terms.points).T
        by_point = np.ascontiguousarray(by_point)
        self._leverage += by_point @ by_point.transpose(0, 2, 1)
        return len(kept)

    def left_out_errors(self) -> Array:
        """Return each output's root-mean-square leave-one-out error."""
        terms = self.terms
        # ROUND_OFF keeps the error finite at a point that alone determines a term.
        complement = (1 + ROUND_OFF) * np.eye(terms.rows_per_point) - self._leverage
        residuals = self._residual[: terms.equations].reshape(
            terms.rows_per_point, terms.points, -1
        )
        errors = np.linalg.solve(complement, residuals.transpose(1, 0, 2))[:, 0]
        return np.sqrt(np.mean(errors**2, axis=0))

    def solution(self, sizes: Array) -> tuple[Array, Array]:
        """Return exponents and coefficients, with output k using the first sizes[k] terms."""
        size = sizes.max()
        is_used = np.arange(size)[:, None] < sizes
        coefficients = solve_triangular(self._R[:size, :size], self._projections[:size] * is_used)
        coefficients[0] += self._mean
        return self.exponents[:size], coefficients


def _orthogonalize(columns: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """Return overlap, Q, R and kept, with columns[kept] = overlap[kept] basis + R' Q by rows."""
    norms = positive_or(np.linalg.norm(columns, axis=1))
    overlap = columns @ basis.T
    columns -= overlap @ basis
    if len(columns) >= _LARGE_BATCH and (R := _cholesky_qr_factor(columns, norms)) is not None:
        Q = solve_triangular(R, np.eye(len(R)), trans="T") @ columns
        return overlap, Q, R, np.arange(len(columns))

    correction = columns @ basis.T  # restores the orthogonality that was lost to round-off
    columns -= correction @ basis
    Q, R = qr(columns.T, mode="economic", check_finite=False)
    kept = np.flatnonzero(np.abs(np.diag(R)) > _RANK_TOLERANCE * norms[: len(R)])
    if len(kept) < len(columns):
        Q, R = np.linalg.qr(columns[kept].T)
    return overlap + correction, Q.T, R, kept


def _cholesky_qr_factor(columns: Array, norms: Array) -> Array | None:
    """Return R from the Gram matrix, or None if the columns are nearly dependent.

    This is several times quicker than Householder reflections.
    """
    try:
        R = cholesky(columns @ columns.T, check_finite=False)
    except LinAlgError:
        return None
    return R if (np.diag(R) > _REORTHOGONALIZE_BELOW * norms).all() else None
