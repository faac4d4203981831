"""Scaling of the inputs and outputs, from the interval in which the model is nearly quadratic.

Bounds may be an operating window, or only physical limits a thousand times as wide. So each input's
range is shortened until the model is roughly quadratic across it. That length is the input's scale.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._moved import renamed_attributes
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.engines.layout import box
from surrogate.errors import SolveError
from surrogate.rto.modified_problem import RTOProblem

_SHRINK_FACTOR = 2**-0.5
_MAX_SHRINKS = 32
_MAX_RELATIVE_DEFECT = 0.1  # of the output's change: an exponential reaches it in one e-fold
_MAX_MAGNITUDES = 2.5  # times the input's typical magnitude
_NEGLIGIBLE_DEFECT = 1e-7  # of the output's value
_MAX_RANGE, _REDUCED_RANGE = 10.0, 3.0  # in input scales
_SECANT_STEP = 0.25  # in input scales: long enough to show the curvature at a zero gradient
_ALLOWED_VIOLATION = 0.03  # of a constraint's scale


@renamed_attributes(spans="input_scales", sizes="output_scales")
@dataclass(frozen=True)
class RTOScaling:
    """The scales of the inputs, and of the outputs: the cost and then the constraints.

    `input_scales` are lengths on the unit cube. `output_scales` are the changes of the model's
    outputs over one input scale, near the setpoint.
    """

    input_scales: Array
    output_scales: Array

    @property
    def ranges(self) -> Array:
        """The inputs' ranges, reduced where they are far wider than the input scales."""
        return np.where(
            _MAX_RANGE * self.input_scales >= 1, 1.0, _REDUCED_RANGE * self.input_scales
        )

    @property
    def allowed_violation(self) -> Array:
        """The small violation of each constraint that a visit may risk."""
        return _ALLOWED_VIOLATION * self.output_scales[1:]


def input_scales_at(problem: RTOProblem, u: Array) -> Array:
    """Return the scale of each input near u, as a length on the unit cube."""
    u = _solvable_point(problem, u)
    values, jacobian = problem(u)
    return np.array(
        [_input_scale(problem, u, axis, values, jacobian[:, axis]) for axis in range(len(u))]
    )


def output_scales_at(problem: RTOProblem, u: Array, input_scales: Array) -> Array:
    """Return the root mean square of each output's secants along the inputs.

    An output that is constant in the model takes its magnitude as its scale.
    """
    u = _solvable_point(problem, u)
    values, jacobian = problem(u)
    points = np.clip(
        u + _SECANT_STEP * np.vstack([np.diag(input_scales), -np.diag(input_scales)]), 0, 1
    )
    distances = np.abs((points - u) / input_scales).max(axis=1)
    changes = problem.values(points) - values
    usable = (distances > _SECANT_STEP / 10) & np.isfinite(changes).all(axis=1)
    secants = (
        changes[usable] / distances[usable, None] if usable.any() else (jacobian * input_scales).T
    )
    output_scales = np.sqrt(np.mean(secants**2, axis=0))
    is_constant = output_scales <= EVALUATION_ERROR * np.abs(values)
    return positive_or(np.where(is_constant, np.abs(values), output_scales))


def _solvable_point(problem: RTOProblem, u: Array) -> Array:
    """Return u, or the model's optimum if the plant runs where the model has no solution."""
    try:
        problem(u)
    except SolveError:
        return (problem.engine.nominal.values[: len(u)] - problem.lower) / problem.widths
    return u


def _input_scale(
    problem: RTOProblem, u: Array, axis: int, values: Array, derivatives: Array
) -> float:
    """Return the longest interval on `axis` in which the model is nearly quadratic, or else 1."""
    typical_values = (
        box(problem.layout.inputs)[0][axis],
        problem.engine.nominal.values[axis],
        problem.lower[axis] + problem.widths[axis] * u[axis],
    )
    magnitude = np.abs(typical_values).max() / problem.widths[axis]
    floor = _NEGLIGIBLE_DEFECT * np.abs(values) + 10 * problem.engine.noise[problem.columns]

    def is_nearly_quadratic(half_width: float) -> bool:
        changes, defects = [], []
        for step in np.clip(u[axis] + np.array([half_width, -half_width]), 0, 1) - u[axis]:
            try:
                new_values, new_jacobian = problem(u + step * np.eye(len(u))[axis])
            except SolveError:
                return False
            changes.append(new_values - values)
            # The trapezoid rule is exact for a quadratic.
            defects.append(new_values - values - step * (derivatives + new_jacobian[:, axis]) / 2)
        change, defect = np.abs(changes).max(axis=0), np.abs(defects).max(axis=0)
        # If the model is quadratic everywhere, only the magnitudes of its values give a scale.
        is_far = half_width > _MAX_MAGNITUDES * magnitude and change[0] > abs(values[0])
        return not is_far and bool((defect <= _MAX_RELATIVE_DEFECT * change + floor).all())

    return next(
        (float(x) for x in _SHRINK_FACTOR ** np.arange(_MAX_SHRINKS) if is_nearly_quadratic(x / 2)),
        1.0,
    )


Scales = RTOScaling  # its name in earlier pickles
