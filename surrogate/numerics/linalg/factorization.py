"""Small pieces of linear algebra on one matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array
from surrogate.errors import DEGENERATE, SolveError
from surrogate.numerics.scaling import row_scales

_SMALL_DIAGONAL = 1e-6


class SingularError(SolveError):
    """A matrix cannot be factorized. A caller that knows more of the cause says so instead."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message or f"A matrix of slopes is singular. {DEGENERATE}")


def factorize(matrix: sparse.sparray) -> sparse.linalg.SuperLU:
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

    def solve(self, sides: Array) -> Array:
        """Return the solution for a right-hand side, or for each column of a matrix of them."""
        scaled = self._factors.solve((sides.T / self.row_scales).T)
        return np.asarray((scaled.T * self._scales).T)


class Projection:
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
    """Directions that keep the equations satisfied, orthonormal in units of `scale`."""
    rows, size = jacobian.shape
    if rows == 0:
        return np.diag(scale)
    scaled = sparse.diags_array(1 / row_scales(jacobian, scale)) @ (jacobian * scale)
    probes = np.random.default_rng(0).standard_normal((size, size - rows))
    projected = Projection(scaled, _SMALL_DIAGONAL)(probes)[0]
    return scale[:, None] * np.linalg.qr(projected)[0]


def independent_rows(matrix: Array, tolerance: float = 1e-7) -> list[int]:
    """The earliest rows that span the rest."""
    basis = np.zeros((0, matrix.shape[1]))
    kept = []
    for index, row in enumerate(matrix):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > tolerance:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return kept
