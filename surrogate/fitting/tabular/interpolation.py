"""Making a fit pass through the nodes of a clean grid.

A smooth fit may win on withheld levels and still miss the runs that it was given. Unless what it
leaves is noise, a spline through that remainder is added. A hole has rows beside it on every axis,
which a point between levels has not, so another fit may serve holes better and gives their values.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from surrogate._arrays import Array
from surrogate.fitting.regression import spline
from surrogate.fitting.regression.grids import Grid
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.candidates import CandidateFit
from surrogate.fitting.tabular.gridded import CUBIC, spline_sizes
from surrogate.fitting.tabular.model_averaging import Blend, best_blend

_BETTER_AT_HOLES = 0.9  # times the error on withheld rows
_NEGLIGIBLE = 1e-7  # of the range
_ROUND_OFF = 1e-13  # of the size
# Noise is as large at a given node as at a withheld one, is everywhere, and differs between
# neighbours along every axis. Each share is 0.67 to 1 for normal noise.
_LEAST_OF_WITHHELD = 0.3
_LEAST_MEDIAN = 0.25
_LEAST_ROUGHNESS = 0.7


def through_nodes(blend: Blend, trials: Sequence[CandidateFit]) -> Blend:
    task, grid = blend.task, blend.task.grid
    assert grid is not None
    negligible = max(_NEGLIGIBLE * np.ptp(task.y), _ROUND_OFF * np.abs(task.y).max())
    misses_nodes = np.abs(blend.residuals).max() > negligible
    if misses_nodes and _is_noise(blend, grid):
        return blend
    remainder = np.zeros(grid.shape)
    remainder.flat[grid.places] = -blend.residuals
    errors = blend.errors
    if filler := _better_at_holes(blend, trials, negligible):
        remainder.flat[grid.hole_places] = _at_holes(filler) - _at_holes(blend)
        is_level = task.folds.kinds.get("whole levels", False)
        errors = np.where(is_level, blend.errors, filler.errors)
    elif not misses_nodes:
        return blend

    parts = blend.parts
    if len(parts) == 1 and isinstance(smoother := parts[0][0].function, spline.Spline):
        remainder += _on_grid(smoother, grid)  # one spline can do the work of both
        parts = []
    sizes = [spline_sizes(levels, CUBIC, 1) for levels in grid.shape]
    added = Part(spline.fit_grid(grid.levels, remainder, *zip(*sizes)))
    return Blend(task, [*parts, (added, task.scale)], errors, np.zeros(len(task.t)))


def _on_grid(function: spline.Spline, grid: Grid) -> Array:
    tensor = function.coefficients[..., 0]
    for axis, (knots, degree) in enumerate(zip(function.knots, function.degrees)):
        tensor = BSpline(knots, tensor, degree, axis=axis)(grid.levels[axis])
    return tensor


def _better_at_holes(
    blend: Blend, trials: Sequence[CandidateFit], negligible: float
) -> Blend | None:
    task = blend.task
    if task.design.is_full_grid:
        return None
    rows = task.folds.kinds["rows"]

    def score(errors: Array) -> float:
        return max(float(np.sqrt(np.mean(errors[rows] ** 2))), negligible / 100)

    alike = (trial for trial in trials if trial.task.scale.output == task.scale.output)
    scores = {trial: score(trial.errors) for trial in alike}
    if min(scores.values()) >= _BETTER_AT_HOLES * score(blend.errors):
        return None
    return best_blend(scores)


def _at_holes(blend: Blend) -> Array:
    found = []
    for part, scale in blend.parts:
        _, grid = blend.task.design.on_scale(scale.inputs)
        assert grid is not None
        found.append(part.evaluate(grid.nodes_at(grid.hole_places))[:, 0])
    return np.sum(found, axis=0)


def _is_noise(blend: Blend, grid: Grid) -> bool:
    residuals = blend.residuals
    size = np.sqrt(np.mean(residuals**2))
    return bool(
        size > _LEAST_OF_WITHHELD * blend.task.folds.score(blend.errors)
        and np.median(np.abs(residuals)) > _LEAST_MEDIAN * size
        and _roughness(grid, residuals) > _LEAST_ROUGHNESS * size
    )


def _roughness(grid: Grid, residuals: Array) -> float:
    """The noise that the steps between neighbours imply, along the axis where they are least."""
    tensor = np.full(grid.shape, np.nan)
    tensor.flat[grid.places] = residuals
    steps = (np.diff(tensor, axis=axis) for axis in range(tensor.ndim))
    return min(float(np.sqrt(np.nansum(x**2) / max(2 * np.isfinite(x).sum(), 1))) for x in steps)
