"""Spline interpolation of the residuals, so that a fit reproduces a noise-free grid.

A smooth model may be best on withheld levels and still have residuals at the given runs. Unless
those residuals are noise, a spline that interpolates them is added. A hole has neighbouring rows
along every axis, unlike a point between levels. So another model may predict the holes better, and
then supplies their values.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from surrogate._arrays import Array
from surrogate._tolerances import ROUND_OFF
from surrogate.fitting.regression import spline
from surrogate.fitting.regression.grids import TensorGrid
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.candidates import CandidateFit
from surrogate.fitting.tabular.cross_validation import FoldKind
from surrogate.fitting.tabular.grid_regression import CUBIC, spline_sizes
from surrogate.fitting.tabular.model_averaging import Ensemble, best_ensemble

_BETTER_AT_HOLES = 0.9  # times the error on withheld rows
_NEGLIGIBLE = 1e-7  # of the range
# Noise is as large at a given node as at a withheld one, is everywhere, and differs between
# neighbours along every axis. Each ratio is 0.67 to 1 for normal noise.
_MIN_OF_WITHHELD = 0.3
_MIN_MEDIAN = 0.25
_MIN_ROUGHNESS = 0.7


def interpolate_residuals(ensemble: Ensemble, candidates: Sequence[CandidateFit]) -> Ensemble:
    """Add a spline through the ensemble's residuals, unless they are noise or negligible."""
    task, grid = ensemble.task, ensemble.task.grid
    assert grid is not None
    negligible = max(_NEGLIGIBLE * np.ptp(task.y), ROUND_OFF * np.abs(task.y).max())
    has_residuals = np.abs(ensemble.residuals).max() > negligible
    if has_residuals and _is_noise(ensemble, grid):
        return ensemble
    remainder = np.zeros(grid.shape)
    remainder.flat[grid.node_indices] = -ensemble.residuals
    errors = ensemble.errors
    if filler := _better_model_for_holes(ensemble, candidates, negligible):
        remainder.flat[grid.hole_indices] = _predict_holes(filler) - _predict_holes(ensemble)
        is_level = task.folds.kinds.get(FoldKind.LEVELS, False)
        errors = np.where(is_level, ensemble.errors, filler.errors)
    elif not has_residuals:
        return ensemble

    parts = ensemble.parts
    if len(parts) == 1 and isinstance(smoother := parts[0][0].function, spline.Spline):
        remainder += _on_grid(smoother, grid)  # one spline can do the work of both
        parts = []
    sizes = [spline_sizes(levels, CUBIC, 1) for levels in grid.shape]
    added = Part(spline.fit_grid(grid.levels, remainder, *zip(*sizes)))
    return Ensemble(task, [*parts, (added, task.transform)], errors, np.zeros(len(task.t)))


def _on_grid(function: spline.Spline, grid: TensorGrid) -> Array:
    tensor = function.coefficients[..., 0]
    for axis, (knots, degree) in enumerate(zip(function.knots, function.degrees)):
        tensor = BSpline(knots, tensor, degree, axis=axis)(grid.levels[axis])
    return tensor


def _better_model_for_holes(
    ensemble: Ensemble, candidates: Sequence[CandidateFit], negligible: float
) -> Ensemble | None:
    task = ensemble.task
    if task.design.is_full_grid:
        return None
    rows = task.folds.kinds[FoldKind.ROWS]

    def score(errors: Array) -> float:
        return max(float(np.sqrt(np.mean(errors[rows] ** 2))), negligible / 100)

    comparable = (
        candidate
        for candidate in candidates
        if candidate.task.transform.output == task.transform.output
    )
    scores = {candidate: score(candidate.errors) for candidate in comparable}
    if min(scores.values()) >= _BETTER_AT_HOLES * score(ensemble.errors):
        return None
    return best_ensemble(scores)


def _predict_holes(ensemble: Ensemble) -> Array:
    values = []
    for part, transform in ensemble.parts:
        _, grid = ensemble.task.design.transformed_points(transform.inputs)
        assert grid is not None
        values.append(part.evaluate(grid.nodes_at(grid.hole_indices))[:, 0])
    return np.sum(values, axis=0)


def _is_noise(ensemble: Ensemble, grid: TensorGrid) -> bool:
    residuals = ensemble.residuals
    rms = np.sqrt(np.mean(residuals**2))
    return bool(
        rms > _MIN_OF_WITHHELD * ensemble.task.folds.score(ensemble.errors)
        and np.median(np.abs(residuals)) > _MIN_MEDIAN * rms
        and _roughness(grid, residuals) > _MIN_ROUGHNESS * rms
    )


def _roughness(grid: TensorGrid, residuals: Array) -> float:
    """Estimate the noise from first differences, along the axis where they are smallest."""
    tensor = np.full(grid.shape, np.nan)
    tensor.flat[grid.node_indices] = residuals
    steps = (np.diff(tensor, axis=axis) for axis in range(tensor.ndim))
    return min(float(np.sqrt(np.nansum(x**2) / max(2 * np.isfinite(x).sum(), 1))) for x in steps)
