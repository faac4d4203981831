"""Polynomials and splines on points that need not fill a grid. Each fold gets a new fit."""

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
from surrogate.fitting.tabular.candidates import CandidateFit, Fitter, RegressionTask, run_trial
from surrogate.fitting.tabular.gridded import CUBIC, spline_shapes, spline_sizes

_MOST_POINTS = 10_000  # the others only validate
_MOST_TERMS = 500
_FEW_POINTS = 1000  # with more, the choice of terms owes too little to one fold to be made anew
_MOST_FLATTERY = 1000  # by which choosing terms with the withheld points may lower a score
_SCATTERED_COUNTS = (4, 6, 9, 13, 20, 30)  # coefficients on each axis
_MOST_COEFFICIENTS = 1000
_POINTS_PER_COEFFICIENT = 2


def sparse_polynomial(task: RegressionTask, points: Array) -> Polynomial:
    some = np.sort(points[:_MOST_POINTS])
    return fit_polynomial(task.t[some], task.y[some, None], most_terms=_MOST_TERMS)


def polynomial_trial(
    task: RegressionTask, whole: Polynomial, rivals: Sequence[CandidateFit]
) -> CandidateFit | None:
    """`whole` is the sparse polynomial on all points.

    With few points, each fold chooses its terms anew. A fold may then miss terms that all points
    do find, so a score with those terms counts too if it is better beyond all flattery.
    """
    if len(task.t) > _FEW_POINTS:
        return kept_terms_trial(task, whole, rivals)

    def fit(points: Array) -> Part:
        return Part(whole if len(points) == len(task.t) else sparse_polynomial(task, points))

    kept = kept_terms_trial(task, whole, rivals)
    hoped = _MOST_FLATTERY * kept.score if kept else np.inf
    is_promising = all(hoped < rival.score for rival in rivals)
    trial = run_trial(task, "polynomial", fit, () if is_promising else rivals)
    return trial and replace(trial, score=min(trial.score, hoped))


def kept_terms_trial(
    task: RegressionTask, whole: Polynomial, rivals: Sequence[CandidateFit] = ()
) -> CandidateFit | None:
    """Each fold keeps the terms of `whole`, and finds only their coefficients."""

    def fit(points: Array) -> Part:
        if len(points) == len(task.t):
            return Part(whole)
        some = points[:_MOST_POINTS]
        return Part(_with_terms(whole.exponents, task.t[some], task.y[some]))

    return run_trial(task, "polynomial", fit, rivals)


def _with_terms(exponents: Array, t: Array, y: Array) -> Polynomial:
    """Those of the terms that the levels which are left can determine."""
    levels = [len(np.unique(column)) for column in t.T]
    exponents = exponents[(exponents < levels).all(axis=1)]
    columns = np.ones((len(t), len(exponents)))
    for x, degrees in zip(t.T, exponents.T):
        columns *= chebvander(2 * x - 1, degrees.max())[:, degrees]
    return Polynomial(exponents, lstsq(columns, y[:, None], lapack_driver="gelsy")[0])


def spline_fitters(task: RegressionTask) -> Iterator[Fitter]:
    """The smallest first."""
    if task.grid:
        for degree, thinning in spline_shapes(task.grid.shape):
            yield partial(_bridging_spline, task, degree=degree, thinning=thinning)
        return
    points, axes = task.t.shape
    for count in _SCATTERED_COUNTS:
        if count**axes <= min(points / _POINTS_PER_COEFFICIENT, _MOST_COEFFICIENTS):
            yield partial(_scattered_spline, task, count=count)


def _scattered_spline(task: RegressionTask, points: Array, count: int) -> Part:
    some, axes = points[:_MOST_POINTS], task.t.shape[1]
    return Part(
        spline.fit_scattered(task.t[some], task.y[some, None], [CUBIC] * axes, [count] * axes)
    )


def _bridging_spline(task: RegressionTask, points: Array, degree: int, thinning: int) -> Part:
    """On a grid with holes."""
    grid = grid_of(task.t[points])
    if min(grid.shape) < 2:
        raise InputError("Too much of the grid is missing.")
    degrees, counts = zip(*(spline_sizes(levels, degree, thinning) for levels in grid.shape))
    return Part(spline.fit_grid(grid.levels, grid.fill(task.y[points, None]), degrees, counts))
