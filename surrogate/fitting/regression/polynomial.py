"""Sparse Chebyshev polynomials, fitted by least squares to values and gradients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.algebraic.formulation.form import Lift, Symbol
from surrogate.errors import InputError
from surrogate.fitting.regression.chebyshev import ChebyshevTerms, chebyshev_basis
from surrogate.fitting.regression.greedy_selection import MAX_TERMS, select_terms
from surrogate.fitting.regression.incremental_qr import IncrementalLeastSquares
from surrogate.fitting.regression.tensor_expansion import TensorExpansion

HIGHEST_DEGREE = 60
_TRIAL_POINTS, _TRIAL_TERMS = 150, 120
_MAX_EXACT_TERMS = 30
_DENSE_ADVANTAGE = 8  # a matrix product does about this many terms in the time of one looked up
_BLOCK_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class Polynomial(TensorExpansion):
    """A sum of products of Chebyshev polynomials in x = 2 t - 1.

    Row m of `exponents` has the degrees of term m.
    """

    exponents: Array
    coefficients: Array

    def terms(self) -> tuple[Array, Array]:
        return self.exponents, self.coefficients

    def basis(self, axis: int, t: Array, order: int) -> Array:
        return chebyshev_basis(t, int(self.exponents[:, axis].max()), order)

    def evaluate(self, t: Array, orders: Sequence[int] | None = None) -> Array:
        """Return values or derivatives, term by term if the matrix C of a' C b is mostly zero."""
        terms, outputs = self.coefficients.shape
        by_terms = terms * (outputs + _DENSE_ADVANTAGE * t.shape[1])
        if any(orders or ()) or not len(t) or self._core_size * outputs <= by_terms:
            return super().evaluate(t, orders)
        size, highest = max(1, _BLOCK_ENTRIES // terms), self.exponents.max(axis=0)
        blocks = (
            ChebyshevTerms(t[k : k + size], highest, has_gradients=False)
            for k in range(0, len(t), size)
        )
        return np.vstack([block.columns(self.exponents).T @ self.coefficients for block in blocks])

    @cached_property
    def _core_size(self) -> int:
        halves = np.split(
            np.pad(self.exponents, ((0, 0), (1, 0))), [self.exponents.shape[1] // 2 + 1], axis=1
        )
        return math.prod(len(np.unique(half, axis=0)) for half in halves)

    def symbolic_basis(self, axis: int, t: Symbol, absolute: Lift, lift: Lift) -> list[Symbol]:
        functions: list[Symbol] = [1.0]
        for degree in range(1, self.exponents[:, axis].max() + 1):
            value = 2 * t - 1 if degree == 1 else 2 * functions[1] * functions[-1] - functions[-2]
            functions.append(lift(value))
        return functions


def stack_outputs(polynomials: Sequence[Polynomial]) -> Polynomial:
    """Return one polynomial that has the outputs of all the given ones."""
    every = np.vstack([polynomial.exponents for polynomial in polynomials])
    exponents, rows = np.unique(every, axis=0, return_inverse=True)
    coefficients = block_diag(*(polynomial.coefficients for polynomial in polynomials))
    merged = np.zeros((len(exponents), coefficients.shape[1]))
    np.add.at(merged, rows.ravel(), coefficients)
    return Polynomial(exponents, merged)


def total_degree(axis_degrees: Sequence[int], degree: int) -> Array:
    """Return the multi-indices of total degree up to `degree`, lowest first.

    The degree on each axis is also at most its entry of `axis_degrees`.
    """
    rows: list[tuple[int, ...]] = [()]
    for highest in axis_degrees:
        rows = [(*row, k) for row in rows for k in range(min(highest, degree - sum(row)) + 1)]
        if len(rows) > MAX_TERMS:
            raise InputError(
                f"A polynomial of degree {degree} in {len(axis_degrees)} variables has more than "
                f"{MAX_TERMS} terms. Lower the degree, or leave it out to have terms chosen."
            )
    return np.array(sorted(rows, key=sum))


def require_equations(points: int, rows: int, terms: int) -> None:
    """Raise InputError unless the points, with `rows` equations each, can determine the terms."""
    if points * rows < terms:
        raise InputError(
            f"A polynomial with {terms} terms needs at least {math.ceil(terms / rows)} points, but "
            f"there are {points}. Add points or lower the degree."
        )


def fit_polynomial(
    t: Array,
    values: Array,
    gradients: Array | None = None,
    *,
    degrees: Sequence[int] | None = None,
    importance: Array | None = None,
    point_weights: Array | None = None,
    max_terms: int = MAX_TERMS,
    target_error: Array | float = 0.0,
    ridge: float = 0.0,
) -> Polynomial:
    """Fit values (points, outputs), and gradients (points, outputs, axes) if there are any.

    With `degrees`, the highest degree on each axis, the basis has all terms whose total degree is
    at most the largest of those. Otherwise terms are selected greedily, which makes the basis
    anisotropic. Each output then stops where its leave-one-out error is smallest, or below its
    `target_error`. `importance` weights the outputs' errors, relative to their ranges, and
    `point_weights` weights the points. See `IncrementalLeastSquares` for the `ridge`.
    """
    if degrees is not None:
        return _fit_total_degree(t, values, gradients, degrees)
    has_gradients = gradients is not None
    highest = _highest_degrees(t, has_gradients=has_gradients)
    terms = ChebyshevTerms(t, highest, has_gradients=has_gradients, point_weights=point_weights)
    selected = select_terms(
        terms,
        values,
        gradients,
        importance=importance,
        target_error=target_error,
        max_terms=max_terms,
        ridge=ridge,
    )
    coefficients = selected.coefficients
    if ridge and (is_near := selected.errors < ridge * np.abs(values).max(axis=0)).any():
        # The ridge would leave a response that is itself a polynomial with a small bias.
        basis = terms.columns(selected.exponents).T
        for k, rhs in zip(
            np.flatnonzero(is_near), terms.right_hand_sides(values, gradients).T[is_near]
        ):
            if (is_used := coefficients[:, k] != 0).sum() <= _MAX_EXACT_TERMS:
                exact = np.linalg.lstsq(basis[:, is_used], rhs, rcond=ridge)[0]
                if (
                    np.abs(basis[:, is_used] @ exact - rhs).max()
                    <= SOLVE_ACCURACY * np.abs(rhs).max()
                ):
                    coefficients[is_used, k] = exact
    return Polynomial(selected.exponents, coefficients)


def leave_one_out_errors(
    t: Array,
    values: Array,
    gradients: Array | None,
    *,
    importance: Array | None = None,
    ridge: float = 0.0,
) -> Array:
    """Return each output's leave-one-out error in a small trial fit, to compare transforms."""
    rows = np.random.default_rng(0).permutation(len(t))[:_TRIAL_POINTS]
    has_gradients, subset_gradients = (
        gradients is not None,
        None if gradients is None else gradients[rows],
    )
    terms = ChebyshevTerms(
        t[rows], _highest_degrees(t[rows], has_gradients=has_gradients), has_gradients=has_gradients
    )
    return select_terms(
        terms,
        values[rows],
        subset_gradients,
        importance=importance,
        max_terms=_TRIAL_TERMS,
        ridge=ridge,
    ).errors


def _fit_total_degree(
    t: Array, values: Array, gradients: Array | None, degrees: Sequence[int]
) -> Polynomial:
    exponents = total_degree(degrees, max(degrees))
    terms = ChebyshevTerms(t, np.array(degrees), has_gradients=gradients is not None)
    require_equations(len(t), terms.rows_per_point, len(exponents))
    fit = IncrementalLeastSquares(terms, values, gradients, capacity=len(exponents))
    if fit.add(exponents) < len(exponents):
        raise InputError(
            f"These {len(t)} points do not determine a polynomial of degree {max(degrees)}. "
            "Use more distinct values on each axis, or lower the degree."
        )
    return Polynomial(*fit.solution(np.full(values.shape[1], len(exponents))))


def _highest_degrees(t: Array, *, has_gradients: bool) -> Array:
    """Return the highest degree that the distinct values on each axis can determine."""
    levels = np.array([len(np.unique(column)) for column in t.T])
    conditions = 2 * levels if has_gradients else levels
    return np.minimum(HIGHEST_DEGREE, conditions - 1)
