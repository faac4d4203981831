"""Cross-validation of least-squares polynomials and splines on scattered points.

The model is fitted anew in each fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import lstsq

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.fitting.regression import spline
from surrogate.fitting.regression.grids import grid_of
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.regression.polynomial import Polynomial, fit_polynomial
from surrogate.fitting.tabular.candidates import (
    CandidateFit,
    Fitter,
    RegressionTask,
    cross_validate,
)
from surrogate.fitting.tabular.grid_regression import CUBIC, spline_shapes, spline_sizes

_MAX_POINTS = 10_000  # the others only validate
_MAX_TERMS = 500
_FEW_POINTS = 1000  # with more, the choice of terms owes too little to one fold to be made anew
_MAX_SELECTION_BIAS = 1000  # by which choosing terms with the withheld points may lower a score
_SCATTERED_COUNTS = (4, 6, 9, 13, 20, 30)  # coefficients on each axis
_MAX_COEFFICIENTS = 1000
_POINTS_PER_COEFFICIENT = 2


def sparse_polynomial(task: RegressionTask, points: Array) -> Polynomial:
    """Fit a polynomial with greedily selected terms to these points."""
    subset = np.sort(points[:_MAX_POINTS])
    return fit_polynomial(task.t[subset], task.y[subset, None], max_terms=_MAX_TERMS)


def polynomial_candidate(
    task: RegressionTask, full_fit: Polynomial, rivals: Sequence[CandidateFit]
) -> CandidateFit | None:
    """Cross-validate a sparse polynomial, whose fit to all points is `full_fit`.

    With few points, each fold selects its terms anew. A fold may then lack terms that all points
    together do find. So the score with the terms of `full_fit` also counts, after multiplication by
    a bound on its selection bias.
    """
    if len(task.t) > _FEW_POINTS:
        return fixed_terms_candidate(task, full_fit, rivals)

    def fit(points: Array) -> Part:
        return Part(full_fit if len(points) == len(task.t) else sparse_polynomial(task, points))

    fixed_terms = fixed_terms_candidate(task, full_fit, rivals)
    score_bound = _MAX_SELECTION_BIAS * fixed_terms.score if fixed_terms else np.inf
    is_promising = all(score_bound < rival.score for rival in rivals)
    candidate = cross_validate(task, "polynomial", fit, () if is_promising else rivals)
    return candidate and replace(candidate, score=min(candidate.score, score_bound))


def fixed_terms_candidate(
    task: RegressionTask, full_fit: Polynomial, rivals: Sequence[CandidateFit] = ()
) -> CandidateFit | None:
    """Cross-validate with the terms of `full_fit` fixed, so that folds fit only coefficients."""

    def fit(points: Array) -> Part:
        if len(points) == len(task.t):
            return Part(full_fit)
        subset = points[:_MAX_POINTS]
        return Part(_refit_coefficients(full_fit.exponents, task.t[subset], task.y[subset]))

    return cross_validate(task, "polynomial", fit, rivals)


def _refit_coefficients(exponents: Array, t: Array, y: Array) -> Polynomial:
    """Fit the coefficients of those terms that the remaining levels can determine."""
    levels = [len(np.unique(column)) for column in t.T]
    exponents = exponents[(exponents < levels).all(axis=1)]
    columns = np.ones((len(t), len(exponents)))
    for x, degrees in zip(t.T, exponents.T):
        columns *= chebvander(2 * x - 1, degrees.max())[:, degrees]
    return Polynomial(exponents, lstsq(columns, y[:, None], lapack_driver="gelsy")[0])


def spline_fitters(task: RegressionTask) -> Iterator[Fitter]:
    """Yield a fitting function for each spline to try, the smallest first."""
    if task.grid:
        for degree, coarsening in spline_shapes(task.grid.shape):
            yield partial(_spline_with_holes, task, degree=degree, coarsening=coarsening)
        return
    points, axes = task.t.shape
    for count in _SCATTERED_COUNTS:
        if count**axes <= min(points / _POINTS_PER_COEFFICIENT, _MAX_COEFFICIENTS):
            yield partial(_scattered_spline, task, count=count)


def _scattered_spline(task: RegressionTask, points: Array, count: int) -> Part:
    subset, axes = points[:_MAX_POINTS], task.t.shape[1]
    return Part(
        spline.fit_scattered(task.t[subset], task.y[subset, None], [CUBIC] * axes, [count] * axes)
    )


def _spline_with_holes(task: RegressionTask, points: Array, degree: int, coarsening: int) -> Part:
    """Fit a spline to a grid with holes."""
    grid = grid_of(task.t[points])
    if min(grid.shape) < 2:
        raise InputError("Too much of the grid is missing.")
    degrees, counts = zip(*(spline_sizes(levels, degree, coarsening) for levels in grid.shape))
    return Part(spline.fit_grid(grid.levels, grid.fill(task.y[points, None]), degrees, counts))
