"""SuperLU on many small matrices at once, stacked along the diagonal of one large one.

One call then serves them all, and each still gets pivots of its own where it needs them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array
from surrogate.numerics.linalg.pivot_order import PivotOrder

_NONZEROS_PER_STACK = 40_000  # keeps one factorization in the processor's cache
_MAX_CACHED_NONZEROS = 400_000  # SuperLU reserves many times a matrix's size for its factors
_NO_STACK = -1


@dataclass(frozen=True)
class _Stack:
    blocks: Array  # in ascending order
    factors: sparse.linalg.SuperLU


def max_cached_matrices(ordering: PivotOrder) -> int:
    """Return how many matrices keep their factors. Any others are factorized for every solve."""
    return max(1, _MAX_CACHED_NONZEROS // len(ordering.order))


class BlockDiagonalLU:
    """SuperLU factors of the matrices in the rows of `nonzeros`.

    Each matrix is factorized when it is first needed, and its factors are cached as far as memory
    allows.
    """

    def __init__(self, ordering: PivotOrder, nonzeros: Array) -> None:
        self._ordering, self._nonzeros = ordering, nonzeros
        self._cache: list[_Stack] = []
        self._stack_of = np.full(len(nonzeros), _NO_STACK)
        self._capacity = max_cached_matrices(ordering)

    def solve(self, matrices: Array, rhs: Array, transposed: bool) -> Array:
        """Solve for ascending `matrices`, with `rhs` in pivot order. A singular one gives NaN."""
        solved = np.full_like(rhs, np.nan)
        stack_of = self._stack_of[matrices]
        for number, stack in enumerate(self._cache):
            if (wanted := np.flatnonzero(stack_of == number)).size:
                solved[wanted] = _solve(stack, matrices[wanted], rhs[wanted], transposed)
        new = matrices[stack_of == _NO_STACK]
        count = max(1, _NONZEROS_PER_STACK // len(self._ordering.order))
        for first in range(0, len(new), count):
            for stack in self._factorize(new[first : first + count]):
                wanted = np.searchsorted(matrices, stack.blocks)
                solved[wanted] = _solve(stack, stack.blocks, rhs[wanted], transposed)
                self._cache_factors(stack)
        return solved

    def _cache_factors(self, stack: _Stack) -> None:
        if len(stack.blocks) <= self._capacity:
            self._capacity -= len(stack.blocks)
            self._stack_of[stack.blocks] = len(self._cache)
            self._cache.append(stack)

    def _factorize(self, blocks: Array) -> list[_Stack]:
        """Factorize as one stack if possible. A singular matrix is isolated by bisection."""
        ordering = self._ordering
        data = self._nonzeros[blocks][:, ordering.order] * ordering.weights
        finite = np.isfinite(data.sum(axis=1))
        if not finite.all():
            blocks, data = blocks[finite], data[finite]
        count = len(blocks)
        if not count:
            return []
        rows = (ordering.rows + ordering.size * np.arange(count)[:, None]).ravel()
        starts = np.concatenate([[0], np.cumsum(np.tile(ordering.column_lengths, count))])
        structure = rows.astype(np.int32), starts.astype(np.int32)
        matrix = sparse.csc_array((data.ravel(), *structure), shape=(count * ordering.size,) * 2)
        matrix.has_canonical_format = True
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            if count == 1:
                return []
            return self._factorize(blocks[: count // 2]) + self._factorize(blocks[count // 2 :])
        return [_Stack(blocks, factors)]


def _solve(stack: _Stack, matrices: Array, rhs: Array, transposed: bool) -> Array:
    """Solve with a stack. Its blocks that are not among `matrices` get zero right-hand sides."""
    count, (_, k, size) = len(stack.blocks), rhs.shape
    indices = np.searchsorted(stack.blocks, matrices)
    padded = np.zeros((k, count, size))
    padded[:, indices] = rhs.transpose(1, 0, 2)
    columns = padded.reshape(k, count * size).T
    solved = np.asarray(stack.factors.solve(columns, "T" if transposed else "N"))
    return solved.T.reshape(k, count, size)[:, indices].transpose(1, 0, 2)
