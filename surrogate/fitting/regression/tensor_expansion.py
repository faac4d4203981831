"""Tensor-product expansions on the unit cube, evaluated as the bilinear form a' C b.

Splines and polynomials are both of this form. Splitting the axes into two halves turns each output
into a' C b, where a and b contain the products over one half. That is a matrix product in NumPy and
CasADi, and a bilinear constraint in Pyomo.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.algebraic.formulation.form import Lift, Symbol

# Points are evaluated in blocks whose intermediate products fit the processor's cache.
_BLOCK_ENTRIES = 200_000
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 2048


@dataclass(frozen=True)
class Halves:
    """The bilinear form of an expansion: output k is the sum over i, j of core[k, i, j] a_i b_j.

    Row i of `left` lists the basis function of each early axis in a_i; `right` likewise for b_j.
    """

    left: Array
    right: Array
    core: Array


class TensorExpansion(ABC):
    """A linear combination of products of one-dimensional basis functions."""

    @abstractmethod
    def terms(self) -> tuple[Array, Array]:
        """Return the basis indices (terms, axes) and the coefficients (terms, outputs)."""

    @abstractmethod
    def basis(self, axis: int, t: Array, order: int) -> Array:
        """Return derivatives of one axis's basis as (functions, points), continued past 0..1."""

    @abstractmethod
    def symbolic_basis(self, axis: int, t: Symbol, absolute: Lift, lift: Lift) -> list[Symbol]:
        """Return one axis's basis as expressions. `lift` may replace each by a variable."""

    @cached_property
    def halves(self) -> Halves:
        """The bilinear form a' C b of this expansion."""
        indices, coefficients = self.terms()
        split = indices.shape[1] // 2
        padded = np.pad(indices, ((0, 0), (1, 0)))  # keeps an empty half well defined
        left, i = np.unique(padded[:, : split + 1], axis=0, return_inverse=True)
        right, j = np.unique(indices[:, split:], axis=0, return_inverse=True)
        core = np.zeros((coefficients.shape[1], len(left), len(right)))
        core[:, i.ravel(), j.ravel()] = coefficients.T
        return Halves(left[:, 1:], right, core)

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Return values, or the mixed derivative of the given `orders`, as (points, outputs)."""
        orders = orders or [0] * t.shape[1]
        halves = self.halves
        outputs, left, right = halves.core.shape
        core = halves.core.reshape(outputs * left, right)
        split = halves.left.shape[1]
        numbers_per_point = outputs * left + right
        size = int(np.clip(_BLOCK_ENTRIES // numbers_per_point, _SMALLEST_BLOCK, _LARGEST_BLOCK))
        values = np.empty((outputs, len(t)))
        for first in range(0, len(t), size):
            part = t[first : first + size]
            bases = [self.basis(axis, part[:, axis], order) for axis, order in enumerate(orders)]
            a = _products(bases[:split], halves.left, len(part))
            core_b = core @ _products(bases[split:], halves.right, len(part))
            core_b = core_b.reshape(outputs, left, -1)
            values[:, first : first + size] = np.einsum("kip,ip->kp", core_b, a)
        return values.T

    def gradients(self, t: Array) -> Array:
        """Return the gradients as (points, outputs, axes)."""
        orders = np.eye(t.shape[1], dtype=int).tolist()
        return np.stack([self.evaluate(t, order) for order in orders], axis=2)

    def symbolic_halves(
        self, t: Sequence[Symbol], absolute: Lift, lift: Lift
    ) -> tuple[list[Symbol], list[Symbol]]:
        """Return the vectors a and b as expressions of `t`."""
        bases = [self.symbolic_basis(axis, x, absolute, lift) for axis, x in enumerate(t)]
        known: dict[tuple[int, ...], Symbol] = {}

        def product(first: int, indices: tuple[int, ...]) -> Symbol:
            """Multiply these functions on the axes from `first` on, reusing shared factors."""
            if not indices:
                return 1.0
            key = (first, *indices)
            if key not in known:
                head = product(first, indices[:-1])
                last = bases[first + len(indices) - 1][indices[-1]]
                if _is_one(head):
                    known[key] = last
                elif _is_one(last):
                    known[key] = head
                else:
                    known[key] = lift(head * last)
            return known[key]

        split = self.halves.left.shape[1]
        return (
            [product(0, tuple(row)) for row in self.halves.left.tolist()],
            [product(split, tuple(row)) for row in self.halves.right.tolist()],
        )


def _is_one(value: Symbol) -> bool:
    return isinstance(value, float) and value == 1.0


def _products(bases: Sequence[Array], indices: Array, count: int) -> Array:
    result = np.ones((len(indices), count))
    for basis, column in zip(bases, indices.T):
        result *= basis[column]
    return result
