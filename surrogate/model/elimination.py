"""LU factors of many sparse matrices that share a pattern and a pivot order.

A large batch is eliminated in NumPy, one pivot at a time across all of its matrices, on fill that
is worked out once. Small batches, and matrices for which the fixed pivots prove unstable, go to
SuperLU as one block-diagonal matrix.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array

_LEAST_BATCH = 40
_MOST_UPDATES = 5_000_000
_LARGEST_MULTIPLIER = 1e4
_NONZEROS_PER_STACK = 40_000  # keeps one factorization in the processor's cache

# The pivot's place; the rows and places of its column below; the places of its row to the right;
# the places that those update; the rows and places of its column above.
Pivot = tuple[int, Array, Array, Array, Array, Array, Array]


class SingularError(Exception):
    """A matrix cannot be factorized."""


def factorize(matrix: sparse.sparray) -> sparse.linalg.SuperLU:
    if not np.isfinite(matrix.data).all():
        raise SingularError
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise SingularError from None


class Plan:
    """The order of elimination for matrices like `reference`, scaled by rows and columns."""

    def __init__(self, reference: sparse.csc_array, row_scale: Array, scale: Array) -> None:
        self.size, self.row_scale, self.scale = len(scale), row_scale, scale
        rows, columns = (
            reference.indices,
            np.repeat(np.arange(self.size), np.diff(reference.indptr)),
        )
        weights = scale[columns] / row_scale[rows]
        factors = factorize(sparse.csc_array((reference.data * weights, rows, reference.indptr)))
        self.row_order, self.column_place = np.argsort(factors.perm_r), factors.perm_c
        rows, columns = factors.perm_r[rows], factors.perm_c[columns]
        self.order = np.lexsort((rows, columns))
        self.rows, self.columns, self.weights = (x[self.order] for x in (rows, columns, weights))

    @cached_property
    def pivots(self) -> tuple[list[Pivot], int] | None:
        """Each step's indices, and the number of places with fill. None if that is too dense."""
        place = {pair: i for i, pair in enumerate(zip(self.rows.tolist(), self.columns.tolist()))}
        in_row: list[list[int]] = [[] for _ in range(self.size)]
        in_column: list[list[int]] = [[] for _ in range(self.size)]
        for i, j in place:
            in_row[i].append(j)
            in_column[j].append(i)

        def places(rows: list[int], columns: list[int]) -> Array:
            for i in rows:
                for j in columns:
                    if (i, j) not in place:
                        place[i, j] = len(place)
                        in_row[i].append(j)
                        in_column[j].append(i)
            return np.array([place[i, j] for i in rows for j in columns], dtype=np.intp)

        steps, updates = [], 0
        for k in range(self.size):
            below, above = [i for i in in_column[k] if i > k], [i for i in in_column[k] if i < k]
            right = [j for j in in_row[k] if j > k]
            if (updates := updates + len(below) * len(right)) > _MOST_UPDATES:
                return None
            lower, upper = (np.array(rows, dtype=np.intp) for rows in (below, above))
            steps.append(
                (int(places([k], [k])[0]), lower, places(below, [k]), places([k], right),
                 places(below, right), upper, places(above, [k]))
            )  # fmt: skip
        return steps, len(place)

    def factor(self, nonzeros: Array) -> "Factors":
        """For one matrix in each row of `nonzeros`."""
        pivots = self.pivots if len(nonzeros) >= _LEAST_BATCH else None
        if pivots is None:
            return Factors(self, nonzeros, None, np.ones(len(nonzeros), dtype=bool))
        with np.errstate(all="ignore"):
            lu = np.zeros((pivots[1], len(nonzeros)))
            np.multiply(nonzeros.T[self.order], self.weights[:, None], out=lu[: len(self.order)])
            largest = np.zeros(len(nonzeros))
            for pivot, _, column, row, updated, _, _ in pivots[0]:
                if len(column):
                    lu[column] = multipliers = lu[column] / lu[pivot]
                    lu[updated] -= (multipliers[:, None] * lu[row]).reshape(-1, len(nonzeros))
                    np.maximum(largest, np.abs(multipliers).max(axis=0), out=largest)
        return Factors(self, nonzeros, lu, ~(largest < _LARGEST_MULTIPLIER))


class Factors:
    """`lu` has a column for each matrix, and is not used for those that are `unstable`."""

    def __init__(self, plan: Plan, nonzeros: Array, lu: Array | None, unstable: Array) -> None:
        self._plan, self._nonzeros, self._lu, self._unstable = plan, nonzeros, lu, unstable

    def take(self, kept: Array) -> "Factors":
        if kept.all():
            return self
        lu = None if self._lu is None or kept.sum() < 8 else self._lu.compress(kept, axis=1)
        return Factors(self._plan, self._nonzeros[kept], lu, self._unstable[kept] | (lu is None))

    def solve(self, sides: Array) -> Array:
        """For sides (matrices, k, equations); NaN where a matrix is singular."""
        plan = self._plan
        with np.errstate(all="ignore"):
            sides = (sides / plan.row_scale)[:, :, plan.row_order]
            solved = np.full_like(sides, np.nan) if self._lu is None else self._substitute(sides)
            rest = np.flatnonzero(self._unstable) if sides.size else np.zeros(0, dtype=int)
            if not rest.size:
                return solved[:, :, plan.column_place] * plan.scale
            data = self._nonzeros[rest][:, plan.order] * plan.weights
            finite = np.isfinite(data.sum(axis=1) + sides[rest].sum(axis=(1, 2)))
            solved[rest], rest, data = np.nan, rest[finite], data[finite]
            size = max(1, _NONZEROS_PER_STACK // len(plan.order))
            for first in range(0, len(rest), size):
                part = rest[first : first + size]
                solved[part] = self._stacked(data[first : first + size], sides[part])
            return solved[:, :, plan.column_place] * plan.scale

    def _substitute(self, sides: Array) -> Array:
        assert self._lu is not None and self._plan.pivots is not None
        x, lu, steps = np.ascontiguousarray(sides.T), self._lu[:, None], self._plan.pivots[0]
        for k, (_, below, column, *_) in enumerate(steps):
            if len(below):
                x[below] -= lu[column] * x[k]
        for k, (pivot, *_, above, column) in reversed(list(enumerate(steps))):
            x[k] /= lu[pivot]
            if len(above):
                x[above] -= lu[column] * x[k]
        return x.T

    def _stacked(self, data: Array, sides: Array) -> Array:
        (count, k, size), plan = sides.shape, self._plan
        rows = (plan.rows + size * np.arange(count)[:, None]).ravel().astype(np.int32)
        lengths = np.tile(np.bincount(plan.columns, minlength=size), count)
        starts = np.r_[0, np.cumsum(lengths)].astype(np.int32)
        matrix = sparse.csc_array((data.ravel(), rows, starts), shape=(count * size,) * 2)
        matrix.has_canonical_format = True
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            if count == 1:
                return np.full_like(sides, np.nan)
            halves = (slice(0, count // 2), slice(count // 2, count))
            return np.concatenate([self._stacked(data[half], sides[half]) for half in halves])
        solved = factors.solve(sides.transpose(1, 0, 2).reshape(k, count * size).T)
        return np.asarray(solved).T.reshape(k, count, size).transpose(1, 0, 2)
