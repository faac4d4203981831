"""The modified problem of modifier adaptation, and its solution by SLSQP in a trust region."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate._moved import renamed_attributes
from surrogate.engines.layout import box
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, listing
from surrogate.model.declarations import Model, engine_of
from surrogate.model.optimum_sensitivities import disturbance_row

Function = Callable[[Array], tuple[Array, Array]]  # the cost and constraints, and their Jacobian

# These apply after the cost and each constraint have been scaled to gradients near 1.
_VALUE_FRACTION = 0.01  # of a value: its least scale, for where its gradient vanishes
_FAILURE_PENALTY = 100  # added where the model has no solution, so that the line search backtracks
_COST_WEIGHT = 0.1  # SLSQP's first step is the gradient itself, so a small cost keeps it short
FEASIBILITY_TOLERANCE = 1e-5  # a smaller scaled violation counts as none
_SLSQP_TOLERANCE, _APPROXIMATE_TOLERANCE = 1e-12, 1e-7
_APPROXIMATE_EVALUATIONS = 8  # for each input and one more: a search that needs more is stalled
_CACHE_SIZE = 1000  # evaluations of the model


@renamed_attributes(_known="_cache", _visited="_visit_cache")
class RTOProblem:
    """A model's steady-state cost and constraints as functions of its inputs u.

    The inputs are scaled to the unit cube of their bounds, and the disturbances d are fixed.
    """

    def __init__(self, model: Model, disturbances: Mapping[str, float] | None = None) -> None:
        self.engine = engine_of(model)
        layout = self.layout = self.engine.layout
        _, self.lower, upper = box(layout.inputs)
        self.widths = upper - self.lower
        self.names = [v.name for v in layout.inputs]
        if not self.names or not np.isfinite(self.widths).all():
            raise InputError(
                f"To move a plant safely, {layout.name!r} needs inputs, all with bounds."
            )
        assert layout.cost is not None
        self.columns = [layout.cost, *(signal.column for signal in layout.constraints.values())]
        self.d = disturbance_row(layout, disturbances or {})
        self._rows = np.eye(len(upper), layout.signal_count)
        self._cache: dict[bytes, tuple[Array, Array]] = {}
        self._visit_cache: dict[tuple[float, ...], Array] = {}

    def to_unit_cube(self, inputs: Mapping[str, float]) -> Array:
        """Return u for inputs that are given by name, in their units of measure."""
        if set(inputs) != set(self.names):
            raise InputError(f"Give a value for each of the inputs {listing(self.names)}.")
        values = np.array([inputs[name] for name in self.names], dtype=float)
        return (values - self.lower) / self.widths

    def to_inputs(self, u: Array) -> dict[str, float]:
        """Return the inputs at u by name, in their units of measure and within their bounds."""
        _, lower, upper = box(self.layout.inputs)
        clipped = np.clip(self.lower + self.widths * u, lower, upper)
        return dict(zip(self.names, clipped.tolist()))

    def solve(self, u: Array, d: Array | None = None, *, gradients: bool = True) -> Solutions:
        """Solve for the steady state at u, or raise SolveError."""
        point = np.r_[self.d if d is None else d, self.lower + self.widths * u]
        solution = self.engine.solve_at_setpoints(self._rows, point[None], gradients=gradients)
        if solution.failures[0]:
            raise SolveError(f"{self.layout.name!r} cannot be solved there: {solution.failures[0]}")
        return solution

    def __call__(self, u: Array, d: Array | None = None) -> tuple[Array, Array]:
        """Return the cost and the constraints at u, and their Jacobian. Results are cached."""
        key = u.tobytes() + (b"" if d is None else d.tobytes())
        if key not in self._cache:
            solution = self.solve(u, d)
            assert solution.gradients is not None
            jacobian = solution.gradients[0, self.columns, len(self.d) :]
            if len(self._cache) >= _CACHE_SIZE:
                self._cache.clear()
            self._cache[key] = solution.values[0, self.columns], jacobian * self.widths
        return self._cache[key]

    def values(self, points: Array) -> Array:
        """Return the cost and constraints as (points, outputs), with NaN where the model fails."""
        rows = np.c_[np.tile(self.d, (len(points), 1)), self.lower + self.widths * points]
        return self.engine.solve_at_setpoints(self._rows, rows).values[:, self.columns]

    def values_at_visit(self, u: list[float]) -> Array:
        """Return the cost and constraints at a visited point, cached for every later iteration."""
        if tuple(u) not in self._visit_cache:
            self._visit_cache[tuple(u)] = self.values(np.array([u]))[0]
        return self._visit_cache[tuple(u)]


@dataclass(frozen=True)
class ModifiedFunction:
    """A function plus an affine correction.

    The first column of `modifiers` is the correction at u = 0, and the others are its Jacobian.
    """

    function: Function
    modifiers: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        values, jacobian = self.function(u)
        return values + self.modifiers @ np.r_[1, u], jacobian + self.modifiers[:, 1:]


def modifiers_at(function: Function, u: Array, values: Array, jacobian: Array) -> Array:
    """Return the modifiers that give `function` these values and this Jacobian at u (eq. 2.6)."""
    model_values, model_jacobian = function(u)
    return np.c_[values - model_values - (jacobian - model_jacobian) @ u, jacobian - model_jacobian]


class _EvaluationLimitError(Exception):
    """The signal that ends an approximate solve from inside SLSQP."""


class _ScaledFunction:
    """A cached function, scaled to gradients near 1 at `start`, with a penalty where it fails."""

    def __init__(self, function: Function, start: Array, max_evaluations: float) -> None:
        self._function = function
        self._max_evaluations = max_evaluations
        values, jacobian = function(start)
        output_scales = np.maximum(np.abs(jacobian).max(axis=1), _VALUE_FRACTION * np.abs(values))
        self._weights = 1 / positive_or(output_scales)
        values, jacobian = self._apply_weights(values, jacobian)
        self._cache = {start.tobytes(): (values, jacobian)}
        self._failure_values = np.abs(values) + _FAILURE_PENALTY, jacobian

    def values(self, u: Array) -> Array:
        return self._evaluate(u)[0]

    def jacobian(self, u: Array) -> Array:
        return self._evaluate(u)[1]

    def is_feasible(self, u: Array) -> bool:
        values = self.values(u)
        has_failed = values[0] > self._failure_values[0][0] - 1
        return bool(values[1:].max(initial=0.0) <= FEASIBILITY_TOLERANCE and not has_failed)

    def best_feasible_point(self) -> Array | None:
        feasible = [x for x in map(np.frombuffer, self._cache) if self.is_feasible(x)]
        return min(feasible, key=lambda x: self.values(x)[0], default=None)

    def _apply_weights(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        return values * self._weights, jacobian * self._weights[:, None]

    def _evaluate(self, u: Array) -> tuple[Array, Array]:
        key = u.tobytes()
        if key not in self._cache:
            if len(self._cache) >= self._max_evaluations:
                raise _EvaluationLimitError
            try:
                self._cache[key] = self._apply_weights(*self._function(u))
            except SolveError:
                self._cache[key] = self._failure_values
        return self._cache[key]


def solve_subproblem(
    function: Function,
    start: Array,
    trust_radius: Array,
    ellipsoid: Array | None = None,
    *,
    scales: Array,
    guess: Array | None = None,
    approximate: bool = False,
) -> Array:
    """Minimize the first output of `function`, subject to the other outputs being at most zero.

    The step s = u - start satisfies |s| <= trust_radius in each input, and s' ellipsoid s <= 1.
    SLSQP works on x = s / scales, and begins at `guess`, by default at `start`. An `approximate`
    solve makes few evaluations, and may return the best feasible point among them. SolveError is
    raised if no feasible point is found.
    """
    lower, upper = np.maximum(start - trust_radius, 0), np.minimum(start + trust_radius, 1)

    def point(x: Array) -> Array:
        return np.clip(start + scales * x, lower, upper)

    def in_scaled_inputs(x: Array) -> tuple[Array, Array]:
        values, jacobian = function(point(x))
        return values, jacobian * scales

    x0 = np.zeros(len(start)) if guess is None else (guess - start) / scales
    scaled = _ScaledFunction(
        in_scaled_inputs, x0, _APPROXIMATE_EVALUATIONS * (len(x0) + 1) if approximate else np.inf
    )
    constraints = []
    if len(scaled.values(x0)) > 1:
        inequalities = {
            "type": "ineq",
            "fun": lambda x: -scaled.values(x)[1:],
            "jac": lambda x: -scaled.jacobian(x)[1:],
        }
        constraints.append(inequalities)
    if ellipsoid is not None:
        shape = ellipsoid * np.outer(scales, scales)
        constraints.append(
            {"type": "ineq", "fun": lambda x: 1 - x @ shape @ x, "jac": lambda x: -2 * shape @ x}
        )
    best = None
    with contextlib.suppress(_EvaluationLimitError):
        result = minimize(
            lambda x: _COST_WEIGHT * scaled.values(x)[0],
            x0,
            jac=lambda x: _COST_WEIGHT * scaled.jacobian(x)[0],
            method="SLSQP",
            bounds=list(zip((lower - start) / scales, (upper - start) / scales)),
            constraints=constraints,
            options={
                "ftol": _APPROXIMATE_TOLERANCE if approximate else _SLSQP_TOLERANCE,
                "maxiter": 100,
            },
        )
        best = result.x if scaled.is_feasible(result.x) else None
    if best is None and approximate:
        best = scaled.best_feasible_point()
    if best is None:
        raise SolveError("the modified problem has no feasible point in the trust region")
    return point(best)


Problem = RTOProblem  # its name in earlier pickles
