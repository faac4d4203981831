"""Products of Chebyshev polynomials at some points, as the columns of a least-squares problem."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from surrogate._arrays import Array

_EDGE_WEIGHT = 1.05  # a little over 1, so that slopes on the edge of the box still count
_SLOPE_DISCOUNT = 4  # slopes of high terms are large, and would drown the values


def chebyshev_basis(t: Array, degree: int, order: int) -> Array:
    """Derivatives in t of the polynomials up to `degree` on x = 2 t - 1, as (functions, points)."""
    values = chebyshev.chebvander(2 * t - 1, degree).T
    if not order:
        return values
    derivative = chebyshev.chebder(np.eye(degree + 1), order, scl=2)
    return derivative.T @ values[: len(derivative)]


@dataclass(frozen=True)
class TermFactors:
    """Known functions that may multiply a term: `values` is (points, factors), and `gradients` is
    (points, factors, axes)."""

    values: Array
    gradients: Array | None


class Terms:
    """The equations are the values at all points, and then with slopes those on each axis in turn.

    A term is a row of degrees, one for each axis and at most `highest`. With `factors` the row
    ends with the number of the one that multiplies it, or 0. `point_weights` multiply each point's
    errors.
    """

    def __init__(
        self,
        t: Array,
        highest: Array,
        *,
        has_slopes: bool,
        point_weights: Array | None = None,
        factors: TermFactors | None = None,
    ) -> None:
        self.points, self.axes = t.shape
        self.highest, self._factors = highest, factors
        self.factor_count = 0 if factors is None else factors.values.shape[1]
        self.width = self.axes + (factors is not None)
        self.rows_per_point = 1 + self.axes if has_slopes else 1
        self.equations = self.points * self.rows_per_point
        self._weights = np.ones(self.points) if point_weights is None else point_weights
        # Under this weight the slopes of Chebyshev polynomials are nearly orthogonal too.
        nearness = np.minimum((2 * t.T - 1) ** 2, 1)
        self._slope_weights = np.sqrt(_EDGE_WEIGHT - nearness) / _SLOPE_DISCOUNT

        # The tables of all axes, one below the other.
        self._first_rows = np.cumsum([0, *(highest[:-1] + 1)])
        self._values = np.vstack([chebyshev_basis(x, top, 0) for x, top in zip(t.T, highest)])
        if has_slopes:
            tables = zip(t.T, highest, self._slope_weights)
            self._slopes = np.vstack([w * chebyshev_basis(x, top, 1) for x, top, w in tables])

    def sides(self, values: Array, gradients: Array | None) -> Array:
        """What the terms are to match, as (equations, outputs)."""
        sides = values[None]
        if gradients is not None:
            slopes = gradients.transpose(2, 0, 1) * self._slope_weights[:, :, None]
            sides = np.concatenate([sides, slopes])
        return (sides * self._weights[:, None]).reshape(self.equations, -1)

    def columns(self, exponents: Array) -> Array:
        """As (terms, equations). Most degrees are 0, so only a term's other axes are visited.

        Its slope on one of those is the functions before it, its own slope, and those after it.
        """
        degrees, terms = exponents[:, : self.axes], np.arange(len(exponents))
        most_used = np.count_nonzero(degrees, axis=1).max(initial=0)
        axes = np.argsort(degrees == 0, axis=1, kind="stable")[:, :most_used].T
        rows = self._first_rows[axes] + degrees[terms, axes]
        functions = self._values[rows]

        block = np.zeros((len(exponents), self.rows_per_point, self.points))
        before = [self._weights]
        for function in functions:
            before.append(before[-1] * function)
        block[:, 0] = before[-1]
        if self.rows_per_point > 1:
            after = np.ones_like(block[:, 0])
            for k in reversed(range(most_used)):
                block[terms, 1 + axes[k]] = before[k] * self._slopes[rows[k]] * after
                after *= functions[k]
        if self._factors is not None:
            self._multiply(block, exponents[:, -1], self._factors)
        return block.reshape(len(exponents), self.equations)

    def _multiply(self, block: Array, numbers: Array, factors: TermFactors) -> None:
        for k in range(self.factor_count):
            plain = block[numbers == k + 1]
            product = plain * factors.values[:, k]
            if factors.gradients is not None:
                product[:, 1:] += plain[:, :1] * (factors.gradients[:, k].T * self._slope_weights)
            block[numbers == k + 1] = product
