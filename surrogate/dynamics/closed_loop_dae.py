"""A submodel with its PI loops closed, as a semi-explicit DAE, and its linear stability."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate._caching import cached_property
from surrogate.dynamics.cascade_layer import Layer
from surrogate.engines.engine import Engine
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.layout import box
from surrogate.errors import InputError, unknown
from surrogate.numerics.evaluation import evaluate

_EIGENVALUE_BUDGET = 2e9  # points times states cubed
_MAX_STABILITY_CHECKS = 5000  # points
_MARGINAL_GROWTH_RATE = 1e-11  # of the largest eigenvalue; below it, the sign is not reliable


class _PIController(NamedTuple):
    """A PI loop that manipulates the variable in `column` between bounds."""

    column: int
    error: ca.SX
    gain: float
    integral_time: float
    lower: float
    upper: float


class ClosedLoopDAE:
    """The DAE dx/dt = ode(x, a, w, offsets), 0 = algebraic(x, a, w, offsets) of a submodel.

    x lists the states that have derivatives and then each loop's integral; a the other states and
    any inputs that a layer moves; w the remaining inputs and the disturbances. Sensor k reads
    `offsets[k]`, plus its true value unless it is an analyser and `sampled`.
    """

    def __init__(
        self, engine: Engine, layer: Layer | None = None, *, sampled: bool = False
    ) -> None:
        layout = self.layout = engine.layout
        if not isinstance(engine, EquationEngine) or not (form := engine.equations.dynamics):
            raise InputError(f"{layout.name!r} has no dynamics. Give its states a derivative(...).")
        self.engine = engine
        equations = engine.equations
        z, d = equations.z, equations.d
        self.signals = equations.s

        names = list(dict.fromkeys([*form.sensors, *(layer.measurements if layer else ())]))
        self.sensors = [layout.signals[name] for name in names]
        self.offsets = ca.SX.sym("offset", len(names))
        is_continuous = ca.DM(
            [0.0 if sampled and sensor.period else 1.0 for sensor in self.sensors]
        )
        readings = self.offsets + is_continuous * equations.select_signals(layout.columns(names))
        g = form.function(z, d, readings[: len(form.sensors), 0])

        _, lower, upper = box(layout.inputs + layout.states)
        controllers = [
            _PIController(
                column=loop.column,
                error=g[loop.row],
                gain=loop.gain,
                integral_time=loop.integral_time,
                lower=lower[loop.column],
                upper=upper[loop.column],
            )
            for loop in form.loops
        ]
        if layer:
            y = readings[[names.index(name) for name in layer.measurements], 0]
            controllers += _layer_controllers(layer, y, [v.name for v in layout.inputs])
        integrals, integral_rates, laws = _close_loops(controllers, z)

        manipulated = [controller.column for controller in controllers]
        fixed = [k for k in range(len(layout.inputs)) if k not in manipulated]
        size = equations.size
        self.x_columns = [*form.rates, *manipulated]
        self.a_columns = [k for k in range(size) if k not in form.rates and k not in fixed]
        self.w_columns = [*fixed, *range(size, size + d.numel())]
        self.x = ca.vertcat(z[list(form.rates), 0], integrals)
        self.a = z[self.a_columns, 0]
        self.w = ca.vertcat(z[fixed, 0], d)

        dynamic_rows = {*form.rates.values(), *(loop.row for loop in form.loops)}
        algebraic_rows = [row for row in range(g.numel()) if row not in dynamic_rows]
        self.ode = ca.vertcat(*(g[row] for row in form.rates.values()), *integral_rates)
        self.algebraic = ca.vertcat(g[algebraic_rows, 0], *laws)

    def starting_from(self, values: Array, states: Mapping[str, float]) -> Array:
        """Return the signals `values`, recomputed with the differential `states` replaced."""
        known = {
            k: s.column for k, s in self.layout.variables.items() if s.column in self.x_columns
        }
        size = self.engine.equations.size
        variables = values[: len(self.layout.variables)].copy()
        for name, value in states.items():
            if name not in known:
                raise unknown("state with a derivative", name, known)
            variables[known[name]] = as_floats(value, f"The initial {name!r}")
        return self.engine.equations.signals(variables[None, :size], variables[None, size:])[0]

    @cached_property
    def _jacobian(self) -> ca.Function:
        variables = ca.vertcat(self.x, self.a, self.w)
        rows = ca.jacobian(ca.vertcat(self.ode, self.algebraic, self.signals), variables)
        return ca.Function("linear", [variables, self.offsets], [ca.densify(rows).T])

    def linearize(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Return the state-space matrices A, B, C, D from w to all signals, at a steady state."""
        columns = [*self.x_columns, *self.a_columns, *self.w_columns]
        (flat,) = evaluate(self._jacobian, values[None, columns], np.zeros((1, len(self.sensors))))
        nx, na = len(self.x_columns), len(self.a_columns)
        rows = flat.reshape(-1, len(columns))
        algebraic = slice(nx, nx + na)  # the algebraic states, which are eliminated
        try:
            rows = rows - rows[:, algebraic] @ np.linalg.solve(
                rows[algebraic, algebraic], rows[algebraic]
            )
        except np.linalg.LinAlgError:
            raise InputError(
                f"In {self.layout.name!r}, the plain equations do not determine the states that "
                "have no derivative. Give those a derivative, or write their equations explicitly."
            ) from None
        rates, signals = rows[:nx], rows[nx + na :]
        x, w = slice(0, nx), slice(nx + na, None)
        return rates[:, x], rates[:, w], signals[:, x], signals[:, w]

    def growth_rate(self, values: Array) -> float:
        """Return the largest real part of the eigenvalues of A, or zero if it is only round-off."""
        eigenvalues = np.linalg.eigvals(self.linearize(values)[0])
        largest = float(eigenvalues.real.max())
        return largest if abs(largest) > _MARGINAL_GROWTH_RATE * np.abs(eigenvalues).max() else 0.0


def _layer_controllers(layer: Layer, y: ca.SX, inputs: list[str]) -> list[_PIController]:
    errors = ca.DM(layer.setpoints) - ca.DM(layer.H) @ y
    return [
        _PIController(
            column=inputs.index(name),
            error=errors[i],
            gain=float(layer.gains[i]),
            integral_time=float(layer.integral_times[i]),
            lower=float(layer.lower[i]),
            upper=float(layer.upper[i]),
        )
        for i, name in enumerate(layer.inputs)
    ]


def _close_loops(
    controllers: list[_PIController], z: ca.SX
) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
    """Return the integral states, their derivatives, and the residuals of the control laws."""
    integrals = ca.SX.sym("integral", len(controllers))
    rates, laws = [], []
    for integral, loop in zip(integrals.nonzeros(), controllers):
        output = z[loop.column]
        unsaturated = integral + loop.gain * loop.error
        laws.append(output - ca.fmin(ca.fmax(unsaturated, loop.lower), loop.upper))
        # The integral tracks the saturated output, so it cannot wind up.
        rates.append((output - integral) / loop.integral_time)
    return integrals, rates, laws


def growth_rates(engine: Engine, values: Array) -> Array | None:
    """Return the growth rate at each row of signals, or None if the model has no dynamics.

    A positive rate means an unstable steady state. Rows beyond a budget of work get NaN.
    """
    if not (isinstance(engine, EquationEngine) and engine.equations.dynamics):
        return None
    rates = np.full(len(values), np.nan)
    solved = np.flatnonzero(np.isfinite(values).all(axis=1))
    if count := min(_MAX_STABILITY_CHECKS, int(_EIGENVALUE_BUDGET / engine.equations.size**3)):
        dae = ClosedLoopDAE(engine)
        for row in np.random.default_rng(0).permutation(solved)[:count]:
            rates[row] = dae.growth_rate(values[row])
    return rates


Plant = ClosedLoopDAE  # its name in earlier pickles
