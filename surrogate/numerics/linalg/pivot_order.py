"""Static pivot order and symbolic factorization, for sparse matrices of one pattern.

SuperLU chooses the pivots once, on a reference matrix. The fill that this order causes is then
worked out symbolically (Duff, Erisman and Reid, Direct Methods for Sparse Matrices), so that later
matrices need arithmetic only.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.numerics.linalg.factorization import factorize

_MAX_UPDATES = 300_000  # beyond this, a Python call for each costs more than it saves
_MAX_PIVOTS = 2500  # likewise, since too few larger matrices fit in memory together
_DENSE_ROW_PENALTY = 1e6
_MIN_DENSE, _DENSE_PER_ROOT = 150, 5  # entries of a dense row, and for each root of the size


@dataclass(frozen=True)
class Pivot:
    """One elimination step, in indices of the factors' nonzeros.

    `below` and `above` pair a row with its index in this column. Each of the `updates` is (changed
    entry, multiplier, entry of the pivot row).
    """

    index: int
    below: list[tuple[int, int]]
    above: list[tuple[int, int]]
    updates: list[tuple[int, int, int]]


@dataclass(frozen=True)
class EliminationSchedule:
    """The steps of an elimination, and the number of `nonzeros` in its factors, fill included."""

    pivots: list[Pivot]
    nonzeros: int


class PivotOrder:
    """The pivot order for matrices like `reference`, with given scales of rows and columns.

    Entry k of a reordered matrix is `nonzeros[order[k]] * weights[k]`, at `rows[k]`, `columns[k]`.
    """

    def __init__(self, reference: sparse.csc_array, row_scale: Array, scale: Array) -> None:
        self.size, self._scale = len(scale), scale
        rows = reference.indices
        columns = np.repeat(np.arange(self.size), np.diff(reference.indptr))
        # A dense row that became an early pivot would fill the factors, so it is scaled down.
        longest = max(_MIN_DENSE, _DENSE_PER_ROOT * self.size**0.5)
        dense = np.bincount(rows, minlength=self.size) > longest
        self._row_scale = row_scale * np.where(dense, _DENSE_ROW_PENALTY, 1.0)
        weights = scale[columns] / self._row_scale[rows]
        factors = factorize(sparse.csc_array((reference.data * weights, rows, reference.indptr)))
        self._row_order, self._column_index = np.argsort(factors.perm_r), factors.perm_c
        rows, columns = factors.perm_r[rows], factors.perm_c[columns]
        self.order = np.lexsort((rows, columns))
        self.rows, self.columns = rows[self.order], columns[self.order]
        self.weights = weights[self.order]
        self.column_lengths = np.bincount(columns, minlength=self.size)

    def to_pivot_order(self, rhs: Array, transposed: bool) -> Array:
        """Return right-hand sides, scaled and permuted like the rows, or else the columns."""
        if transposed:
            return (rhs * self._scale)[:, :, np.argsort(self._column_index)]
        return (rhs / self._row_scale)[:, :, self._row_order]

    def from_pivot_order(self, solved: Array, transposed: bool) -> Array:
        """Return solutions in the original order and units."""
        if transposed:
            return solved[:, :, np.argsort(self._row_order)] / self._row_scale
        return solved[:, :, self._column_index] * self._scale

    @cached_property
    def schedule(self) -> EliminationSchedule | None:
        """The symbolic factorization, or None if the factors are too large or too dense."""
        if self.size > _MAX_PIVOTS:
            return None
        index = {pair: i for i, pair in enumerate(zip(self.rows.tolist(), self.columns.tolist()))}
        in_row: list[list[int]] = [[] for _ in range(self.size)]
        in_column: list[list[int]] = [[] for _ in range(self.size)]
        for i, j in index:
            in_row[i].append(j)
            in_column[j].append(i)

        def index_with_fill(i: int, j: int) -> int:
            if (i, j) not in index:
                index[i, j] = len(index)
                in_row[i].append(j)
                in_column[j].append(i)
            return index[i, j]

        pivots, work = [], 0
        for k in range(self.size):
            below = [(i, index[i, k]) for i in in_column[k] if i > k]
            above = [(i, index[i, k]) for i in in_column[k] if i < k]
            right = [j for j in in_row[k] if j > k]
            work += len(below) * len(right)
            if work > _MAX_UPDATES:
                return None
            updates = [
                (index_with_fill(i, j), multiplier, index[k, j])
                for i, multiplier in below
                for j in right
            ]
            pivots.append(Pivot(index_with_fill(k, k), below, above, updates))
        return EliminationSchedule(pivots, len(index))
