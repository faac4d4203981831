"""Cross-validation of one candidate model for one output, with early abandonment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.errors import InputError
from surrogate.fitting.regression.grids import TensorGrid
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.cross_validation import FoldKind, Folds
from surrogate.fitting.tabular.design import TableDesign

_LARGEST_LOG_ERROR = 50.0  # keeps the square of a wild fit's error finite
_ABANDON_RATIO = 3.0  # times the best fit's error: the remaining folds cannot make up for that

TableKind = Literal["polynomial", "spline", "kernel"]  # the simplest first
Fitter = Callable[[Array], Part]  # from the indices of the points that it may use


@dataclass(frozen=True)
class LogTransform:
    """The inputs that are replaced by their logarithms, and whether the output is."""

    inputs: tuple[str, ...] = ()
    output: bool = False


@dataclass(frozen=True, eq=False)
class RegressionTask:
    """The regression problem of one output under one logarithmic transform.

    `response` is the output at the design's points, divided by its `scale`. `order` is a random
    permutation of the points. A fit that cannot afford all points uses the first ones in that
    order.
    """

    design: TableDesign
    folds: Folds
    response: Array
    scale: float
    order: Array
    transform: LogTransform = LogTransform()

    @cached_property
    def _points(self) -> tuple[Array, TensorGrid | None]:
        return self.design.transformed_points(self.transform.inputs)

    @property
    def t(self) -> Array:
        """The design's points on the unit cube of this task's transform."""
        return self._points[0]

    @property
    def grid(self) -> TensorGrid | None:
        return self._points[1]

    @cached_property
    def y(self) -> Array:
        """The values that are fitted: the response, or the logarithm of the output."""
        return np.log(self.response * self.scale) if self.transform.output else self.response

    def response_errors(self, errors: Array, points: Array) -> Array:
        """Convert errors in `y` at these points to errors in `response`."""
        if not self.transform.output:
            return errors
        return np.asarray(self.response[points] * np.expm1(np.minimum(errors, _LARGEST_LOG_ERROR)))

    def score(self, errors: Array) -> float:
        """Return the cross-validation score of errors in `y`. Lower is better."""
        return self.folds.score(self.response_errors(errors, self.folds.tested))


@dataclass(frozen=True, eq=False)
class CandidateFit:
    """A cross-validated model, with its `errors` in the task's `y` at the withheld points.

    `fit` fits the model to all points. `residuals` returns the residuals of that fit, and is given
    only if it is quicker than evaluating the fit.
    """

    task: RegressionTask
    form: TableKind
    errors: Array
    score: float
    fit: Callable[[], Part]
    residuals: Callable[[], Array] | None = None


def cross_validate(
    task: RegressionTask, form: TableKind, fitter: Fitter, rivals: Sequence[CandidateFit] = ()
) -> CandidateFit | None:
    """Cross-validate a model, or return None if it is undetermined or far worse than a rival."""
    threshold = _abandon_threshold(rivals)
    fold_errors, squares = [], 0.0
    for fold in task.folds.members:
        try:
            part = fitter(task.order[~fold.withheld[task.order]])
        except InputError:
            return None
        fold_errors.append(part.evaluate(task.t[fold.tested])[:, 0] - task.y[fold.tested])
        if fold.kind is not FoldKind.EDGES:
            squares += float(np.sum(task.response_errors(fold_errors[-1], fold.tested) ** 2))
        if not squares <= threshold:
            return None
    errors = np.concatenate(fold_errors)
    return CandidateFit(task, form, errors, task.score(errors), lambda: fitter(task.order))


def _abandon_threshold(rivals: Sequence[CandidateFit]) -> float:
    """Return the sum of squared errors at which a candidate is abandoned."""
    if not rivals:
        return np.inf
    best = min(rivals, key=lambda candidate: candidate.score)
    folds = best.task.folds
    errors = best.task.response_errors(best.errors, folds.tested)
    if FoldKind.EDGES in folds.kinds:
        errors = errors[~folds.kinds[FoldKind.EDGES]]
    return _ABANDON_RATIO**2 * float(errors @ errors)
