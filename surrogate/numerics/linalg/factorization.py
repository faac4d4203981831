"""Equilibrated sparse LU, projection on a null space, and selection of independent rows."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import splu

from surrogate._arrays import Array
from surrogate.errors import DEGENERATE, SolveError
from surrogate.numerics.scaling import row_scales

_SMALL_DIAGONAL = 1e-6


class SingularError(SolveError):
    """The failure to factorize a matrix. A caller that knows the cause raises its own error."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message or f"A Jacobian is singular. {DEGENERATE}")


def factorize(matrix: sparse.sparray) -> sparse.linalg.SuperLU:
    """Return SuperLU's factors. Raise SingularError if the matrix is singular or not finite."""
    if not np.isfinite(matrix.data).all():
        raise SingularError
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise SingularError from None


class ScaledLU:
    """The LU factors of a square Jacobian, equilibrated by the `scales` of its variables.

    `row_scales` are those of its equations. Raises SingularError.
    """

    def __init__(self, jacobian: sparse.sparray, scales: Array) -> None:
        self.row_scales, self._scales = row_scales(jacobian, scales), scales
        self._factors = factorize(sparse.diags_array(1 / self.row_scales) @ (jacobian * scales))

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a right-hand side, or for each column of a matrix of them."""
        scaled = self._factors.solve((rhs.T / self.row_scales).T)
        return np.asarray((scaled.T * self._scales).T)


class NullSpaceProjection:
    """The orthogonal projection on the null space of a scaled matrix A, by the augmented system.

    A small `diagonal` makes the pivots come from A, whose condition is then not squared. It also
    multiplies the result by its inverse. Raises SingularError if A lacks full row rank.
    """

    def __init__(self, A: sparse.sparray, diagonal: float = 1.0) -> None:
        self._rows, self._columns = A.shape
        blocks = [[diagonal * sparse.eye_array(self._columns), A.T], [A, None]]
        self._factors = factorize(sparse.block_array(blocks, format="csc"))

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        """Return r and y with `vectors` = r + A' y and A r = 0. Each column is one vector."""
        zeros = np.zeros((self._rows, *vectors.shape[1:]))
        solution = self._factors.solve(np.concatenate([vectors, zeros]))
        return solution[: self._columns], solution[self._columns :]


def null_basis(jacobian: sparse.csc_array, scale: Array) -> Array:
    """Return a basis of the Jacobian's null space, orthonormal in units of `scale`."""
    rows, size = jacobian.shape
    if rows == 0:
        return np.diag(scale)
    scaled = sparse.diags_array(1 / row_scales(jacobian, scale)) @ (jacobian * scale)
    random_vectors = np.random.default_rng(0).standard_normal((size, size - rows))
    projected = NullSpaceProjection(scaled, _SMALL_DIAGONAL)(random_vectors)[0]
    return scale[:, None] * np.linalg.qr(projected)[0]


def choose_coordinates(jacobian: sparse.csc_array, scales: Array, weights: Array | float) -> Array:
    """Return the variables that best determine the others in these equations, by pivoted QR.

    A variable is given up for another only if that moves faster by the ratio of their `weights`.
    """
    basis = null_basis(jacobian, scales) * (weights / scales)[:, None]
    if not basis.size:
        return np.zeros(0, dtype=int)
    return np.sort(qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])


def independent_rows(matrix: Array, tolerance: float = 1e-7) -> list[int]:
    """Return the indices of the earliest rows that span the rest, by Gram-Schmidt."""
    basis = np.zeros((0, matrix.shape[1]))
    kept = []
    for index, row in enumerate(matrix):
        remainder = row - basis.T @ (basis @ row)
        if np.linalg.norm(remainder) > tolerance:
            basis = np.vstack([basis, remainder / np.linalg.norm(remainder)])
            kept.append(index)
    return kept
