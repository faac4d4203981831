"""Model averaging with inverse mean-squared-error weights (Bates and Granger).

A polynomial or a spline is kept alone if it does as well as any model, since it is the cheapest to
evaluate. Otherwise the best few are averaged, each weighted by the inverse of its mean squared
error (Bates and Granger's combination of forecasts). With few rows the ranking is partly chance,
and an average seldom loses much to its best member.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.regression.mixture import Part, multiply
from surrogate.fitting.tabular.candidates import (
    CandidateFit,
    LogTransform,
    RegressionTask,
    TableKind,
)

_CLEARLY_BETTER = 0.9  # times the score of a simpler fit
_KERNEL_IMPROVEMENT = 0.97  # times the score of a polynomial or a spline
_CHANCE_POINTS = 15
_MAX_AVERAGED, _MIN_WEIGHT = 3, 0.1
_MAX_RESIDUALS = 100_000


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A sum of `parts`, each with its own transform of the inputs, that fits the task's `y`.

    It has these `errors` at the withheld points, and these `residuals` at the given ones.
    """

    task: RegressionTask
    parts: list[tuple[Part, LogTransform]]
    errors: Array
    residuals: Array

    @staticmethod
    def of(candidates: Sequence[CandidateFit], weights: Sequence[float] = (1.0,)) -> "Ensemble":
        """Fit the candidates to all points, and return their weighted sum."""
        task = candidates[0].task
        parts = []
        errors, residuals = np.zeros(len(task.folds.tested)), np.zeros(len(task.t))
        for candidate, weight in zip(candidates, weights):
            part = candidate.fit()
            parts.append(
                (replace(part, function=multiply(part.function, weight)), candidate.task.transform)
            )
            errors += weight * candidate.errors
            if candidate.residuals:
                residuals += weight * candidate.residuals()
            else:
                subset = task.order[:_MAX_RESIDUALS]
                residuals[subset] += weight * (
                    part.evaluate(candidate.task.t[subset])[:, 0] - task.y[subset]
                )
        return Ensemble(task, parts, errors, residuals)


def chance_factor(task: RegressionTask) -> float:
    """Return the factor by which one score may be lower than another by chance."""
    return 1 + _CHANCE_POINTS / len(task.t)


def best_ensemble(scores: Mapping[CandidateFit, float]) -> Ensemble:
    """Return the simplest model that scores well enough, or else an average of the best."""
    ranked = sorted(scores, key=scores.__getitem__)
    best = ranked[0]
    kernels = [candidate for candidate in ranked if candidate.form == "kernel"]
    if others := sorted(
        (candidate for candidate in scores if candidate not in kernels), key=_complexity
    ):
        simple = others[0]
        for candidate in others:
            if scores[candidate] < _CLEARLY_BETTER * scores[simple]:
                simple = candidate
        if (
            not kernels
            or scores[kernels[0]] >= _KERNEL_IMPROVEMENT * chance_factor(best.task) * scores[simple]
        ):
            return Ensemble.of([simple])

    # A polynomial or a spline can be wild where no row shows it, so it only joins as the best.
    comparable = [
        x
        for x in kernels
        if x is not best and x.task.transform.output == best.task.transform.output
    ]
    averaged = [best, *comparable][:_MAX_AVERAGED]
    weights = np.array([(scores[best] / scores[candidate]) ** 2 for candidate in averaged])
    weights = weights[weights >= _MIN_WEIGHT * weights.sum()]
    return Ensemble.of(averaged, (weights / weights.sum()).tolist())


def _complexity(candidate: CandidateFit) -> tuple[int, bool]:
    return get_args(TableKind).index(candidate.form), candidate.task.transform != LogTransform()
