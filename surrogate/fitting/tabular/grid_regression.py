"""Separable spline and polynomial regression on a tensor grid, at a cost linear in the nodes.

On a grid a tensor fit is one small fit along each axis in turn. Withholding levels of one axis
changes only that axis's fit, so no fold needs the whole function to be built or evaluated.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import BSpline

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.fitting.regression import spline
from surrogate.fitting.regression.grids import TensorGrid, apply_along_axis
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.tabular.candidates import CandidateFit, RegressionTask

CUBIC, _QUINTIC = 3, 5
_COARSENINGS = (4, 2)  # levels for each coefficient, which smooths noise
_MAX_QUINTIC_AXES = 3  # a value needs 6 coefficients on each

_HIGHEST_DEGREE = 40
_MAX_TERMS = 1000
_SAMPLED_LINES = 200  # along an axis, by which its degree is chosen
_NEARLY_BEST = 1.05

# Fits the columns of values at some sites, and gives the fit at other sites.
LineFit = Callable[[Array, Array, Array], Array]


def spline_shapes(shape: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the degree and the number of levels per coefficient of each spline to try."""
    for coarsening in _COARSENINGS:
        if max(shape) >= (CUBIC + 1) * coarsening:
            yield CUBIC, coarsening
    yield CUBIC, 1
    if len(shape) <= _MAX_QUINTIC_AXES and max(shape) > _QUINTIC + 1:
        yield _QUINTIC, 1


def spline_sizes(levels: int, degree: int, coarsening: int) -> tuple[int, int]:
    """Return the degree and the number of coefficients on an axis with so many levels."""
    return min(degree, levels - 1), min(levels, max(degree + 1, math.ceil(levels / coarsening)))


@dataclass(frozen=True, eq=False)
class GridRegression:
    """A regression task whose points fill a grid, or nearly."""

    task: RegressionTask
    grid: TensorGrid

    @cached_property
    def values(self) -> Array:
        """The values as a tensor with one dimension for each axis, with the holes filled."""
        return self.grid.fill(self.task.y[:, None]).reshape(self.grid.shape)

    def spline_candidate(self, degree: int = CUBIC, coarsening: int = 1) -> CandidateFit:
        """Cross-validate a tensor B-spline with `coarsening` levels per coefficient."""
        line = partial(_spline_line, degree=degree, coarsening=coarsening)
        lines = [line] * len(self.grid.shape)
        errors = self._withheld_errors(lines, smooths=coarsening > 1)

        def fit() -> Part:
            sizes = [spline_sizes(levels, degree, coarsening) for levels in self.grid.shape]
            return Part(spline.fit_grid(self.grid.levels, self.values, *zip(*sizes)))

        def residuals() -> Array:
            return self._at_points(self._smooth(lines) - self.values)

        return CandidateFit(self.task, "spline", errors, self.task.score(errors), fit, residuals)

    def polynomial_candidate(self) -> CandidateFit:
        """Cross-validate a polynomial that is made sparse by hard thresholding.

        In a basis that is orthonormal on the grid, each coefficient is its term's contribution. So
        the small terms are dropped, and their contribution is added to the errors.
        """
        degrees = [self._best_degree(axis) for axis in range(self.values.ndim)]
        bases = [np.linalg.qr(_chebyshev(x, k)) for x, k in zip(self.grid.levels, degrees)]
        spectrum = _apply_along_axes([Q.T for Q, _ in bases], self.values)
        whole = _apply_along_axes([Q for Q, _ in bases], spectrum)
        is_kept = _significant_terms(spectrum, whole - self.values)
        spectrum = spectrum * is_kept
        fitted = _apply_along_axes([Q for Q, _ in bases], spectrum)
        coefficients = _apply_along_axes([np.linalg.inv(R) for _, R in bases], spectrum)
        part = Part(Polynomial(np.argwhere(is_kept), coefficients[is_kept][:, None]))

        lines = [partial(_polynomial_line, degree=degree) for degree in degrees]
        errors = self._withheld_errors(lines, smooths=True)
        errors += self._at_points(fitted - whole)[self.task.folds.tested]
        residuals = self._at_points(fitted - self.values)
        score = self.task.score(errors)
        return CandidateFit(self.task, "polynomial", errors, score, lambda: part, lambda: residuals)

    def _at_points(self, tensor: Array) -> Array:
        return tensor.ravel()[self.grid.node_indices]

    def _smooth(self, lines: Sequence[LineFit], skip_axis: int | None = None) -> Array:
        tensor = self.values
        for axis, (line, sites) in enumerate(zip(lines, self.grid.levels)):
            if axis != skip_axis:
                tensor = apply_along_axis(partial(_fit_at_sites, line, sites), tensor, axis)
        return tensor

    def _level_masks(self, axis: int) -> list[Array]:
        folds = self.task.folds.members
        return [fold.levels for fold in folds if fold.levels is not None and fold.axis == axis]

    def _predict_withheld_levels(self, line: LineFit, axis: int, columns: Array) -> Array:
        """Return the columns with each withheld level replaced by its fold's prediction."""
        sites, predicted = self.grid.levels[axis], columns.copy()
        for withheld in self._level_masks(axis):
            predicted[withheld] = line(sites[~withheld], columns[~withheld], sites[withheld])
        return predicted

    def _withheld_errors(self, lines: Sequence[LineFit], *, smooths: bool) -> Array:
        errors: list[Array] = []
        axis, predicted = None, self.task.y
        for index, fold in enumerate(self.task.folds.members):
            if fold.levels is None:
                errors.append(self._hole_filling_errors[index])
                continue
            if fold.axis != axis:
                axis = fold.axis
                given = self._smooth(lines, skip_axis=axis) if smooths else self.values
                tensor = apply_along_axis(
                    partial(self._predict_withheld_levels, lines[axis], axis), given, axis
                )
                predicted = self._at_points(tensor)
            errors.append(predicted[fold.tested] - self.task.y[fold.tested])
        return np.concatenate(errors)

    @cached_property
    def _hole_filling_errors(self) -> dict[int, Array]:
        """The errors of each fold of rows when its points are filled as holes, as in every fit."""
        errors, y = {}, self.task.y
        for index, fold in enumerate(self.task.folds.members):
            if fold.levels is None:
                rest = TensorGrid(self.grid.levels, self.grid.indices[~fold.withheld])
                filled = self._at_points(rest.fill(y[~fold.withheld, None]))
                errors[index] = filled[fold.tested] - y[fold.tested]
        return errors

    def _best_degree(self, axis: int) -> int:
        levels = self.grid.shape[axis]
        highest = min(levels - 1, _HIGHEST_DEGREE)
        if not (masks := self._level_masks(axis)):
            return highest
        columns = np.moveaxis(self.values, axis, 0).reshape(levels, -1)
        columns = columns[
            :, np.random.default_rng(0).permutation(columns.shape[1])[:_SAMPLED_LINES]
        ]
        testable = min(highest, min(int((~mask).sum()) for mask in masks) - 1)
        lines = (partial(_polynomial_line, degree=degree) for degree in range(testable + 1))
        errors = np.array(
            [np.std(self._predict_withheld_levels(f, axis, columns) - columns) for f in lines]
        )
        floor = EVALUATION_ERROR * np.abs(columns).max()
        best = int(np.argmax(errors <= _NEARLY_BEST * max(errors.min(), floor)))
        return highest if best == testable and errors[best] > floor else best


def _fit_at_sites(line: LineFit, sites: Array, columns: Array) -> Array:
    return line(sites, columns, sites)


def _spline_line(
    sites: Array, columns: Array, others: Array, degree: int, coarsening: int
) -> Array:
    degree, count = spline_sizes(len(sites), degree, coarsening)
    fit = spline.fit_grid([sites], columns, [degree], [count])
    return np.asarray(BSpline(fit.knots[0], fit.coefficients, degree)(others))


def _chebyshev(sites: Array, degree: int) -> Array:
    return chebvander(2 * sites - 1, degree)


def _polynomial_line(sites: Array, columns: Array, others: Array, degree: int) -> Array:
    degree = min(degree, len(sites) - 1)
    return _chebyshev(others, degree) @ (np.linalg.pinv(_chebyshev(sites, degree)) @ columns)


def _apply_along_axes(matrices: Sequence[Array], tensor: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        tensor = apply_along_axis(matrix.dot, tensor, axis)
    return tensor


def _significant_terms(spectrum: Array, residuals: Array) -> Array:
    """Return a mask of the largest terms above the noise, and of all terms of lower degrees.

    The threshold is Donoho and Johnstone's universal one.
    """
    degrees_of_freedom = residuals.size - spectrum.size
    noise = math.sqrt(np.sum(residuals**2) / degrees_of_freedom) if degrees_of_freedom else 0.0
    threshold = max(
        noise * math.sqrt(2 * math.log(spectrum.size)),
        EVALUATION_ERROR * float(np.linalg.norm(spectrum)),
    )
    largest_above = np.abs(spectrum)
    for axis in range(spectrum.ndim):
        largest_above = np.flip(np.maximum.accumulate(np.flip(largest_above, axis), axis), axis)
    if spectrum.size > _MAX_TERMS:
        threshold = max(threshold, np.sort(largest_above, axis=None)[-_MAX_TERMS - 1])
    is_kept = largest_above > threshold
    is_kept.flat[0] = True
    return is_kept
