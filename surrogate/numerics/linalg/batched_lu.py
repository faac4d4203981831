"""Batched sparse LU with static pivoting, for matrices that share a pattern and a pivot order.

Each arithmetic step of Gaussian elimination is one NumPy call across all matrices of a large batch.
Small batches, and matrices for which the static pivots prove unstable, go to SuperLU instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import lock_released
from surrogate.numerics.linalg.block_diagonal_lu import BlockDiagonalLU, max_cached_matrices
from surrogate.numerics.linalg.pivot_order import EliminationSchedule, PivotOrder

# Below these numbers of matrices, SuperLU is quicker than NumPy at factorizing, and at solving.
_MIN_TO_ELIMINATE = 100
_MIN_TO_SUBSTITUTE = 30
_MAX_GROWTH = 1e5  # the sum of each pivot's largest multiplier


@dataclass(frozen=True)
class BatchedLU:
    """The LU factors of some `matrices` of a batch.

    `lu` has a column for each matrix, with its pivots inverted. Those marked in `uses_superlu` are
    solved by `superlu` instead.
    """

    ordering: PivotOrder
    superlu: BlockDiagonalLU
    matrices: Array
    lu: Array | None
    uses_superlu: Array

    def take(self, kept: Array) -> "BatchedLU":
        """Return the factors of the matrices in the mask `kept`."""
        if kept.all():
            return self
        matrices = self.matrices[kept]
        if self.lu is None or len(matrices) < _MIN_TO_SUBSTITUTE:
            return replace(self, matrices=matrices, lu=None, uses_superlu=kept[kept])
        lu = self.lu.compress(kept, axis=1)
        return replace(self, matrices=matrices, lu=lu, uses_superlu=self.uses_superlu[kept])

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve for right-hand sides (matrices, k, equations). A singular matrix gives NaN."""
        if not rhs.size:
            return np.empty_like(rhs)
        with np.errstate(all="ignore"), lock_released():
            rhs = self.ordering.to_pivot_order(rhs, transposed)
            if self.lu is None:
                solved = self.superlu.solve(self.matrices, rhs, transposed)
            else:
                assert self.ordering.schedule is not None
                substitute = _substitute_transposed if transposed else _substitute
                solved = substitute(self.ordering.schedule, self.lu, rhs)
                if (rest := self.uses_superlu).any():
                    solved[rest] = self.superlu.solve(self.matrices[rest], rhs[rest], transposed)
            return self.ordering.from_pivot_order(solved, transposed)


class LUPlan(PivotOrder):
    """A pivot order that factorizes batches of matrices like its reference."""

    def batches(self, count: int) -> list[slice]:
        """Split `count` matrices into batches whose factors fit in memory."""
        size = max_cached_matrices(self)
        if count <= size or (count >= _MIN_TO_ELIMINATE and self.schedule is not None):
            return [slice(0, count)]
        return [slice(first, first + size) for first in range(0, count, size)]

    def factor(self, nonzeros: Array) -> BatchedLU:
        """Factorize one matrix for each row of `nonzeros`."""
        count, superlu = len(nonzeros), BlockDiagonalLU(self, nonzeros)
        if count < _MIN_TO_ELIMINATE or self.schedule is None:
            return BatchedLU(self, superlu, np.arange(count), None, np.ones(count, dtype=bool))
        with np.errstate(all="ignore"):
            lu, growth = self._eliminate(self.schedule, nonzeros)
        return BatchedLU(self, superlu, np.arange(count), lu, ~(growth < _MAX_GROWTH))

    def _eliminate(self, schedule: EliminationSchedule, nonzeros: Array) -> tuple[Array, Array]:
        """Return the factors, and a bound on the growth of each matrix's entries."""
        count = len(nonzeros)
        lu, product, growth = np.empty((schedule.nonzeros, count)), np.empty(count), np.zeros(count)
        lu[len(self.order) :] = 0.0
        # The loops are hot, so names are looked up once and each call writes its third argument.
        entries, multiply, subtract = list(lu), np.multiply, np.subtract
        for entry, source, weight in zip(entries, self.order.tolist(), self.weights.tolist()):
            multiply(nonzeros[:, source], weight, entry)
        for pivot in schedule.pivots:
            inverse = np.reciprocal(entries[pivot.index], entries[pivot.index])
            for _, index in pivot.below:
                multiply(entries[index], inverse, entries[index])
            for changed, multiplier, source in pivot.updates:
                subtract(
                    entries[changed],
                    multiply(entries[multiplier], entries[source], product),
                    entries[changed],
                )
            if pivot.below:
                growth += np.abs(lu[[index for _, index in pivot.below]]).max(axis=0)
        return lu, growth


def _substitute(schedule: EliminationSchedule, lu: Array, rhs: Array) -> Array:
    """Substitute forwards through L and backwards through U, column by column."""
    x, entries = rhs.T.copy(), list(lu)
    unknowns = list(x[:, 0] if x.shape[1] == 1 else x)
    product, multiply, subtract = np.empty_like(unknowns[0]), np.multiply, np.subtract
    for known, pivot in zip(unknowns, schedule.pivots):
        for i, index in pivot.below:
            subtract(unknowns[i], multiply(entries[index], known, product), unknowns[i])
    for known, pivot in zip(unknowns[::-1], schedule.pivots[::-1]):
        multiply(known, entries[pivot.index], known)
        for i, index in pivot.above:
            subtract(unknowns[i], multiply(entries[index], known, product), unknowns[i])
    return x.T


def _substitute_transposed(schedule: EliminationSchedule, lu: Array, rhs: Array) -> Array:
    """Substitute forwards through U' and backwards through L', row by row."""
    x, entries = rhs.T.copy(), list(lu)
    unknowns = list(x[:, 0] if x.shape[1] == 1 else x)
    product, multiply, subtract = np.empty_like(unknowns[0]), np.multiply, np.subtract
    for unknown, pivot in zip(unknowns, schedule.pivots):
        for i, index in pivot.above:
            subtract(unknown, multiply(entries[index], unknowns[i], product), unknown)
        multiply(unknown, entries[pivot.index], unknown)
    for unknown, pivot in zip(unknowns[::-1], schedule.pivots[::-1]):
        for i, index in pivot.below:
            subtract(unknown, multiply(entries[index], unknowns[i], product), unknown)
    return x.T
