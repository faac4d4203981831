"""One output on one scale, and a candidate fit's trial on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.fitting.regression.grids import Grid
from surrogate.fitting.regression.mixture import Part
from surrogate.fitting.tabular.cross_validation import Folds
from surrogate.fitting.tabular.design import Design

_LARGEST_LOG_ERROR = 50.0  # keeps the square of a wild fit's error finite
_HOPELESS = 3.0  # times the best fit's error: the remaining folds cannot make up for that

TableKind = Literal["polynomial", "spline", "kernel"]  # the simplest first
Fitter = Callable[[Array], Part]  # from the indices of the points that it may use


@dataclass(frozen=True)
class Scale:
    """The inputs that are taken in their logarithms, and whether the output is."""

    inputs: tuple[str, ...] = ()
    output: bool = False


@dataclass(frozen=True, eq=False)
class RegressionTask:
    """`natural` has the output at the design's points, divided by its `size`. `order` is a shuffle
    of the points, whose head serves where a fit cannot afford them all."""

    design: Design
    folds: Folds
    natural: Array
    size: float
    order: Array
    scale: Scale = Scale()

    @cached_property
    def _points(self) -> tuple[Array, Grid | None]:
        return self.design.on_scale(self.scale.inputs)

    @property
    def t(self) -> Array:
        return self._points[0]

    @property
    def grid(self) -> Grid | None:
        return self._points[1]

    @cached_property
    def y(self) -> Array:
        """What is fitted."""
        return np.log(self.natural * self.size) if self.scale.output else self.natural

    def natural_errors(self, errors: Array, points: Array) -> Array:
        """Errors in `y` at these points, as errors in `natural`."""
        if not self.scale.output:
            return errors
        return np.asarray(self.natural[points] * np.expm1(np.minimum(errors, _LARGEST_LOG_ERROR)))

    def score(self, errors: Array) -> float:
        return self.folds.score(self.natural_errors(errors, self.folds.tested))


@dataclass(frozen=True, eq=False)
class CandidateFit:
    """`errors` are those in the task's `y` at the withheld points. `fit` uses all points.

    `residuals` gives that fit's errors at them, if there is a quicker way than to evaluate it.
    """

    task: RegressionTask
    form: TableKind
    errors: Array
    score: float
    fit: Callable[[], Part]
    residuals: Callable[[], Array] | None = None


def run_trial(
    task: RegressionTask, form: TableKind, fitter: Fitter, rivals: Sequence[CandidateFit] = ()
) -> CandidateFit | None:
    """None if the points do not determine the fit, or as soon as it is far behind a rival."""
    hopeless = _hopeless_squares(rivals)
    found, squares = [], 0.0
    for fold in task.folds.members:
        try:
            part = fitter(task.order[~fold.withheld[task.order]])
        except InputError:
            return None
        found.append(part.evaluate(task.t[fold.tested])[:, 0] - task.y[fold.tested])
        if fold.kind != "edges":
            squares += float(np.sum(task.natural_errors(found[-1], fold.tested) ** 2))
        if not squares <= hopeless:
            return None
    errors = np.concatenate(found)
    return CandidateFit(task, form, errors, task.score(errors), lambda: fitter(task.order))


def _hopeless_squares(rivals: Sequence[CandidateFit]) -> float:
    """The sum of squared errors at which a fit is given up."""
    if not rivals:
        return np.inf
    best = min(rivals, key=lambda trial: trial.score)
    folds = best.task.folds
    errors = best.task.natural_errors(best.errors, folds.tested)
    if "edges" in folds.kinds:
        errors = errors[~folds.kinds["edges"]]
    return _HOPELESS**2 * float(errors @ errors)
