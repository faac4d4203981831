"""Small pieces of linear algebra on one matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array, positive_or
from surrogate.errors import DEGENERATE, SolveError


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


def row_scales(matrix: sparse.sparray, column_scales: Array) -> Array:
    """The size of each row's terms."""
    return positive_or(abs(matrix) @ column_scales)


def null_basis(jacobian: sparse.csc_array, scale: Array) -> Array:
    """Directions that keep the equations satisfied, orthonormal in units of `scale`."""
    rows, size = jacobian.shape
    if rows == 0:
        return np.diag(scale)
    scaled = sparse.diags_array(1 / row_scales(jacobian, scale)) @ (jacobian * scale)
    # The small diagonal makes the pivots come from the Jacobian, whose condition is not squared.
    augmented = sparse.block_array([[1e-6 * sparse.eye_array(size), scaled.T], [scaled, None]])
    probes = np.zeros((size + rows, size - rows))
    probes[:size] = np.random.default_rng(0).standard_normal((size, size - rows))
    projected = factorize(augmented.tocsc()).solve(probes)[:size]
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
