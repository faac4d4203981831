"""The scale and the form of one output, chosen by its errors on withheld points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.fitting.regression.mixture import Part, scaled
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.tabular import kriging, scattered
from surrogate.fitting.tabular.candidates import (
    CandidateFit,
    RegressionTask,
    Scale,
    TableKind,
    run_trial,
)
from surrogate.fitting.tabular.cross_validation import MANY_POINTS
from surrogate.fitting.tabular.gridded import GridTask, spline_shapes
from surrogate.fitting.tabular.interpolation import through_nodes
from surrogate.fitting.tabular.model_averaging import Blend, best_blend, luck

STAGES = 4  # of which `choose` reports the end
_SMALL_GRID = 600  # nodes; on a larger one, the fits that make use of the grid do as well as any
_EXACT = 1e-11  # of the range: no other fit is tried
_ROUND_OFF = 1e-14  # of the size

# The ratios of the largest value to the smallest from which a logarithm is tried.
_INPUT_RATIO, _OUTPUT_RATIO = 100.0, 3.0
_BETTER_SCALE = 0.8  # times the score on the scale so far
_DECADES = 1e3  # between an output's first and last tenth: its small values then matter too
_DECADES_ALLOWANCE = 3.0  # by which its logarithm may score worse


@dataclass(frozen=True, eq=False)
class SelectedModel:
    """The sum of the `parts`, each on its own scale, is the output or its logarithm.

    `errors` at the withheld points and `residuals` at all are those of the task's `natural`.
    """

    parts: list[tuple[Part, Scale]]
    errors: Array
    residuals: Array

    @property
    def is_logarithmic(self) -> bool:
        return self.parts[0][1].output


def choose(
    plain: RegressionTask, kind: TableKind | None, advance: Callable[[], None]
) -> SelectedModel:
    """`advance` is called as each of the `STAGES` ends."""
    forms = get_args(TableKind) if kind is None else (kind,)
    whole = None
    if "polynomial" in forms and _is_general(plain):
        whole = scattered.sparse_polynomial(plain, plain.order)
        if exact := _exact_trial(plain, whole):
            for _ in range(STAGES):
                advance()
            return _finished(Blend.of([exact]))
    task = _on_best_scale(plain)
    advance()

    trials: list[CandidateFit] = []
    if kind == "kernel" or (kind is None and _is_general(task)):
        trials += kriging.kernel_trials(task)
    advance()
    if "spline" in forms:
        _add_splines(trials, task)
    advance()
    if "polynomial" in forms:
        if task is not plain:
            _add_polynomials(trials, task)
        _add_polynomials(trials, plain, whole)
    advance()
    if not trials:
        raise InputError(
            f"These {len(plain.t)} points do not determine a {kind}. Try another kind."
        )
    blend = best_blend({trial: _standing(trial) for trial in trials})
    if plain.grid and "spline" in forms:
        blend = through_nodes(blend, trials)
    return _finished(blend)


def _exact_trial(task: RegressionTask, whole: Polynomial) -> CandidateFit | None:
    """That of a polynomial which leaves nothing for another fit to gain."""
    some = task.order[:MANY_POINTS]
    misses = whole.evaluate(task.t[some])[:, 0] - task.y[some]
    if np.abs(misses).max() > _exact(task) or _spans_decades(task):
        return None
    # So few terms cannot meet so many points by chance, and a fold need not find them again.
    is_needed = np.abs(whole.coefficients[:, 0]) > _ROUND_OFF
    is_needed[0] = True
    whole = Polynomial(whole.exponents[is_needed], whole.coefficients[is_needed])
    trial = scattered.kept_terms_trial(task, whole) if 2 * is_needed.sum() < len(some) else None
    return trial if trial and trial.score <= _exact(task) else None


def _as_grid(task: RegressionTask) -> GridTask | None:
    """Holes are filled once for all folds, which only a large grid has to put up with."""
    if not task.grid or "whole levels" not in task.folds.kinds:
        return None
    if not task.design.is_full_grid and len(task.t) <= MANY_POINTS:
        return None
    return GridTask(task, task.grid)


def _is_general(task: RegressionTask) -> bool:
    """Whether to try the fits that work on any points."""
    return len(task.t) <= _SMALL_GRID or _as_grid(task) is None


def _add_splines(trials: list[CandidateFit], task: RegressionTask) -> None:
    if on_grid := _as_grid(task):
        trials += [on_grid.spline_trial(*shape) for shape in spline_shapes(on_grid.grid.shape)]
        return
    for fitter in scattered.spline_fitters(task):
        if trial := run_trial(task, "spline", fitter, trials):
            trials.append(trial)


def _add_polynomials(
    trials: list[CandidateFit], task: RegressionTask, whole: Polynomial | None = None
) -> None:
    """`whole` is the sparse polynomial on all points, if that is at hand."""
    if on_grid := _as_grid(task):
        trials.append(on_grid.polynomial_trial())
    if _is_general(task):
        whole = whole or scattered.sparse_polynomial(task, task.order)
        if trial := scattered.polynomial_trial(task, whole, trials):
            trials.append(trial)


def _exact(task: RegressionTask) -> float:
    return max(_EXACT * float(np.ptp(task.natural)), _ROUND_OFF)


def _spans_decades(task: RegressionTask) -> bool:
    low, high = np.quantile(task.natural, [0.1, 0.9])
    return bool(task.natural.min() > 0 and high > _DECADES * low)


def _on_best_scale(plain: RegressionTask) -> RegressionTask:
    """From the scale on which the points lie evenly, one logarithm is changed at a time."""
    domain = plain.design.domain
    names = [v.name for v in domain.axes]
    changes: list[str | None] = [
        v.name
        for v in domain.axes
        if v.name in domain.logarithmic or 0 < _INPUT_RATIO * v.lower <= v.upper
    ]
    if 0 < _OUTPUT_RATIO * plain.natural.min() <= plain.natural.max():
        changes = [None, *changes, None] if changes else [None]  # None stands for the output
    if not changes:
        return plain

    def changed(scale: Scale, name: str | None) -> Scale:
        if name is None:
            return replace(scale, output=not scale.output)
        return replace(scale, inputs=tuple(n for n in names if (n in scale.inputs) != (n == name)))

    scores: dict[Scale, float] = {}

    def score(scale: Scale) -> float:
        if scale not in scores:
            task = replace(plain, scale=scale)
            on_grid = _as_grid(task)
            trial = on_grid.spline_trial() if on_grid else kriging.quick_trial(task)
            scores[scale] = _standing(trial) if trial else np.inf
        return scores[scale]

    best = Scale(domain.logarithmic, _spans_decades(plain))
    for name in changes:
        if score(changed(best, name)) * luck(plain) < _BETTER_SCALE * score(best):
            best = changed(best, name)
    return plain if best == plain.scale else replace(plain, scale=best)


def _standing(trial: CandidateFit) -> float:
    """Its score, with round-off levelled and with what favours a logarithm."""
    if not _spans_decades(trial.task):
        return max(trial.score, _ROUND_OFF)
    allowance = _DECADES_ALLOWANCE if trial.task.scale.output else 1.0
    return max(trial.score, _exact(trial.task)) / allowance


def _finished(blend: Blend) -> SelectedModel:
    """With the parts in the output's own units."""
    task, parts = blend.task, blend.parts
    if not task.scale.output:
        parts = [(replace(p, function=scaled(p.function, task.size)), own) for p, own in parts]
    errors = task.natural_errors(blend.errors, task.folds.tested)
    return SelectedModel(
        parts, errors, task.natural_errors(blend.residuals, np.arange(len(task.t)))
    )
