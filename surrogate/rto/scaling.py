"""How far an input can sensibly move, which its bounds need not say.

Bounds may be an operating window, or only physical limits a thousand times as wide. So each
input's range is cut down until the model is roughly quadratic across it.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import box
from surrogate.errors import SolveError
from surrogate.rto.modified_problem import Problem

_CUT = 2**-0.5
_MOST_CUTS = 32
_NOT_QUADRATIC = 0.1  # of a change: an exponential gets there after about one e-fold
_FAR = 2.5  # times an input's own size
_ROUND_OFF = 1e-7  # of a value
_WIDEST_RANGE, _RANGE_INSTEAD = 10.0, 3.0  # spans
_SECANT = 0.25  # spans: long enough to show the curvature where the slope is zero
_SLIGHT = 0.03  # of a constraint's size


@dataclass(frozen=True)
class Scales:
    """`spans` are lengths on the unit cube, and `sizes` how much the model's cost and constraints
    change over one span near the setpoint."""

    spans: Array
    sizes: Array

    @property
    def ranges(self) -> Array:
        """The inputs' ranges, unless those are far wider than their spans."""
        return np.where(_WIDEST_RANGE * self.spans >= 1, 1.0, _RANGE_INSTEAD * self.spans)

    @property
    def slight(self) -> Array:
        """For each constraint, a violation that a visit may risk."""
        return _SLIGHT * self.sizes[1:]


def spans_at(problem: Problem, u: Array) -> Array:
    u = _solvable(problem, u)
    values, slopes = problem(u)
    return np.array([_span(problem, u, axis, values, slopes[:, axis]) for axis in range(len(u))])


def sizes_at(problem: Problem, u: Array, spans: Array) -> Array:
    """From secants along each input. An output that the model holds constant has its own size."""
    u = _solvable(problem, u)
    values, slopes = problem(u)
    points = np.clip(u + _SECANT * np.vstack([np.diag(spans), -np.diag(spans)]), 0, 1)
    distances = np.abs((points - u) / spans).max(axis=1)
    changes = problem.values(points) - values
    usable = (distances > _SECANT / 10) & np.isfinite(changes).all(axis=1)
    secants = changes[usable] / distances[usable, None] if usable.any() else (slopes * spans).T
    sizes = np.sqrt(np.mean(secants**2, axis=0))
    is_constant = sizes <= _ROUND_OFF**2 * np.abs(values)
    return positive_or(np.where(is_constant, np.abs(values), sizes))


def _solvable(problem: Problem, u: Array) -> Array:
    """The plant may well run where the model has no solution. Its optimum then stands in."""
    try:
        problem(u)
    except SolveError:
        return (problem.engine.nominal.values[: len(u)] - problem.lower) / problem.widths
    return u


def _span(problem: Problem, u: Array, axis: int, values: Array, slopes: Array) -> float:
    """The range along one axis, or all of it if no shorter one suits the model either."""
    known = (
        box(problem.layout.inputs)[0][axis],
        problem.engine.nominal.values[axis],
        problem.lower[axis] + problem.widths[axis] * u[axis],
    )
    own_size = np.abs(known).max() / problem.widths[axis]
    floor = _ROUND_OFF * np.abs(values) + 10 * problem.engine.noise[problem.columns]

    def suits(half: float) -> bool:
        changes, defects = [], []
        for move in np.clip(u[axis] + np.array([half, -half]), 0, 1) - u[axis]:
            try:
                there, slopes_there = problem(u + move * np.eye(len(u))[axis])
            except SolveError:
                return False
            changes.append(there - values)
            # The trapezoid rule is exact for a quadratic.
            defects.append(there - values - move * (slopes + slopes_there[:, axis]) / 2)
        change, defect = np.abs(changes).max(axis=0), np.abs(defects).max(axis=0)
        # A model that is quadratic everywhere has only the sizes of its numbers to go by.
        is_far = half > _FAR * own_size and change[0] > abs(values[0])
        return not is_far and bool((defect <= _NOT_QUADRATIC * change + floor).all())

    return next((float(x) for x in _CUT ** np.arange(_MOST_CUTS) if suits(x / 2)), 1.0)
