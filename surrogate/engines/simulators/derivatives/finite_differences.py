"""Finite-difference Jacobians and Hessians of a simulator, with all runs inside its bounds."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate.engines.simulators.execution.cached_simulator import RETRY_FACTOR, CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError, RunTimeoutError

_FRACTION_TO_BOUNDARY = 0.99  # of the distance to a bound, so that round-off cannot cross it


@renamed_attributes(slopes="jacobian", curvatures="hessians")
@dataclass(frozen=True)
class PointDerivatives:
    """The values of some signals at one point, with their first and second derivatives.

    `jacobian` has the shape (signals, variables), and `hessians` (signals, variables, variables).
    Unlike a `TaylorModel`, this record has no coordinates and no noise: its rows may be any
    functions, and its columns any directions.
    """

    values: Array
    jacobian: Array
    hessians: Array


@renamed_attributes(turned="rotated")
@dataclass(frozen=True)
class DifferenceSteps:
    """The finite-difference step `lengths`, one for each variable.

    In a narrow valley, the rows of `rotated` replace the steps along the inputs.
    """

    lengths: Array
    rotated: Array | None = None

    def scaled(self, factor: float) -> "DifferenceSteps":
        """Return these steps, multiplied by `factor`."""
        return DifferenceSteps(
            factor * self.lengths, None if self.rotated is None else factor * self.rotated
        )


def differentiate(
    simulator: CachedSimulator,
    x: Array,
    steps: DifferenceSteps,
    axes: Sequence[int],
    mixed_axes: int = 0,
    *,
    one_sided: bool = False,
) -> PointDerivatives:
    """Return the derivatives at x along the variables `axes`, by central differences.

    The first `mixed_axes` of them also get mixed derivatives, which take half the runs if they are
    `one_sided`. Rotated steps are used only if `mixed_axes` covers all inputs.
    """
    sides = 1 if one_sided else 2
    try:
        return _differentiate(simulator, x, steps, axes, mixed_axes, sides)
    except RunError as error:
        if isinstance(error, RunTimeoutError) and not mixed_axes:
            raise
        # Shorter steps avoid the point that failed.
        return _differentiate(simulator, x, steps.scaled(RETRY_FACTOR), axes, mixed_axes, sides)


def forward_jacobian(
    simulator: CachedSimulator, x: Array, lengths: Array, hessians: Array
) -> Array:
    """Return the Jacobian at x by forward differences, from one run for each variable.

    Approximate `hessians` remove most of the truncation error.
    """
    at_x, jacobian = simulator(x), np.empty((len(simulator.names), len(x)))
    for axis, step in enumerate(lengths * simulator.inward_signs(x)):
        try:
            at_step = simulator(x + step * np.eye(len(x))[axis])
        except RunError:
            is_within_bounds = simulator.lower[axis] <= x[axis] - step <= simulator.upper[axis]
            step *= -1 if is_within_bounds else RETRY_FACTOR
            at_step = simulator(x + step * np.eye(len(x))[axis])
        jacobian[:, axis] = (at_step - at_x) / step - step * hessians[:, axis, axis] / 2
    jacobian[: len(x)] = np.eye(len(x))
    return jacobian


def _differentiate(
    simulator: CachedSimulator,
    x: Array,
    steps: DifferenceSteps,
    axes: Sequence[int],
    mixed_axes: int,
    sides: int,
) -> PointDerivatives:
    directions = np.eye(len(x))[axes]
    offsets = np.array([_offsets(simulator, x, axis, steps.lengths[axis]) for axis in axes])
    rotation = _feasible_rotation(simulator, x, steps, mixed_axes)
    if rotation is None:
        derivatives = _directional_derivatives(simulator, x, directions, offsets, mixed_axes, sides)
    else:
        directions[: len(rotation), : len(rotation)] = rotation
        derivatives = _directional_derivatives(simulator, x, directions, offsets, mixed_axes, sides)
        inverse = np.linalg.inv(directions[:, axes])
        derivatives = PointDerivatives(
            derivatives.values,
            derivatives.jacobian @ inverse.T,
            inverse @ derivatives.hessians @ inverse.T,
        )

    # The first signals are the variables themselves.
    derivatives.jacobian[: len(x)] = np.eye(len(x))[:, axes]
    derivatives.hessians[: len(x)] = 0.0
    return derivatives


def _feasible_rotation(
    simulator: CachedSimulator, x: Array, steps: DifferenceSteps, mixed_axes: int
) -> Array | None:
    """Return the rotated steps relative to the inputs' own, shortened to respect the bounds.

    Return None if the steps are not rotated, or if a rotated input is at a bound.
    """
    if steps.rotated is None or mixed_axes < len(steps.rotated):
        return None
    count = len(steps.rotated)
    lengths, clearance = (
        steps.lengths[:count],
        np.minimum(x - simulator.lower, simulator.upper - x)[:count],
    )
    is_rotated = (steps.rotated != np.diag(lengths)).any(axis=0)
    if (clearance <= lengths)[is_rotated].any():
        return None
    # A mixed derivative takes two steps at once.
    extent = np.sort(np.abs(steps.rotated), axis=0)[-2:].sum(axis=0)
    shortening = (_FRACTION_TO_BOUNDARY * clearance / extent)[is_rotated].min(initial=1.0)
    return np.asarray(np.where(is_rotated, shortening, 1.0) * steps.rotated / lengths[:, None])


def _directional_derivatives(
    simulator: CachedSimulator,
    x: Array,
    directions: Array,
    offsets: Array,
    mixed_axes: int,
    sides: int,
) -> PointDerivatives:
    """Return the derivatives along the `directions`, each of which has two `offsets`."""
    at_x, count = simulator(x), len(directions)
    jacobian = np.zeros((len(at_x), count))
    hessians = np.zeros((len(at_x), count, count))

    # Two runs along each direction, and the parabola through them and x.
    steps = offsets.T[:, :, None] * directions
    differences = np.zeros((2, count, len(at_x)))
    for k, (a, b) in enumerate(offsets):
        differences[:, k] = [simulator(x + step) - at_x for step in steps[:, k]]
        hessians[:, k, k] = 2 * (differences[0, k] / a - differences[1, k] / b) / (a - b)
        jacobian[:, k] = differences[0, k] / a - a * hessians[:, k, k] / 2

    # A mixed difference is the effect of two steps together, less the effect of each alone.
    for k, m in itertools.combinations(range(count), 2):
        if k >= mixed_axes:
            break
        for step, difference, offset in zip(steps[:sides], differences, offsets.T):
            mixed_difference = (
                simulator(x + step[k] + step[m]) - at_x - difference[k] - difference[m]
            )
            hessians[:, k, m] += mixed_difference / (sides * offset[k] * offset[m])
        hessians[:, m, k] = hessians[:, k, m]
    return PointDerivatives(at_x, jacobian, hessians)


def _offsets(simulator: CachedSimulator, x: Array, axis: int, step: float) -> tuple[float, float]:
    """Return one step to each side, or two steps to one side if a bound is too close."""
    if x[axis] - step < simulator.lower[axis]:
        return step, 2 * step
    if x[axis] + step > simulator.upper[axis]:
        return -step, -2 * step
    return step, -step


Taylor, Steps = PointDerivatives, DifferenceSteps  # their names in earlier pickles
