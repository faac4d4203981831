"""LU factors of many sparse matrices that share a pattern and a pivot order.

This is Gaussian elimination with static pivots, turned on its side: each arithmetic step is one
NumPy call across all matrices of a large batch. Small batches, and matrices for which the fixed
pivots prove unstable, go to SuperLU instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import yielding
from surrogate.numerics.linalg.block_diagonal_lu import BlockDiagonalLU, room_for
from surrogate.numerics.linalg.pivot_order import Ordering, Schedule

# Below these numbers of matrices, SuperLU is quicker than NumPy at factorizing, and at solving.
_LEAST_TO_ELIMINATE = 100
_LEAST_TO_SUBSTITUTE = 30
_LARGEST_GROWTH = 1e5  # the sum of each pivot's largest multiplier


@dataclass(frozen=True)
class BatchedLU:
    """Of some `matrices` of a batch. `lu` has a column for each, with its pivots inverted.

    Those marked `elsewhere` do not use it, and are left to the `stacks`.
    """

    ordering: Ordering
    stacks: BlockDiagonalLU
    matrices: Array
    lu: Array | None
    elsewhere: Array

    def take(self, kept: Array) -> "BatchedLU":
        if kept.all():
            return self
        matrices = self.matrices[kept]
        if self.lu is None or len(matrices) < _LEAST_TO_SUBSTITUTE:
            return replace(self, matrices=matrices, lu=None, elsewhere=kept[kept])
        lu = self.lu.compress(kept, axis=1)
        return replace(self, matrices=matrices, lu=lu, elsewhere=self.elsewhere[kept])

    def solve(self, sides: Array) -> Array:
        """For sides (matrices, k, equations); NaN where a matrix is singular."""
        if not sides.size:
            return np.empty_like(sides)
        with np.errstate(all="ignore"), yielding():
            sides = self.ordering.to_pivot_order(sides)
            if self.lu is None:
                solved = self.stacks.solve(self.matrices, sides)
            else:
                assert self.ordering.schedule is not None
                solved = _substitute(self.ordering.schedule, self.lu, sides)
                if (rest := self.elsewhere).any():
                    solved[rest] = self.stacks.solve(self.matrices[rest], sides[rest])
            return self.ordering.from_pivot_order(solved)


class LUPlan(Ordering):
    """Factorizes matrices like `reference`, whose rows and columns have the given sizes."""

    def batches(self, count: int) -> list[slice]:
        """Parts of `count` matrices, none too large for its factors to be kept."""
        size = room_for(self)
        if count <= size or (count >= _LEAST_TO_ELIMINATE and self.schedule is not None):
            return [slice(0, count)]
        return [slice(first, first + size) for first in range(0, count, size)]

    def factor(self, nonzeros: Array) -> BatchedLU:
        """For one matrix in each row of `nonzeros`."""
        count, stacks = len(nonzeros), BlockDiagonalLU(self, nonzeros)
        if count < _LEAST_TO_ELIMINATE or self.schedule is None:
            return BatchedLU(self, stacks, np.arange(count), None, np.ones(count, dtype=bool))
        with np.errstate(all="ignore"):
            lu, growth = self._eliminate(self.schedule, nonzeros)
        return BatchedLU(self, stacks, np.arange(count), lu, ~(growth < _LARGEST_GROWTH))

    def _eliminate(self, schedule: Schedule, nonzeros: Array) -> tuple[Array, Array]:
        """The factors, and how much each matrix's entries can have grown on the way."""
        count = len(nonzeros)
        lu, product, growth = np.empty((schedule.places, count)), np.empty(count), np.zeros(count)
        lu[len(self.order) :] = 0.0
        # The loops are hot, so names are looked up once and each call writes its third argument.
        at, multiply, subtract = list(lu), np.multiply, np.subtract
        for entry, source, weight in zip(at, self.order.tolist(), self.weights.tolist()):
            multiply(nonzeros[:, source], weight, entry)
        for pivot in schedule.pivots:
            inverse = np.reciprocal(at[pivot.place], at[pivot.place])
            for _, place in pivot.below:
                multiply(at[place], inverse, at[place])
            for changed, multiplier, source in pivot.updates:
                subtract(at[changed], multiply(at[multiplier], at[source], product), at[changed])
            if pivot.below:
                growth += np.abs(lu[[place for _, place in pivot.below]]).max(axis=0)
        return lu, growth


def _substitute(schedule: Schedule, lu: Array, sides: Array) -> Array:
    """Forwards through L and backwards through U, column by column."""
    x, at = sides.T.copy(), list(lu)
    unknowns = list(x[:, 0] if x.shape[1] == 1 else x)
    product, multiply, subtract = np.empty_like(unknowns[0]), np.multiply, np.subtract
    for known, pivot in zip(unknowns, schedule.pivots):
        for i, place in pivot.below:
            subtract(unknowns[i], multiply(at[place], known, product), unknowns[i])
    for known, pivot in zip(unknowns[::-1], schedule.pivots[::-1]):
        multiply(known, at[pivot.place], known)
        for i, place in pivot.above:
            subtract(unknowns[i], multiply(at[place], known, product), unknowns[i])
    return x.T
