"""A convergence test from lower confidence bounds on the plant's cost and constraints.

The optimistic plant has a cost and constraints two standard deviations below the posterior mean.
The reduction of the cost at its optimum near the setpoint bounds the reduction that the real plant
allows. That optimum is also the most informative point to probe next.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.rto.context import RTOContext
from surrogate.rto.gaussian_process.posterior import PlantPosterior
from surrogate.rto.modified_problem import Function, solve_subproblem

_CONFIDENCE_FACTOR = 2.0  # standard deviations
# In input scales: a convex cost that falls little within it falls little beyond.
_TEST_RADIUS = 0.25
_RELATIVE_TOLERANCE = 0.01  # of the cost, and of how much it has varied
_MIN_RELATIVE_TOLERANCE = 1e-5  # of the cost
_ZERO_COST = 1e-5  # of the initial cost: below it, a relative tolerance has no meaning
_RANDOM_DIRECTIONS = 8  # for each input, among which the optimistic solve chooses its start
_START_FRACTIONS = (1, -1, 0.3, -0.3, 0.05, -0.05)  # of the radius, along each direction
_BOUNDARY_FRACTION = 0.99  # of the radius
_PENALTY = 3.0  # on scaled violations, in the merit function that chooses that start
_MAX_VIOLATION = 1e-3  # of a constraint's scale
_GRADIENT_TOLERANCE = 1e-4  # the relative error allowed when gradients predict other visits
_RANK_TOLERANCE = 0.1  # the least singular value of directions that count as different


class ConvergenceTest(NamedTuple):
    """The result of the test, with the optimistic optimum `point`.

    `remaining_reduction` bounds the further reduction of the cost. It is infinite if the setpoint
    violates a constraint.
    """

    passed: bool
    remaining_reduction: float
    point: Array


def reduction_tolerance(context: RTOContext, posterior: PlantPosterior) -> float:
    """Return the negligible reduction: at most 1 % of the cost, and less if less is measurable."""
    cost, costs = posterior.at_setpoint()[0][0], posterior.values[:, 0]
    variation = max(abs(costs[0] - cost), float(np.median(np.abs(costs - cost))))
    initial_cost = next(visit.values[0] for visit in context.recent_visits if visit.values)
    zero = _ZERO_COST * max(
        abs(initial_cost), _RELATIVE_TOLERANCE * context.scaling.output_scales[0]
    )
    measurable = max(
        2 * posterior.noise[0], _RELATIVE_TOLERANCE * variation, _MIN_RELATIVE_TOLERANCE * abs(cost)
    )
    if abs(cost) < zero:
        return float(zero)
    return float(min(_RELATIVE_TOLERANCE * abs(cost), measurable))


def check_convergence(context: RTOContext, posterior: PlantPosterior) -> ConvergenceTest:
    """Test that the setpoint is feasible and that the remaining reduction is within tolerance."""
    means, deviations = posterior.at_setpoint()
    if has_reliable_gradients(context, posterior):
        point, remaining_reduction = _quadratic_model_optimum(
            context, posterior, means[1:] - _CONFIDENCE_FACTOR * deviations[1:]
        )
    else:
        point, cost = _optimistic_optimum(context, posterior.with_vague_quadratic())
        remaining_reduction = means[0] - cost
        # The cost falls further beyond.
        if context.distance(point) > _BOUNDARY_FRACTION * _TEST_RADIUS:
            remaining_reduction *= 2
    if (means[1:] > _MAX_VIOLATION * context.scaling.output_scales[1:]).any():
        return ConvergenceTest(False, np.inf, point)
    return ConvergenceTest(
        bool(remaining_reduction <= reduction_tolerance(context, posterior)),
        max(float(remaining_reduction), 0.0),
        point,
    )


def has_reliable_gradients(context: RTOContext, posterior: PlantPosterior) -> bool:
    """Return True if the observation at the setpoint gave gradients that can be trusted.

    Gradients from neighbouring extremals are the model's. They count only if they explain the
    changes to earlier visits in every direction, by the trapezoid rule.
    """
    setpoint = context.setpoint
    if setpoint.slopes is None or context.settings.gradients == "exact":
        return setpoint.slopes is not None
    directions = []
    for visit in (context.memory.visits[k] for k in posterior.indices):
        step, change = np.subtract(visit.u, setpoint.u), np.array(visit.values) - setpoint.values
        if not step.any() or visit.slopes is None:
            continue
        expected = np.add(visit.slopes, setpoint.slopes) @ step / 2
        typical_change = np.abs(change) + context.distance(visit.u) * context.scaling.output_scales
        if (np.abs(expected - change) > _GRADIENT_TOLERANCE * typical_change).any():
            return False
        directions.append(step / context.scaling.input_scales / context.distance(visit.u))
    return bool(directions) and np.linalg.matrix_rank(directions, _RANK_TOLERANCE) == len(
        setpoint.u
    )


def _quadratic_model_optimum(
    context: RTOContext, posterior: PlantPosterior, constraints: Array
) -> tuple[Array, float]:
    """Return the optimum and the predicted reduction of a model with the observed gradients."""
    u, jacobian, input_scales = (
        context.u,
        np.array(context.setpoint.slopes),
        context.scaling.input_scales,
    )
    values = np.r_[0.0, np.minimum(constraints, 0)]
    hessian = _secant_hessian(context, posterior) / np.outer(input_scales, input_scales)

    def quadratic_model(point: Array) -> tuple[Array, Array]:
        step = point - u
        new_values, new_jacobian = values + jacobian @ step, jacobian.copy()
        new_values[0] += step @ hessian @ step / 2
        new_jacobian[0] += hessian @ step
        return new_values, new_jacobian

    point = solve_subproblem(quadratic_model, u, _TEST_RADIUS * input_scales, scales=input_scales)
    return point, float(-quadratic_model(point)[0][0])


def _secant_hessian(context: RTOContext, posterior: PlantPosterior) -> Array:
    """Return half the cost's scaled Hessian, from the gradients at the nearest visits.

    The result is positive semidefinite, and zero in the directions that no visit has explored.
    """
    setpoint, input_scales = context.setpoint, context.scaling.input_scales
    visits = [context.memory.visits[k] for k in posterior.indices]
    others = [visit for visit in visits if visit.slopes and visit.u != setpoint.u]
    nearest = sorted(others, key=lambda visit: context.distance(visit.u))[: 2 * len(input_scales)]
    if not nearest:
        return np.zeros((len(input_scales), len(input_scales)))
    steps = (np.array([visit.u for visit in nearest]) - setpoint.u) / input_scales
    changes = (np.array([visit.slopes for visit in nearest]) - setpoint.slopes)[:, 0] * input_scales
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    inverse = np.linalg.pinv(steps / lengths, rcond=_RANK_TOLERANCE)
    hessian = inverse @ (changes / lengths) @ inverse @ (steps / lengths)
    eigenvalues, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asarray(eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T / 2)


def _optimistic_optimum(context: RTOContext, posterior: PlantPosterior) -> tuple[Array, float]:
    """Return the point and the cost that minimize the lower confidence bound near the setpoint."""
    u, input_scales, output_scales = (
        context.u,
        context.scaling.input_scales,
        context.scaling.output_scales,
    )
    rng = np.random.default_rng(len(context.memory.visits))
    directions = np.vstack(
        [np.eye(len(u)), rng.uniform(-1, 1, (_RANDOM_DIRECTIONS * len(u), len(u)))]
    )
    steps = np.vstack([fraction * directions for fraction in _START_FRACTIONS])
    points = np.vstack([u, np.clip(u + _TEST_RADIUS * input_scales * steps, 0, 1)])
    means, deviations = posterior.predict(points)
    lower_bounds = np.nan_to_num(means - _CONFIDENCE_FACTOR * deviations, nan=np.inf)
    violations = posterior.violations(lower_bounds[:, 1:])
    candidates = [(points[k], lower_bounds[k, 0]) for k in np.flatnonzero(violations == 0)]

    function: Function = posterior.acquisition_function(
        lambda _, means, deviations: means - _CONFIDENCE_FACTOR * deviations
    )
    merits = lower_bounds[:, 0] / output_scales[0] + _PENALTY * violations

    def descend_from(start: Array) -> None:
        with contextlib.suppress(SolveError):
            point = solve_subproblem(
                function,
                u,
                _TEST_RADIUS * input_scales,
                scales=input_scales,
                guess=start,
                approximate=True,
            )
            candidates.append((point, function(point)[0][0]))

    best = 1 + merits[1:].argmin()
    descend_from(points[best])
    if min((cost for _, cost in candidates), default=np.inf) > means[0, 0] - reduction_tolerance(
        context, posterior
    ):
        # Before the test passes, search the opposite direction too: a valley has two ends.
        is_opposite = ((points - u) / input_scales) @ ((points[best] - u) / input_scales) < 0
        descend_from(points[np.where(is_opposite, merits, np.inf).argmin()])
    return min(candidates, key=lambda pair: pair[1], default=(u, lower_bounds[0, 0]))
