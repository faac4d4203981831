"""From the trials of one output to its fit.

A polynomial or a spline is kept alone if it does as well as anything, since it is the cheapest to
evaluate. Otherwise the best few are averaged, each weighted by the inverse of its mean squared
error (Bates and Granger's combination of forecasts). With few rows the ranking is partly luck, and
an average seldom loses much to its best member.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.regression.mixture import Part, scaled
from surrogate.fitting.tabular.candidates import CandidateFit, RegressionTask, Scale, TableKind

_CLEARLY_BETTER = 0.9  # times the score of a simpler fit
_WORTH_A_KERNEL = 0.97  # times the score of a polynomial or a spline
_LUCKY_POINTS = 15
_MOST_BLENDED, _LEAST_WEIGHT = 3, 0.1
_MOST_RESIDUALS = 100_000


@dataclass(frozen=True, eq=False)
class Blend:
    """The sum of the `parts`, each on its own scale of inputs, fits the task's `y`.

    It has these `errors` at the withheld points, and these `residuals` at the given ones.
    """

    task: RegressionTask
    parts: list[tuple[Part, Scale]]
    errors: Array
    residuals: Array

    @staticmethod
    def of(trials: Sequence[CandidateFit], weights: Sequence[float] = (1.0,)) -> "Blend":
        task = trials[0].task
        parts = []
        errors, residuals = np.zeros(len(task.folds.tested)), np.zeros(len(task.t))
        for trial, weight in zip(trials, weights):
            part = trial.fit()
            parts.append((replace(part, function=scaled(part.function, weight)), trial.task.scale))
            errors += weight * trial.errors
            if trial.residuals:
                residuals += weight * trial.residuals()
            else:
                some = task.order[:_MOST_RESIDUALS]
                residuals[some] += weight * (part.evaluate(trial.task.t[some])[:, 0] - task.y[some])
        return Blend(task, parts, errors, residuals)


def luck(task: RegressionTask) -> float:
    """The factor by which one score may beat another by chance."""
    return 1 + _LUCKY_POINTS / len(task.t)


def best_blend(scores: Mapping[CandidateFit, float]) -> Blend:
    ranked = sorted(scores, key=scores.__getitem__)
    best = ranked[0]
    kernels = [trial for trial in ranked if trial.form == "kernel"]
    if others := sorted((trial for trial in scores if trial not in kernels), key=_complexity):
        simple = others[0]
        for trial in others:
            if scores[trial] < _CLEARLY_BETTER * scores[simple]:
                simple = trial
        if not kernels or scores[kernels[0]] >= _WORTH_A_KERNEL * luck(best.task) * scores[simple]:
            return Blend.of([simple])

    # A polynomial or a spline can be wild where no row shows it, so it only joins as the best.
    alike = [x for x in kernels if x is not best and x.task.scale.output == best.task.scale.output]
    members = [best, *alike][:_MOST_BLENDED]
    weights = np.array([(scores[best] / scores[trial]) ** 2 for trial in members])
    weights = weights[weights >= _LEAST_WEIGHT * weights.sum()]
    return Blend.of(members, (weights / weights.sum()).tolist())


def _complexity(trial: CandidateFit) -> tuple[int, bool]:
    return get_args(TableKind).index(trial.form), trial.task.scale != Scale()
