"""Products and solves with many sparse matrices of one pattern, each given as a row of nonzeros."""

from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.numerics.linalg.batched_lu import BatchedLU, LUPlan

# Entries of all matrices together. Below this, sparsity costs more than it saves.
_MAX_DENSE_ENTRIES = 20_000


@dataclass(frozen=True)
class SparsityPattern:
    """The row and the column of each nonzero of a sparse matrix."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, sparsity: ca.Sparsity) -> "SparsityPattern":
        """Return the pattern of a CasADi sparsity."""
        rows, columns = (np.array(indices, dtype=int) for indices in sparsity.get_triplet())
        return cls(rows, columns, sparsity.shape)

    @cached_property
    def transposed(self) -> "SparsityPattern":
        return SparsityPattern(self.columns, self.rows, self.shape[::-1])

    def is_small(self, count: int) -> bool:
        """Return whether dense algebra is quicker for `count` such matrices."""
        return count * self.shape[0] * self.shape[1] <= _MAX_DENSE_ENTRIES

    def dense(self, nonzeros: Array) -> Array:
        """Return one dense matrix for each row of `nonzeros`."""
        matrices = np.zeros((len(nonzeros), *self.shape))
        matrices[:, self.rows, self.columns] = nonzeros
        return matrices

    def times(self, nonzeros: Array, vectors: Array) -> Array:
        """Return the products (matrices, rows, k) with `vectors` (matrices, columns, k)."""
        count, _, k = vectors.shape
        if self.is_small(count):
            return self.dense(nonzeros) @ vectors
        # The matrices stand along the diagonal of one, which needs no array of all the terms.
        (height, width), blocks = self.shape, np.arange(count, dtype=np.int32)[:, None]
        rows, columns = self.rows.astype(np.int32), self.columns.astype(np.int32)
        indices = (rows + height * blocks).ravel(), (columns + width * blocks).ravel()
        diagonal = sparse.coo_array((nonzeros.ravel(), indices), (count * height, count * width))
        return np.asarray(diagonal @ vectors.reshape(count * width, k)).reshape(count, height, k)


class SquareSubmatrix:
    """The square submatrix of some `rows` and `columns`, with pivots that suit the `reference`."""

    def __init__(
        self, pattern: SparsityPattern, rows: Array, columns: Array, reference: Array
    ) -> None:
        numbers = np.arange(1, len(pattern.rows) + 1), (pattern.rows, pattern.columns)
        part = sparse.csc_array(sparse.csr_array(numbers, shape=pattern.shape)[rows][:, columns])
        self._entries, ones = part.data - 1, np.ones(len(rows))
        part.data = reference[self._entries]
        self._plan = LUPlan(part, ones, ones) if len(rows) else None
        own_columns = np.repeat(np.arange(len(rows)), np.diff(part.indptr))
        self._pattern = SparsityPattern(part.indices, own_columns, part.shape)

    def factor(self, nonzeros: Array) -> "SubmatrixFactors":
        """Return the factors of this part of each matrix."""
        return SubmatrixFactors(self._pattern, self._plan, nonzeros[:, self._entries])


@dataclass(frozen=True)
class SubmatrixFactors:
    """Square matrices of one `pattern`, which are factorized when that is first needed."""

    pattern: SparsityPattern
    plan: LUPlan | None
    nonzeros: Array

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve for right-hand sides (matrices, rows, k). A singular matrix gives NaN."""
        if self.plan is None:
            return rhs
        if self.pattern.is_small(len(rhs)):
            pattern = self.pattern.transposed if transposed else self.pattern
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(pattern.dense(self.nonzeros), rhs)
        return self._lu.solve(rhs.transpose(0, 2, 1), transposed=transposed).transpose(0, 2, 1)

    @cached_property
    def _lu(self) -> BatchedLU:
        assert self.plan is not None
        return self.plan.factor(self.nonzeros)
