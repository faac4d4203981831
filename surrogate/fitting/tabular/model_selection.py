"""Model selection by cross-validation: the logarithms and the kind of fit for one output."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.errors import InputError
from surrogate.fitting.regression.mixture import Part, multiply
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.tabular import kriging, scattered_regression
from surrogate.fitting.tabular.candidates import (
    CandidateFit,
    LogTransform,
    RegressionTask,
    TableKind,
    cross_validate,
)
from surrogate.fitting.tabular.cross_validation import MANY_POINTS, FoldKind
from surrogate.fitting.tabular.grid_regression import GridRegression, spline_shapes
from surrogate.fitting.tabular.model_averaging import Ensemble, best_ensemble, chance_factor
from surrogate.fitting.tabular.residual_interpolation import interpolate_residuals

STAGES = 4  # of which `select_model` reports the end
_SMALL_GRID = 600  # nodes; on a larger one, the fits that make use of the grid do as well as any
_EXACT_FIT = 1e-11  # of the range: no other fit is tried

# The ratios of the largest value to the smallest from which a logarithm is tried.
_INPUT_RATIO, _OUTPUT_RATIO = 100.0, 3.0
_TRANSFORM_IMPROVEMENT = 0.8  # times the score with the best transform so far
_DECADES = 1e3  # between an output's first and last tenth: its small values then matter too
_DECADES_ALLOWANCE = 3.0  # by which its logarithm may score worse


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The selected model, whose `parts` add up to the output or to its logarithm.

    `errors` at the withheld points and `residuals` at all points refer to the task's `response`.
    """

    parts: list[tuple[Part, LogTransform]]
    errors: Array
    residuals: Array

    @property
    def is_logarithmic(self) -> bool:
        return self.parts[0][1].output


def select_model(
    plain: RegressionTask, kind: TableKind | None, advance: Callable[[], None]
) -> SelectedModel:
    """Select the transform and the model. `advance` is called as each of the `STAGES` ends."""
    forms = get_args(TableKind) if kind is None else (kind,)
    full_fit = None
    if "polynomial" in forms and _needs_scattered_fits(plain):
        full_fit = scattered_regression.sparse_polynomial(plain, plain.order)
        if exact := _exact_candidate(plain, full_fit):
            for _ in range(STAGES):
                advance()
            return _unscale(Ensemble.of([exact]))
    task = _select_transform(plain)
    advance()

    candidates: list[CandidateFit] = []
    if kind == "kernel" or (kind is None and _needs_scattered_fits(task)):
        candidates += kriging.kernel_candidates(task)
    advance()
    if "spline" in forms:
        _add_splines(candidates, task)
    advance()
    if "polynomial" in forms:
        if task is not plain:
            _add_polynomials(candidates, task)
        _add_polynomials(candidates, plain, full_fit)
    advance()
    if not candidates:
        raise InputError(
            f"These {len(plain.t)} points do not determine a {kind}. Try another kind."
        )
    ensemble = best_ensemble({candidate: _adjusted_score(candidate) for candidate in candidates})
    if plain.grid and "spline" in forms:
        ensemble = interpolate_residuals(ensemble, candidates)
    return _unscale(ensemble)


def _exact_candidate(task: RegressionTask, full_fit: Polynomial) -> CandidateFit | None:
    """Return the polynomial as a candidate if it is exact, so that no other need be tried."""
    subset = task.order[:MANY_POINTS]
    residuals = full_fit.evaluate(task.t[subset])[:, 0] - task.y[subset]
    if np.abs(residuals).max() > _exact_threshold(task) or _spans_decades(task):
        return None
    # So few terms cannot meet so many points by chance, and a fold need not find them again.
    is_needed = np.abs(full_fit.coefficients[:, 0]) > EVALUATION_ERROR
    is_needed[0] = True
    full_fit = Polynomial(full_fit.exponents[is_needed], full_fit.coefficients[is_needed])
    candidate = (
        scattered_regression.fixed_terms_candidate(task, full_fit)
        if 2 * is_needed.sum() < len(subset)
        else None
    )
    return candidate if candidate and candidate.score <= _exact_threshold(task) else None


def _as_grid(task: RegressionTask) -> GridRegression | None:
    """Return the task as a grid regression, if it has a full grid or a large one.

    Holes are filled once for all folds, an approximation that only a large grid needs.
    """
    if not task.grid or FoldKind.LEVELS not in task.folds.kinds:
        return None
    if not task.design.is_full_grid and len(task.t) <= MANY_POINTS:
        return None
    return GridRegression(task, task.grid)


def _needs_scattered_fits(task: RegressionTask) -> bool:
    """Return True if the models for scattered points should be tried."""
    return len(task.t) <= _SMALL_GRID or _as_grid(task) is None


def _add_splines(candidates: list[CandidateFit], task: RegressionTask) -> None:
    if on_grid := _as_grid(task):
        candidates += [
            on_grid.spline_candidate(*shape) for shape in spline_shapes(on_grid.grid.shape)
        ]
        return
    for fitter in scattered_regression.spline_fitters(task):
        if candidate := cross_validate(task, "spline", fitter, candidates):
            candidates.append(candidate)


def _add_polynomials(
    candidates: list[CandidateFit], task: RegressionTask, full_fit: Polynomial | None = None
) -> None:
    """Append polynomial candidates. `full_fit` is the sparse fit to all points, if known."""
    if on_grid := _as_grid(task):
        candidates.append(on_grid.polynomial_candidate())
    if _needs_scattered_fits(task):
        full_fit = full_fit or scattered_regression.sparse_polynomial(task, task.order)
        if candidate := scattered_regression.polynomial_candidate(task, full_fit, candidates):
            candidates.append(candidate)


def _exact_threshold(task: RegressionTask) -> float:
    return max(_EXACT_FIT * float(np.ptp(task.response)), EVALUATION_ERROR)


def _spans_decades(task: RegressionTask) -> bool:
    low, high = np.quantile(task.response, [0.1, 0.9])
    return bool(task.response.min() > 0 and high > _DECADES * low)


def _select_transform(plain: RegressionTask) -> RegressionTask:
    """Select the logarithms by a coordinate search, from those that space the points evenly."""
    domain = plain.design.domain
    names = [v.name for v in domain.axes]
    changes: list[str | None] = [
        v.name
        for v in domain.axes
        if v.name in domain.logarithmic or 0 < _INPUT_RATIO * v.lower <= v.upper
    ]
    if 0 < _OUTPUT_RATIO * plain.response.min() <= plain.response.max():
        changes = [None, *changes, None] if changes else [None]  # None stands for the output
    if not changes:
        return plain

    def toggle(transform: LogTransform, name: str | None) -> LogTransform:
        if name is None:
            return replace(transform, output=not transform.output)
        return replace(
            transform, inputs=tuple(n for n in names if (n in transform.inputs) != (n == name))
        )

    scores: dict[LogTransform, float] = {}

    def score(transform: LogTransform) -> float:
        if transform not in scores:
            task = replace(plain, transform=transform)
            on_grid = _as_grid(task)
            candidate = on_grid.spline_candidate() if on_grid else kriging.quick_candidate(task)
            scores[transform] = _adjusted_score(candidate) if candidate else np.inf
        return scores[transform]

    best = LogTransform(domain.logarithmic, _spans_decades(plain))
    for name in changes:
        if score(toggle(best, name)) * chance_factor(plain) < _TRANSFORM_IMPROVEMENT * score(best):
            best = toggle(best, name)
    return plain if best == plain.transform else replace(plain, transform=best)


def _adjusted_score(candidate: CandidateFit) -> float:
    """Return the score, with a floor at round-off and a preference for logarithms over decades."""
    if not _spans_decades(candidate.task):
        return max(candidate.score, EVALUATION_ERROR)
    allowance = _DECADES_ALLOWANCE if candidate.task.transform.output else 1.0
    return max(candidate.score, _exact_threshold(candidate.task)) / allowance


def _unscale(ensemble: Ensemble) -> SelectedModel:
    """Return the model with its parts in the output's unit of measure."""
    task, parts = ensemble.task, ensemble.parts
    if not task.transform.output:
        parts = [(replace(p, function=multiply(p.function, task.scale)), own) for p, own in parts]
    errors = task.response_errors(ensemble.errors, task.folds.tested)
    return SelectedModel(
        parts, errors, task.response_errors(ensemble.residuals, np.arange(len(task.t)))
    )
