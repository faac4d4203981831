"""A model as a function of its inputs alone, and the corrected problems that are solved on it."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import box
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, listing
from surrogate.model.analysis import disturbance_row
from surrogate.model.declarations import Model, engine_of

Function = Callable[[Array], tuple[Array, Array]]  # the cost and constraints, and their slopes

# The cost and each constraint are scaled to slopes near 1, and these apply after that.
_VALUE_SHARE = 0.01  # a value's part in its size, which counts where its slopes vanish
_WALL = 100  # how much worse a point without a solution looks, so that the line search backs away
_COST_WEIGHT = 0.1  # SLSQP's first step is the gradient itself, so a small cost keeps it short
_FEASIBILITY = 1e-5
_ACCURACY, _ROUGH_ACCURACY = 1e-12, 1e-7
_ROUGH_SOLVES = 8  # for each input and one more: a search that needs more is going nowhere
_MOST_KEPT = 1000  # evaluations of the model


class Problem:
    """Inputs live on the unit cube of their bounds."""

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
        self._rows = np.eye(len(upper), layout.width)
        self._known: dict[bytes, tuple[Array, Array]] = {}
        self._visited: dict[tuple[float, ...], Array] = {}

    def to_unit(self, inputs: Mapping[str, float]) -> Array:
        if set(inputs) != set(self.names):
            raise InputError(f"Give a value for each of the inputs {listing(self.names)}.")
        values = np.array([inputs[name] for name in self.names], dtype=float)
        return (values - self.lower) / self.widths

    def to_inputs(self, u: Array) -> dict[str, float]:
        _, lower, upper = box(self.layout.inputs)
        inside = np.clip(self.lower + self.widths * u, lower, upper)
        return dict(zip(self.names, inside.tolist()))

    def solve(self, u: Array, d: Array | None = None, *, gradients: bool = True) -> Solutions:
        point = np.r_[self.d if d is None else d, self.lower + self.widths * u]
        found = self.engine.hold(self._rows, point[None], gradients=gradients)
        if found.failures[0]:
            raise SolveError(f"{self.layout.name!r} cannot be solved there: {found.failures[0]}")
        return found

    def __call__(self, u: Array, d: Array | None = None) -> tuple[Array, Array]:
        key = u.tobytes() + (b"" if d is None else d.tobytes())
        if key not in self._known:
            found = self.solve(u, d)
            assert found.gradients is not None
            slopes = found.gradients[0, self.columns, len(self.d) :]
            if len(self._known) >= _MOST_KEPT:
                self._known.clear()
            self._known[key] = found.values[0, self.columns], slopes * self.widths
        return self._known[key]

    def values(self, points: Array) -> Array:
        """The cost and the constraints as (points, outputs), with NaN where the model fails."""
        rows = np.c_[np.tile(self.d, (len(points), 1)), self.lower + self.widths * points]
        return self.engine.hold(self._rows, rows).values[:, self.columns]

    def at_visit(self, u: list[float]) -> Array:
        """The same at one point that will be asked for again and again."""
        if tuple(u) not in self._visited:
            self._visited[tuple(u)] = self.values(np.array([u]))[0]
        return self._visited[tuple(u)]


@dataclass(frozen=True)
class Modified:
    """A function plus an affine correction: `modifiers` has its value at 0, then its slopes."""

    function: Function
    modifiers: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        values, slopes = self.function(u)
        return values + self.modifiers @ np.r_[1, u], slopes + self.modifiers[:, 1:]


def modifiers_at(function: Function, u: Array, values: Array, slopes: Array) -> Array:
    """Those that give `function` these values and slopes at u (eq. 2.6)."""
    own_values, own_slopes = function(u)
    return np.c_[values - own_values - (slopes - own_slopes) @ u, slopes - own_slopes]


class _OutOfSolves(Exception):
    """Ends a rough search from inside the solver."""


class _Scaled:
    """A function with slopes near 1 at `start`. It solves each point once, and never fails."""

    def __init__(self, function: Function, start: Array, most_solves: float) -> None:
        self._function = function
        self._most_solves = most_solves
        values, slopes = function(start)
        sizes = np.maximum(np.abs(slopes).max(axis=1), _VALUE_SHARE * np.abs(values))
        self._weights = 1 / positive_or(sizes)
        values, slopes = self._weighted(values, slopes)
        self._known = {start.tobytes(): (values, slopes)}
        self._wall = np.abs(values) + _WALL, slopes

    def values(self, u: Array) -> Array:
        return self._at(u)[0]

    def slopes(self, u: Array) -> Array:
        return self._at(u)[1]

    def is_feasible(self, u: Array) -> bool:
        values = self.values(u)
        is_at_the_wall = values[0] > self._wall[0][0] - 1
        return bool(values[1:].max(initial=0.0) <= _FEASIBILITY and not is_at_the_wall)

    def best_known(self) -> Array | None:
        feasible = [x for x in map(np.frombuffer, self._known) if self.is_feasible(x)]
        return min(feasible, key=lambda x: self.values(x)[0], default=None)

    def _weighted(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        return values * self._weights, slopes * self._weights[:, None]

    def _at(self, u: Array) -> tuple[Array, Array]:
        key = u.tobytes()
        if key not in self._known:
            if len(self._known) >= self._most_solves:
                raise _OutOfSolves
            try:
                self._known[key] = self._weighted(*self._function(u))
            except SolveError:
                self._known[key] = self._wall
        return self._known[key]


def optimize(
    function: Function,
    start: Array,
    reach: Array,
    ellipsoid: Array | None = None,
    *,
    units: Array,
    first: Array | None = None,
    rough: bool = False,
) -> Array:
    """The optimum within `reach` of `start`, and with (u - start)' ellipsoid (u - start) <= 1.

    The search begins at `first`, by default at `start`, and moves x = (u - start) / units. A
    `rough` one has few evaluations, and settles for the best feasible point among them.
    """
    lower, upper = np.maximum(start - reach, 0), np.minimum(start + reach, 1)

    def point(x: Array) -> Array:
        return np.clip(start + units * x, lower, upper)

    def in_units(x: Array) -> tuple[Array, Array]:
        values, slopes = function(point(x))
        return values, slopes * units

    x0 = np.zeros(len(start)) if first is None else (first - start) / units
    scaled = _Scaled(in_units, x0, _ROUGH_SOLVES * (len(x0) + 1) if rough else np.inf)
    limits = []
    if len(scaled.values(x0)) > 1:
        constraints = {
            "type": "ineq",
            "fun": lambda x: -scaled.values(x)[1:],
            "jac": lambda x: -scaled.slopes(x)[1:],
        }
        limits.append(constraints)
    if ellipsoid is not None:
        shape = ellipsoid * np.outer(units, units)
        limits.append(
            {"type": "ineq", "fun": lambda x: 1 - x @ shape @ x, "jac": lambda x: -2 * shape @ x}
        )
    best = None
    with contextlib.suppress(_OutOfSolves):
        found = minimize(
            lambda x: _COST_WEIGHT * scaled.values(x)[0],
            x0,
            jac=lambda x: _COST_WEIGHT * scaled.slopes(x)[0],
            method="SLSQP",
            bounds=list(zip((lower - start) / units, (upper - start) / units)),
            constraints=limits,
            options={"ftol": _ROUGH_ACCURACY if rough else _ACCURACY, "maxiter": 100},
        )
        best = found.x if scaled.is_feasible(found.x) else None
    if best is None and rough:
        best = scaled.best_known()
    if best is None:
        raise SolveError("the corrected problem has no feasible point within reach")
    return point(best)
