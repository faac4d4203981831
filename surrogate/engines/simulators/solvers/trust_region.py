"""Fletcher's Sl1QP: a trust-region method on an exact l1 penalty, for a simulator's optimum.

See Nocedal and Wright, Numerical Optimization, chapter 18. Finite differences give a quadratic
model of the cost and the constraints, whose minimizer within the trust region is run on the
simulator. The step is accepted if the actual reduction of the merit function, allowing for noise,
is a sufficient fraction of the predicted reduction. Otherwise the trust radius shrinks. Steps are
relative to each input's scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import NOISE_MARGIN
from surrogate.engines.layout import Layout
from surrogate.engines.simulators.derivatives.finite_differences import (
    DifferenceSteps,
    PointDerivatives,
    differentiate,
)
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError, RunTimeoutError
from surrogate.engines.simulators.solvers.stalling import describe_stall
from surrogate.numerics.scaling import typical_changes

_MAX_ITERATIONS = 60
_PENALTY = 100.0  # on violations, where the cost and the constraints have gradients near 1
_PENALTY_GROWTH, _MAX_PENALTY_INCREASES = 30, 3  # for a multiplier that exceeds the penalty
_FEASIBILITY_TOLERANCE = 1e-9  # of a constraint's typical change
_INITIAL_RADIUS = 0.25
# Ratios of actual to predicted reduction that accept a step, and that expand the trust region.
_ACCEPT_RATIO, _EXPAND_RATIO = 0.1, 0.7
_EXPAND_FACTOR, _SHRINK_FACTOR = 2, 3  # the next trust radius is the last step times or over these
# As fractions of a difference step: the step and the trust radius that end the search.
_STEP_TOLERANCE, _MIN_RADIUS = 0.05, 0.01
_MAX_HESSIAN_REUSES = 3  # a longer search measures its own mixed derivatives
_MAX_DIAGONAL_RATIO = 5  # a second derivative that changes by a larger factor is a noisy zero
_MAX_IDLE_STEPS = 4  # accepted in a row without a reduction beyond the noise
_SNAP_DISTANCE = 1e-9  # of an input's scale: an input this near a bound is put on it


def cost_and_constraint_columns(layout: Layout) -> list[int]:
    """Return the column of the cost, followed by the columns of the constraints."""
    return [layout.cost or 0, *(signal.column for signal in layout.constraints.values())]


class SearchResult(NamedTuple):
    """The final iterate x, the warning if the search stalled, and the signals' Jacobian near x."""

    x: Array
    stall_warning: str
    jacobian: Array


class _MeritFunction:
    """The l1 merit function of the scaled cost and constraints, and their quadratic models."""

    def __init__(
        self, simulator: CachedSimulator, steps: DifferenceSteps, nominal_hessians: Array | None
    ) -> None:
        self._simulator = simulator
        self._steps = steps
        self._nominal_hessians = nominal_hessians
        self._columns = cost_and_constraint_columns(simulator.layout)
        self._weights: Array | None = None
        self._model_count = self._penalty_increases = 0

    def model(self, x: Array) -> PointDerivatives:
        """Return the quadratic model at x of the scaled cost and constraints.

        The first model fixes the scaling, so that merits can be compared between iterates.
        """
        count = len(self._simulator.layout.inputs)
        scale = self._simulator.scale[:count]
        self._model_count += 1
        can_reuse = self._steps.rotated is None and self._model_count <= _MAX_HESSIAN_REUSES
        if self._nominal_hessians is None or not can_reuse:
            derivatives = differentiate(
                self._simulator, x, self._steps, range(count), mixed_axes=count
            )
            hessians = derivatives.hessians
        else:
            derivatives = differentiate(self._simulator, x, self._steps, range(count))
            hessians = _add_mixed_derivatives(derivatives.hessians, self._nominal_hessians)
        self._jacobian = derivatives.jacobian
        jacobian = derivatives.jacobian[self._columns] * scale
        scaled_hessians = hessians[self._columns] * np.outer(scale, scale)
        if self._weights is None:
            self._weights = 1 / positive_or(
                typical_changes(jacobian, scaled_hessians, np.ones(count))
            )
        return PointDerivatives(
            values=derivatives.values[self._columns] * self._weights,
            jacobian=jacobian * self._weights[:, None],
            hessians=scaled_hessians * self._weights[:, None, None],
        )

    def merit(self, signals: Array) -> float:
        return _l1_merit(self.scale_signals(signals))

    def scale_signals(self, signals: Array) -> Array:
        """Return the cost and the constraints among `signals`, scaled as in the models."""
        return np.asarray(signals[self._columns] * self._weights)

    def increase_penalty(self) -> bool:
        """Increase the constraints' weight in later models. Return False at the maximum."""
        assert self._weights is not None
        if self._penalty_increases == _MAX_PENALTY_INCREASES:
            return False
        self._penalty_increases += 1
        self._weights[1:] *= _PENALTY_GROWTH
        return True

    def result(self, x: Array, model: PointDerivatives, end: Array, noise: Array) -> SearchResult:
        """Return the result of a search that ends at `end`, near its last `model` around x."""
        return SearchResult(end, self._stall_warning(x, model, end, noise), self._jacobian)

    def _stall_warning(self, x: Array, model: PointDerivatives, end: Array, noise: Array) -> str:
        """Return the warning, if any, for a search that ends at `end`, near its `model` at x."""
        assert self._weights is not None
        simulator, count = self._simulator, model.jacobian.shape[1]
        scale, noise_margins = simulator.scale[:count], NOISE_MARGIN * self.scale_signals(noise)
        step_bounds = _step_bounds(simulator, x, _INITIAL_RADIUS)
        # Relaxing the constraints by their noise reduces the cost by noise times multipliers.
        relaxed = replace(model, values=model.values - noise_margins)
        minimum, relaxed_minimum = (
            _predict(m, _solve_subproblem(m, *step_bounds))[0] for m in (model, relaxed)
        )
        at_end = _predict(model, (end - x)[:count] / scale)[0]
        cost_scale = 1 / self._weights[0]
        changes = typical_changes(model.jacobian, model.hessians, np.ones(count))
        return describe_stall(
            simulator.layout.name,
            predicted_reduction=cost_scale * (at_end - minimum),
            hidden_reduction=cost_scale * (minimum - relaxed_minimum),
            change=cost_scale * float(changes[0]),
            value=cost_scale * at_end,
        )


def _add_mixed_derivatives(diagonals: Array, nominal_hessians: Array) -> Array:
    """Return the `diagonals` plus the nominal mixed derivatives, rescaled with the diagonals.

    Without the rescaling, a narrow valley could become a saddle.
    """
    now, before = np.einsum("kii->ki", diagonals), np.einsum("kii->ki", nominal_hessians)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = now / before
    is_comparable = (ratios > 1 / _MAX_DIAGONAL_RATIO) & (ratios < _MAX_DIAGONAL_RATIO)
    growth = np.sqrt(np.where(is_comparable, ratios, 1.0))
    mixed = nominal_hessians * (1 - np.eye(nominal_hessians.shape[1]))
    return np.asarray(diagonals + mixed * growth[:, :, None] * growth[:, None, :])


def minimize_sl1qp(
    simulator: CachedSimulator,
    x: Array,
    steps: DifferenceSteps,
    noise: Array,
    nominal_hessians: Array | None = None,
) -> SearchResult:
    """Minimize the cost over the inputs in x, subject to the constraints and the bounds.

    `nominal_hessians` save the runs for mixed derivatives. Raise a RunError if the search does not
    converge to a local optimum.
    """
    count = len(simulator.layout.inputs)
    scale = simulator.scale[:count]
    # The Hessians are given once the nominal optimum is known. A timeout then loses one sample,
    # which is cheaper than waiting for another timeout.
    stops_on_timeout = nominal_hessians is not None
    merit_function = _MeritFunction(simulator, steps, nominal_hessians)
    radius = _INITIAL_RADIUS
    model = None
    best, best_merit, idle_steps = x, np.inf, 0
    for _ in range(_MAX_ITERATIONS):
        if model is None:
            model = merit_function.model(x)
        step = _solve_subproblem(model, *_step_bounds(simulator, x, radius))
        length = np.abs(step).max()
        trial, predicted = _take_step(simulator, x, step), _predict(model, step)
        try:
            actual = merit_function.scale_signals(simulator(trial))
        except RunError as error:
            if isinstance(error, RunTimeoutError) and stops_on_timeout:
                raise
            actual = np.full(len(predicted), np.inf)
        actual_reduction = _l1_merit(model.values) - _l1_merit(actual)

        is_tiny = np.abs(step * scale / steps.lengths[:count]).max() < _STEP_TOLERANCE
        is_well_inside = radius > 2 * length
        if np.isfinite(actual_reduction) and is_tiny and is_well_inside:
            constraint_noise = merit_function.scale_signals(noise)[1:]
            tolerance = _FEASIBILITY_TOLERANCE + NOISE_MARGIN * constraint_noise
            if (predicted[1:] > tolerance).any() and merit_function.increase_penalty():
                model, best_merit, idle_steps = None, np.inf, 0
                continue
            # Even after a tiny step, the error in an active constraint can far exceed its noise.
            is_active = predicted[1:] > -tolerance
            if (np.abs(actual - predicted)[1:] <= tolerance)[is_active].all():
                return merit_function.result(x, model, trial, noise)

        predicted_reduction = _l1_merit(model.values) - _l1_merit(predicted)
        reduction_with_noise = actual_reduction + NOISE_MARGIN * merit_function.merit(noise)
        if reduction_with_noise >= _ACCEPT_RATIO * predicted_reduction:
            merit = _l1_merit(actual)
            idle_steps = 0 if merit < best_merit - merit_function.merit(noise) else idle_steps + 1
            if merit < best_merit:
                best, best_merit = trial, merit
            if idle_steps == _MAX_IDLE_STEPS:
                return merit_function.result(x, model, best, noise)
            x = trial
            model = None
            if reduction_with_noise > _EXPAND_RATIO * predicted_reduction:
                radius = max(radius, _EXPAND_FACTOR * length)
            continue
        radius = length / _SHRINK_FACTOR
        if radius < _MIN_RADIUS * (steps.lengths[:count] / scale).min():
            # The difference steps are too long to resolve any better point.
            if np.isfinite(actual_reduction):
                return merit_function.result(x, model, x, noise)
            break
    raise RunError("the search for the optimum did not converge")


def _step_bounds(simulator: CachedSimulator, x: Array, radius: float) -> tuple[Array, Array]:
    """Return the lower and upper bounds on a step, from the inputs' bounds and the trust radius."""
    count = len(simulator.layout.inputs)
    lower, upper = (
        (end - x)[:count] / simulator.scale[:count] for end in (simulator.lower, simulator.upper)
    )
    return np.maximum(lower, -radius), np.minimum(upper, radius)


def _take_step(simulator: CachedSimulator, x: Array, step: Array) -> Array:
    """Return x after the step. An input that ends very near a bound is put exactly on it."""
    count = len(step)
    scale = simulator.scale[:count]
    lower, upper = simulator.lower[:count], simulator.upper[:count]
    inputs = x[:count] + step * scale
    for bound in (lower, upper):
        inputs = np.where(np.abs(inputs - bound) <= _SNAP_DISTANCE * scale, bound, inputs)
    return np.r_[np.clip(inputs, lower, upper), x[count:]]


def _l1_merit(values: Array) -> float:
    return float(values[0] + _PENALTY * np.maximum(values[1:], 0).sum())


def _predict(model: PointDerivatives, step: Array) -> Array:
    return model.values + (model.jacobian + 0.5 * model.hessians @ step) @ step


def _solve_subproblem(model: PointDerivatives, lower: Array, upper: Array) -> Array:
    """Return the step that minimizes the model's merit function, by SLSQP.

    Slack variables keep the subproblem feasible when one step cannot satisfy the constraints.
    """
    count = len(lower)
    constraint_count = len(model.values) - 1

    # The unknowns v are the step, and then each constraint's penalty.

    def gradients(v: Array) -> Array:
        return model.jacobian + model.hessians @ v[:count]

    elastic_constraints = {
        "type": "ineq",
        "fun": lambda v: v[count:] / _PENALTY - _predict(model, v[:count])[1:],
        "jac": lambda v: np.c_[-gradients(v)[1:], np.eye(constraint_count) / _PENALTY],
    }
    solution = minimize(
        lambda v: _predict(model, v[:count])[0] - model.values[0] + v[count:].sum(),
        np.r_[np.zeros(count), _PENALTY * np.maximum(model.values[1:], 0)],
        jac=lambda v: np.r_[gradients(v)[0], np.ones(constraint_count)],
        bounds=[*zip(lower, upper), *[(0, None)] * constraint_count],
        constraints=[elastic_constraints] if constraint_count else [],
        method="SLSQP",
        options={"ftol": 1e-16, "maxiter": 200},
    )
    return np.clip(solution.x[:count], lower, upper)
