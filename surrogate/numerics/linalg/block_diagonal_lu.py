"""SuperLU on many small matrices at once, stacked along the diagonal of one large one.

One call then serves them all, and each still gets pivots of its own where it needs them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array
from surrogate.numerics.linalg.pivot_order import Ordering

_NONZEROS_PER_STACK = 40_000  # keeps one factorization in the processor's cache
_MOST_KEPT_NONZEROS = 400_000  # SuperLU reserves many times a matrix's size for its factors
_NO_STACK = -1


@dataclass(frozen=True)
class _Stack:
    members: Array  # in ascending order
    factors: sparse.linalg.SuperLU


def room_for(ordering: Ordering) -> int:
    """How many matrices keep their factors. Any others are factorized for every solve."""
    return max(1, _MOST_KEPT_NONZEROS // len(ordering.order))


class BlockDiagonalLU:
    """Solves with the matrices in the rows of `nonzeros`. Each is factorized when it is first
    needed, and its factors are kept as far as memory allows."""

    def __init__(self, ordering: Ordering, nonzeros: Array) -> None:
        self._ordering, self._nonzeros = ordering, nonzeros
        self._kept: list[_Stack] = []
        self._stack_of = np.full(len(nonzeros), _NO_STACK)
        self._room = room_for(ordering)

    def solve(self, matrices: Array, sides: Array) -> Array:
        """For ascending `matrices` and their sides in pivot order; NaN where one is singular."""
        solved = np.full_like(sides, np.nan)
        stack_of = self._stack_of[matrices]
        for number, stack in enumerate(self._kept):
            if (wanted := np.flatnonzero(stack_of == number)).size:
                solved[wanted] = _solve(stack, matrices[wanted], sides[wanted])
        new = matrices[stack_of == _NO_STACK]
        count = max(1, _NONZEROS_PER_STACK // len(self._ordering.order))
        for first in range(0, len(new), count):
            for stack in self._factorize(new[first : first + count]):
                wanted = np.searchsorted(matrices, stack.members)
                solved[wanted] = _solve(stack, stack.members, sides[wanted])
                self._keep(stack)
        return solved

    def _keep(self, stack: _Stack) -> None:
        if len(stack.members) <= self._room:
            self._room -= len(stack.members)
            self._stack_of[stack.members] = len(self._kept)
            self._kept.append(stack)

    def _factorize(self, members: Array) -> list[_Stack]:
        """One stack if possible. A singular matrix spoils its stack, and is found by halving."""
        ordering = self._ordering
        data = self._nonzeros[members][:, ordering.order] * ordering.weights
        finite = np.isfinite(data.sum(axis=1))
        if not finite.all():
            members, data = members[finite], data[finite]
        count = len(members)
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
            return self._factorize(members[: count // 2]) + self._factorize(members[count // 2 :])
        return [_Stack(members, factors)]


def _solve(stack: _Stack, matrices: Array, sides: Array) -> Array:
    """The stack's members that are not among `matrices` get sides of zero."""
    count, (_, k, size) = len(stack.members), sides.shape
    places = np.searchsorted(stack.members, matrices)
    padded = np.zeros((k, count, size))
    padded[:, places] = sides.transpose(1, 0, 2)
    solved = np.asarray(stack.factors.solve(padded.reshape(k, count * size).T))
    return solved.T.reshape(k, count, size)[:, places].transpose(1, 0, 2)
