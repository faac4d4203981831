"""The scaling model: a typical magnitude for each variable, equation and computed value.

A variable's scale is its absolute value. One that rests at zero has no magnitude of its own, so it
takes its scale from the terms of its equations. A row's scale is that of its terms, |dg/dx| times
the scales of x, since its own value is zero at a solution.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from surrogate._arrays import Array, positive_or

Matrix: TypeAlias = Array | sparse.sparray

TERM_FRACTION = 0.1  # of a term: the fraction that gives a value at zero its scale
GUESS_FRACTION = 0.3  # of its guess: the least scale of a variable on its way to zero
_ZERO_FRACTION = 1e-3  # of a scale of at most 1: a smaller value counts as zero
_MAX_LINKS = 4  # equations through which a scale is passed on from one zero to the next


@dataclass(frozen=True)
class Scaling:
    """The scales of a nonlinear program's variables, objective and rows."""

    x: Array
    cost: float
    rows: Array


def scales_from_guesses(values: Array, lower: Array, upper: Array) -> Array:
    """Return scales before anything is known of the equations. At zero it is the range, up to 1."""
    return positive_or(np.abs(values), np.minimum(upper - lower, 1.0))


def scales_at_point(values: Array, guess_scales: Array) -> Array:
    """Return the variables' scales at an iterate, none far below the scale of its guess."""
    return np.maximum(np.abs(values), GUESS_FRACTION * guess_scales)


def zero_thresholds(guess_scales: Array) -> Array:
    """Return the magnitude below which each variable counts as zero."""
    return _ZERO_FRACTION * np.minimum(guess_scales, 1.0)


def scales_at_optimum(x: Array, lower: Array, upper: Array, guess_scales: Array) -> Array:
    """Return the variables' scales at an optimum x.

    The guesses may have been far too large, so `guess_scales` above 1 serve only where x is zero.
    """
    is_zero = np.abs(x) < zero_thresholds(guess_scales)
    typical = np.where(is_zero, guess_scales, np.minimum(guess_scales, 1.0))
    typical = np.minimum(positive_or(upper - lower, np.inf), typical)
    return np.maximum(np.abs(x), TERM_FRACTION * typical)


def row_scales(jacobian: Matrix, scales: Array) -> Array:
    """Return the sum of each row's terms, or 1 for a row that has none."""
    return positive_or(abs(jacobian) @ scales)


def largest_terms(jacobian: Matrix, scales: Array) -> Array:
    """Return the largest term of each row. A derivative that is not finite gives no term."""
    if not sparse.issparse(jacobian):
        return np.asarray(positive_or(np.abs(jacobian * scales), 0.0).max(axis=1, initial=0.0))
    if 0 in jacobian.shape:
        return np.zeros(jacobian.shape[0])
    return np.asarray((_magnitudes(jacobian) * scales).max(axis=1).toarray().ravel())


def balancing_changes(jacobian: sparse.sparray, terms: Array) -> Array:
    """Return each variable's least change that equals the largest term in one of its rows.

    `terms` has that term for each row. The result is 0 for a variable that appears in no such row.
    """
    relative = sparse.diags_array(1 / positive_or(terms, np.inf)) @ _magnitudes(jacobian)
    return np.asarray(1 / positive_or(largest_terms(relative.T, np.ones(len(terms))), np.inf))


def variable_scales(magnitudes: Array, jacobian: sparse.sparray, is_zero: Array) -> Array:
    """Return the `magnitudes`, in which those that rest at zero are raised by their equations.

    Such a variable gets a fraction of the change that equals the largest term beside it.
    """
    known = np.where(is_zero, 0.0, magnitudes)
    for _ in range(_MAX_LINKS):
        known = np.where(
            known > 0, known, balancing_changes(jacobian, largest_terms(jacobian, known))
        )
    return np.maximum(magnitudes, np.where(is_zero, TERM_FRACTION * known, 0.0))


def value_scales(values: Array, jacobian: Matrix, scales: Array, fraction: float = 1.0) -> Array:
    """Return the scales of computed values: their own, or a `fraction` of their largest terms."""
    return np.fmax(np.abs(values), fraction * largest_terms(jacobian, scales))


def typical_changes(jacobian: Array, hessians: Array, scales: Array) -> Array:
    """Return how far each value changes over one scale of a variable, even at its own minimum."""
    first = np.abs(jacobian * scales).max(axis=-1, initial=0.0)
    second = np.abs(hessians * np.outer(scales, scales)).max(axis=(-2, -1), initial=0.0)
    return np.asarray(first + TERM_FRACTION * second)


def _magnitudes(jacobian: sparse.sparray) -> sparse.csr_array:
    magnitudes = sparse.csr_array(abs(jacobian))
    magnitudes.data[~np.isfinite(magnitudes.data)] = 0.0
    return magnitudes
