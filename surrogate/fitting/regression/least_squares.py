"""Least squares on terms that are added a batch at a time.

The QR factorization grows by block Gram-Schmidt, run twice where once is not enough (Björck,
Numerical Methods for Least Squares Problems), so earlier terms are never factorized again. Its
leading columns are the fit with fewer terms, and Q gives the leverages, hence the leave-one-out
error without refitting (Allen's PRESS).
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.chebyshev import Terms

_BLOCK_NUMBERS = 300_000  # candidates are judged in blocks that fit the processor's cache
_LEAST_BLOCK = 32
_LEAST_NOVELTY = 1e-6  # the share of a term's column that the present terms must leave unexplained
# A column that keeps this share of its length has lost too few digits to need a second pass.
_WELL_APART = 0.03
_LARGE_BATCH = 50  # a smaller one is not worth the short cuts
_LEVERAGE_GUARD = 1e-12  # keeps the error finite at a point that alone determines a term


class GrowingFit:
    """A fit of up to `capacity` terms to values (points, outputs) and perhaps their gradients.

    A `ridge` is for points that fill only a part of the cube. Each coefficient then costs as much
    as an error of ridge (1 + degree)^2 times its size, which keeps the fit tame in the rest.
    """

    def __init__(
        self,
        terms: Terms,
        values: Array,
        gradients: Array | None,
        *,
        capacity: int,
        ridge: float = 0.0,
    ) -> None:
        self.terms, self.capacity, self._ridge = terms, capacity, ridge
        self._mean = values.mean(axis=0)
        # With a ridge, each term brings one more equation: that its coefficient is zero.
        sides = terms.sides(values - self._mean, gradients)
        self._residual = np.pad(sides, ((0, capacity if ridge else 0), (0, 0)))
        self.exponents = np.zeros((0, terms.width), dtype=int)
        self._basis = np.empty((capacity, len(self._residual)))  # the transpose of Q
        self._R = np.zeros((capacity, capacity))
        self._projections = np.zeros((0, values.shape[1]))
        self._leverage = np.zeros((terms.points, terms.rows_per_point, terms.rows_per_point))

    @property
    def residual_norms(self) -> Array:
        return np.linalg.norm(self._residual, axis=0)

    def promise(self, exponents: Array) -> Array:
        """About how much of each output's squared residual each term would remove."""
        equations, gains = self.terms.equations, []
        size = max(_LEAST_BLOCK, _BLOCK_NUMBERS // equations)
        for first in range(0, len(exponents), size):
            part = exponents[first : first + size]
            columns = self.terms.columns(part)
            lengths = np.einsum("ij,ij->i", columns, columns)
            if self._ridge:  # on a part of the cube, much of a term is in the present ones
                overlap = columns @ self._basis[: len(self.exponents), :equations].T
                novel = lengths - np.einsum("ij,ij->i", overlap, overlap)
                lengths = np.maximum(novel, _LEAST_NOVELTY**2 * lengths) + self._costs(part) ** 2
            gains.append(
                (columns @ self._residual[:equations]) ** 2 / positive_or(lengths)[:, None]
            )
        return np.vstack(gains)

    def _costs(self, exponents: Array) -> Array:
        return self._ridge * (1.0 + exponents[:, : self.terms.axes].sum(axis=1)) ** 2

    def add(self, exponents: Array) -> int:
        """Add those terms that the points can tell from the present ones, and count them."""
        size, terms = len(self.exponents), self.terms
        columns = terms.columns(exponents)
        if self._ridge:
            own_rows = np.eye(len(exponents), self.capacity, size)
            columns = np.hstack([columns, self._costs(exponents)[:, None] * own_rows])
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
        """Each output's root-mean-square error at points left out of the fit one at a time."""
        terms = self.terms
        spare = (1 + _LEVERAGE_GUARD) * np.eye(terms.rows_per_point) - self._leverage
        residuals = self._residual[: terms.equations].reshape(
            terms.rows_per_point, terms.points, -1
        )
        errors = np.linalg.solve(spare, residuals.transpose(1, 0, 2))[:, 0]
        return np.sqrt(np.mean(errors**2, axis=0))

    def solution(self, sizes: Array) -> tuple[Array, Array]:
        """Exponents and coefficients of the fit in which output k uses the first sizes[k] terms."""
        size = sizes.max()
        is_used = np.arange(size)[:, None] < sizes
        coefficients = solve_triangular(self._R[:size, :size], self._projections[:size] * is_used)
        coefficients[0] += self._mean
        return self.exponents[:size], coefficients


def _orthogonalize(columns: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """With the vectors as rows: columns[kept] = overlap[kept] basis + R' Q."""
    lengths = positive_or(np.linalg.norm(columns, axis=1))
    overlap = columns @ basis.T
    columns -= overlap @ basis
    if len(columns) >= _LARGE_BATCH and (R := _factor_if_well_apart(columns, lengths)) is not None:
        Q = solve_triangular(R, np.eye(len(R)), trans="T") @ columns
        return overlap, Q, R, np.arange(len(columns))

    again = columns @ basis.T  # restores the orthogonality that was lost to round-off
    columns -= again @ basis
    Q, R = qr(columns.T, mode="economic", check_finite=False)
    kept = np.flatnonzero(np.abs(np.diag(R)) > _LEAST_NOVELTY * lengths[: len(R)])
    if len(kept) < len(columns):
        Q, R = np.linalg.qr(columns[kept].T)
    return overlap + again, Q.T, R, kept


def _factor_if_well_apart(columns: Array, lengths: Array) -> Array | None:
    """R from the Gram matrix, which is several times quicker than from reflections."""
    try:
        R = cholesky(columns @ columns.T, check_finite=False)
    except LinAlgError:
        return None
    return R if (np.diag(R) > _WELL_APART * lengths).all() else None
