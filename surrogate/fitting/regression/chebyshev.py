"""The design matrix of a multivariate Chebyshev basis, for gradient-enhanced least squares."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from surrogate._arrays import Array

_EDGE_WEIGHT = 1.05  # a little over 1, so that derivatives on the edge of the box still count
_LEAST_SPREAD = 0.5 / 12**0.5  # half the standard deviation of uniform points
_DERIVATIVE_DIVISOR = 4  # derivatives of high degrees are large, and would outweigh the values


def chebyshev_basis(t: Array, degree: int, order: int) -> Array:
    """Return derivatives in t of T_0 to T_degree at x = 2 t - 1, as (functions, points)."""
    values = chebyshev.chebvander(2 * t - 1, degree).T
    if not order:
        return values
    derivative = chebyshev.chebder(np.eye(degree + 1), order, scl=2)
    return derivative.T @ values[: len(derivative)]


@dataclass(frozen=True)
class TermFactors:
    """Known functions that may multiply a term.

    `values` is (points, factors), and `gradients` is (points, factors, axes).
    """

    values: Array
    gradients: Array | None


class ChebyshevTerms:
    """A builder of design-matrix columns for products of Chebyshev polynomials.

    The equations are the values at all points, followed by the derivatives along each axis in turn
    if `has_gradients`. A term is a multi-index: one degree for each axis, at most `highest`. With
    `factors`, the multi-index ends with the number of the factor that multiplies the term, or 0 for
    none. `point_weights` multiply each point's residuals.
    """

    def __init__(
        self,
        t: Array,
        highest: Array,
        *,
        has_gradients: bool,
        point_weights: Array | None = None,
        factors: TermFactors | None = None,
    ) -> None:
        self.points, self.axes = t.shape
        # The terms are nearly orthogonal only on points that spread over the cube.
        self.fills_cube = not t.size or bool(np.median(t.std(axis=0)) >= _LEAST_SPREAD)
        self.highest, self._factors = highest, factors
        self.factor_count = 0 if factors is None else factors.values.shape[1]
        self.index_length = self.axes + (factors is not None)
        self.rows_per_point = 1 + self.axes if has_gradients else 1
        self.equations = self.points * self.rows_per_point
        self._weights = np.ones(self.points) if point_weights is None else point_weights
        # Under this weight the derivatives of Chebyshev polynomials are nearly orthogonal too.
        x_squared = np.minimum((2 * t.T - 1) ** 2, 1)
        self._derivative_weights = np.sqrt(_EDGE_WEIGHT - x_squared) / _DERIVATIVE_DIVISOR

        # The tables of all axes, one below the other.
        self._first_rows = np.cumsum([0, *(highest[:-1] + 1)])
        self._values = np.vstack([chebyshev_basis(x, top, 0) for x, top in zip(t.T, highest)])
        if has_gradients:
            tables = zip(t.T, highest, self._derivative_weights)
            self._derivatives = np.vstack([w * chebyshev_basis(x, top, 1) for x, top, w in tables])

    def right_hand_sides(self, values: Array, gradients: Array | None) -> Array:
        """Return the weighted values and derivatives to be fitted, as (equations, outputs)."""
        rhs = values[None]
        if gradients is not None:
            derivatives = gradients.transpose(2, 0, 1) * self._derivative_weights[:, :, None]
            rhs = np.concatenate([rhs, derivatives])
        return (rhs * self._weights[:, None]).reshape(self.equations, -1)

    def columns(self, exponents: Array) -> Array:
        """Return the columns of these terms, as (terms, equations).

        Most degrees are 0, so only the other axes of a term are visited. By the product rule, the
        derivative along one of those axes is the product of the functions before it, its own
        derivative, and the functions after it.
        """
        degrees, terms = exponents[:, : self.axes], np.arange(len(exponents))
        max_axes_used = np.count_nonzero(degrees, axis=1).max(initial=0)
        axes = np.argsort(degrees == 0, axis=1, kind="stable")[:, :max_axes_used].T
        rows = self._first_rows[axes] + degrees[terms, axes]
        functions = self._values[rows]

        block = np.zeros((len(exponents), self.rows_per_point, self.points))
        before = [self._weights]
        for function in functions:
            before.append(before[-1] * function)
        block[:, 0] = before[-1]
        if self.rows_per_point > 1:
            after = np.ones_like(block[:, 0])
            for k in reversed(range(max_axes_used)):
                block[terms, 1 + axes[k]] = before[k] * self._derivatives[rows[k]] * after
                after *= functions[k]
        if self._factors is not None:
            self._multiply(block, exponents[:, -1], self._factors)
        return block.reshape(len(exponents), self.equations)

    def _multiply(self, block: Array, factor_indices: Array, factors: TermFactors) -> None:
        for k in range(self.factor_count):
            plain = block[factor_indices == k + 1]
            product = plain * factors.values[:, k]
            if factors.gradients is not None:
                product[:, 1:] += plain[:, :1] * (
                    factors.gradients[:, k].T * self._derivative_weights
                )
            block[factor_indices == k + 1] = product
