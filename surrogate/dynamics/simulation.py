"""Dynamic simulation from a steady state with the DAE integrator IDAS, with sampled sensors."""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.closed_loop_dae import ClosedLoopDAE
from surrogate.dynamics.consistent_initialization import solve_algebraic_states
from surrogate.dynamics.schedules import SAME_TIME, InputProfiles, Schedule
from surrogate.engines.engine import Engine
from surrogate.errors import SolveError
from surrogate.model.declarations import Model, engine_of
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.linalg.factorization import row_scales

_DEFAULT_RECORDS = 500
_MAX_HALVINGS = 6  # of an interval that the integrator cannot cross
_IDAS_OPTIONS = {
    "abstol": 1e-8,  # of scaled states
    "reltol": 1e-7,
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The result of a dynamic simulation.

    Attributes
    ----------
    times
        The times at which results were recorded.
    values
        Every named signal at those times, without noise.
    cost_rates
        The cost per unit of time at those times.
    cost
        The integral of the cost rate over the run.
    """

    times: Array
    values: dict[str, Array]
    cost_rates: Array
    cost: float

    def __repr__(self) -> str:
        return f"Trajectory({len(self.times)} times to {self.times[-1]:g}, cost {self.cost:.6g})"


class DAEIntegrator:
    """An integrator that keeps the state of a DAE, and advances it one interval at a time."""

    def __init__(self, dae: ClosedLoopDAE, values: Array) -> None:
        self.values = values
        self.cost = 0.0
        self.time = 0.0
        self._name = dae.layout.name
        scales, cost = dae.engine.nominal.scales, dae.layout.cost
        x_scale, a_scale = scales[dae.x_columns], scales[dae.a_columns]
        self._cost_scale = 1.0 if cost is None else scales[cost]
        self._x = values[dae.x_columns] / x_scale
        self._a = values[dae.a_columns] / a_scale

        symbols = [dae.x, dae.a, dae.w, dae.offsets]
        model = ca.Function("plant", symbols, [dae.ode, dae.algebraic, dae.signals])
        jacobian_function = ca.Function("jacobian", symbols, [ca.jacobian(dae.algebraic, dae.a)])
        start = [values[columns] for columns in (dae.x_columns, dae.a_columns, dae.w_columns)]
        jacobian = evaluate_sparse(jacobian_function, *start, np.zeros(len(dae.sensors)))[0]

        # Time runs from 0 to 1 over each interval, while w moves in a straight line.
        x = ca.SX.sym("x", dae.x.numel())
        a = ca.SX.sym("a", dae.a.numel())
        first = ca.SX.sym("first", dae.w.numel())
        last = ca.SX.sym("last", dae.w.numel())
        t, interval = ca.SX.sym("t"), ca.SX.sym("interval")
        p = ca.vertcat(interval, first, last, dae.offsets)
        w = first + t * (last - first)
        ode, algebraic, signals = model(x * x_scale, a * a_scale, w, dae.offsets)
        problem = {
            "t": t,
            "x": x,
            "z": a,
            "p": p,
            "ode": interval * ode / x_scale,
            "alg": algebraic / row_scales(jacobian, a_scale),
            "quad": ca.SX(0) if cost is None else signals[cost] / self._cost_scale,
        }
        self._integrator = ca.integrator("plant", "idas", problem, 0.0, 1.0, _IDAS_OPTIONS)
        self._signals = ca.Function("signals", [x, a, p], [ca.substitute(signals, t, 1)])
        at_start = ca.substitute(problem["alg"], t, 0)
        self._algebraic = ca.Function("algebraic", [a, x, p], [at_start])

    def advance(self, interval: float, first: Array, last: Array, offsets: Array) -> None:
        """Integrate over `interval`, while w goes linearly from `first` to `last`."""
        if not self._integrate_or_bisect(interval, first, last, offsets, halvings=_MAX_HALVINGS):
            raise SolveError(
                f"The simulation of {self._name!r} broke down after time {self.time:.6g}. The "
                "process may have run away: check the loops' tunings, or ramp changes more gently."
            )

    def _integrate_or_bisect(
        self, interval: float, first: Array, last: Array, offsets: Array, *, halvings: int
    ) -> bool:
        p = np.r_[interval, first, last, offsets]
        if self._integrate(interval, p):
            return True
        # Noise or a step can saturate a loop, which is a kink that IDAS cannot start across.
        self._a = solve_algebraic_states(self._algebraic, ca.DM(self._a).full().ravel(), self._x, p)
        if self._integrate(interval, p):
            return True
        middle = (first + last) / 2
        return halvings > 0 and all(
            self._integrate_or_bisect(interval / 2, start, end, offsets, halvings=halvings - 1)
            for start, end in ((first, middle), (middle, last))
        )

    def _integrate(self, interval: float, p: Array) -> bool:
        """Call IDAS once, and return True on success. A failure leaves the state unchanged."""
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints all of its inputs
                result = self._integrator(x0=self._x, z0=self._a, p=p)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return False
        self._x, self._a = result["xf"], result["zf"]
        self.values = self._signals(self._x, self._a, p).full().ravel()
        self.cost += interval * self._cost_scale * float(result["qf"])
        self.time += interval
        return True


class _Sensors:
    """The offsets by which sensors read: noise, and for an analyser its previous sample."""

    def __init__(self, dae: ClosedLoopDAE, values: Array, step: float, seed: int | None) -> None:
        self._columns = [sensor.column for sensor in dae.sensors]
        periods = np.array([sensor.period or 0.0 for sensor in dae.sensors])
        self._is_analyser = periods > 0
        self._intervals = np.where(self._is_analyser, periods, step)
        self._noise = np.zeros(len(dae.sensors))
        if seed is not None:
            self._noise[:] = [sensor.noise or 0.0 for sensor in dae.sensors]
        self._random = np.random.default_rng(seed)
        self._samples = values[self._columns]
        self._counts = np.zeros(len(dae.sensors))
        self.offsets = np.zeros(len(dae.sensors))

    def read(self, now: float, values: Array) -> None:
        """Update `offsets`: each sensor that is due reports its last sample, and takes the next."""
        due = self._counts * self._intervals <= now
        errors = self._noise * self._random.standard_normal(len(self._noise))
        self.offsets[due] = (np.where(self._is_analyser, self._samples, 0.0) + errors)[due]
        self._samples[due] = values[self._columns][due]
        self._counts[due] += 1


def steady_state(engine: Engine, inputs: Array, disturbances: Array) -> Array:
    """Return all signals at the steady state with these inputs and disturbances."""
    layout = engine.layout
    solutions = engine.solve_at_setpoints(
        np.eye(len(inputs), layout.signal_count), np.r_[disturbances, inputs][None]
    )
    if solutions.failures[0]:
        raise SolveError(
            f"{layout.name!r} has no steady state to start from: {solutions.failures[0]}. Start "
            "with other inputs."
        )
    return solutions.values[0]


def simulate(
    model: Model,
    duration: float,
    schedule: Schedule | None = None,
    *,
    layer: Layer | None = None,
    initial: Mapping[str, float] | None = None,
    step: float | None = None,
    seed: int | None = None,
) -> Trajectory:
    """Simulate a model in time, from the steady state of its schedule's first values.

    Parameters
    ----------
    model
        A submodel with derivatives.
    duration
        The length of the run, in the time unit of the derivatives.
    schedule
        For inputs and disturbances by name: a constant, or (time, value) points that are joined by
        ramps. Two points at one time make a step. The others stay at the nominal optimum.
    layer
        A cascade layer, which moves its inputs from their first values on.
    initial
        Differential states by name that start away from the steady state.
    step
        The time between records, by default a 500th of the duration.
    seed
        If given, readings get Gaussian noise that is drawn anew every `step`, or for an analyser
        with every sample.

    Returns
    -------
    Trajectory
        The signals and the cost over time.

    Raises
    ------
    InputError
        If the model has no derivatives, a name is unknown, or the times or the schedule are
        invalid.
    SolveError
        If there is no steady state to start from, or the integration fails.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> m = Submodel("lag")
    >>> u, x = m.input("u", guess=0), m.state("x", guess=0)
    >>> m.derivative(x, u - x)
    >>> m.minimize(x**2)
    >>> run = simulate(m, 1, {"u": [(0, 0), (0, 1)]}, step=0.5)
    >>> run.values["x"][1:].round(3).tolist()
    [0.393, 0.632]
    """
    engine = engine_of(model)
    layout = engine.layout
    dae = ClosedLoopDAE(engine, layer, sampled=True)
    profiles = InputProfiles(dae, schedule or {})
    if step is None:
        step = duration / _DEFAULT_RECORDS
    periods = {sensor.period for sensor in dae.sensors if sensor.period}
    times = profiles.times(duration, [step, *periods])

    inputs, disturbances = np.split(profiles.first_values, [len(layout.inputs)])
    steady = steady_state(engine, inputs, disturbances)
    integrator = DAEIntegrator(dae, dae.starting_from(steady, initial or {}))
    sensors = _Sensors(dae, integrator.values, step, seed)
    w_after, w_before = profiles.just_after(times), profiles.just_before(times)
    history = [integrator.values]
    for k, now in enumerate(times[:-1]):
        sensors.read(now + SAME_TIME * duration, integrator.values)
        integrator.advance(times[k + 1] - now, w_after[k], w_before[k + 1], sensors.offsets)
        history.append(integrator.values)

    table = np.array(history)
    named = {name: table[:, s.column] for name, s in {**layout.signals, **layout.outputs}.items()}
    rates = np.zeros_like(times) if layout.cost is None else table[:, layout.cost]
    return Trajectory(times, named, rates, integrator.cost)


Stepper = DAEIntegrator  # its name in earlier pickles
