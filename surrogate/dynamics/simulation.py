"""Simulating a submodel with CasADi's IDAS, from a steady state."""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer
from surrogate.dynamics.closed_loop_dae import Plant
from surrogate.dynamics.consistent_initialization import consistent
from surrogate.dynamics.schedules import SAME_TIME, Courses, Schedule
from surrogate.engines.engine import Engine
from surrogate.errors import SolveError
from surrogate.model.declarations import Model, engine_of
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.linalg.factorization import row_scales

_DEFAULT_RECORDS = 500
_MOST_HALVINGS = 6  # of an interval that the integrator cannot cross
_IDAS_OPTIONS = {
    "abstol": 1e-8,  # of scaled states
    "reltol": 1e-7,
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """`values` holds every named signal at `times`, without noise. `cost` is an integral."""

    times: Array
    values: dict[str, Array]
    cost_rates: Array
    cost: float

    def __repr__(self) -> str:
        return f"Trajectory({len(self.times)} times to {self.times[-1]:g}, cost {self.cost:.6g})"


class Stepper:
    """A plant's state, advanced over one interval at a time."""

    def __init__(self, plant: Plant, values: Array) -> None:
        self.values = values
        self.cost = 0.0
        self.time = 0.0
        self._name = plant.layout.name
        scales, cost = plant.engine.nominal.scales, plant.layout.cost
        x_scale, a_scale = scales[plant.x_columns], scales[plant.a_columns]
        self._cost_scale = 1.0 if cost is None else scales[cost]
        self._x = values[plant.x_columns] / x_scale
        self._a = values[plant.a_columns] / a_scale

        symbols = [plant.x, plant.a, plant.w, plant.offsets]
        model = ca.Function("plant", symbols, [plant.ode, plant.algebraic, plant.signals])
        sensitivity = ca.Function("slopes", symbols, [ca.jacobian(plant.algebraic, plant.a)])
        start = [values[columns] for columns in (plant.x_columns, plant.a_columns, plant.w_columns)]
        slopes = evaluate_sparse(sensitivity, *start, np.zeros(len(plant.sensors)))[0]

        # Time runs from 0 to 1 over each interval, while w moves in a straight line.
        x = ca.SX.sym("x", plant.x.numel())
        a = ca.SX.sym("a", plant.a.numel())
        first = ca.SX.sym("first", plant.w.numel())
        last = ca.SX.sym("last", plant.w.numel())
        t, span = ca.SX.sym("t"), ca.SX.sym("span")
        p = ca.vertcat(span, first, last, plant.offsets)
        w = first + t * (last - first)
        ode, algebraic, signals = model(x * x_scale, a * a_scale, w, plant.offsets)
        problem = {
            "t": t,
            "x": x,
            "z": a,
            "p": p,
            "ode": span * ode / x_scale,
            "alg": algebraic / row_scales(slopes, a_scale),
            "quad": ca.SX(0) if cost is None else signals[cost] / self._cost_scale,
        }
        self._integrator = ca.integrator("plant", "idas", problem, 0.0, 1.0, _IDAS_OPTIONS)
        self._signals = ca.Function("signals", [x, a, p], [ca.substitute(signals, t, 1)])
        at_start = ca.substitute(problem["alg"], t, 0)
        self._algebraic = ca.Function("algebraic", [a, x, p], [at_start])

    def advance(self, span: float, first: Array, last: Array, offsets: Array) -> None:
        """Move on by `span`, while w goes from `first` to `last`."""
        if not self._cross(span, first, last, offsets, halvings=_MOST_HALVINGS):
            raise SolveError(
                f"The simulation of {self._name!r} broke down after time {self.time:.6g}. The "
                "process may have run away: check the loops' tunings, or ramp changes more gently."
            )

    def _cross(
        self, span: float, first: Array, last: Array, offsets: Array, *, halvings: int
    ) -> bool:
        p = np.r_[span, first, last, offsets]
        if self._integrate(span, p):
            return True
        # Noise or a step can throw a loop onto its limit, a kink that IDAS cannot start across.
        self._a = consistent(self._algebraic, ca.DM(self._a).full().ravel(), self._x, p)
        if self._integrate(span, p):
            return True
        middle = (first + last) / 2
        return halvings > 0 and all(
            self._cross(span / 2, start, end, offsets, halvings=halvings - 1)
            for start, end in ((first, middle), (middle, last))
        )

    def _integrate(self, span: float, p: Array) -> bool:
        """Whether it succeeded. If not, nothing has changed."""
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints all of its inputs
                found = self._integrator(x0=self._x, z0=self._a, p=p)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return False
        self._x, self._a = found["xf"], found["zf"]
        self.values = self._signals(self._x, self._a, p).full().ravel()
        self.cost += span * self._cost_scale * float(found["qf"])
        self.time += span
        return True


class _Instruments:
    """The offsets by which sensors read: noise, and for an analyser its previous sample."""

    def __init__(self, plant: Plant, values: Array, step: float, seed: int | None) -> None:
        self._columns = [sensor.column for sensor in plant.sensors]
        periods = np.array([sensor.period or 0.0 for sensor in plant.sensors])
        self._is_analyser = periods > 0
        self._intervals = np.where(self._is_analyser, periods, step)
        self._noise = np.zeros(len(plant.sensors))
        if seed is not None:
            self._noise[:] = [sensor.noise or 0.0 for sensor in plant.sensors]
        self._random = np.random.default_rng(seed)
        self._samples = values[self._columns]
        self._counts = np.zeros(len(plant.sensors))
        self.offsets = np.zeros(len(plant.sensors))

    def read(self, now: float, values: Array) -> None:
        """Each sensor that is due reports its last sample, and takes the next."""
        due = self._counts * self._intervals <= now
        errors = self._noise * self._random.standard_normal(len(self._noise))
        self.offsets[due] = (np.where(self._is_analyser, self._samples, 0.0) + errors)[due]
        self._samples[due] = values[self._columns][due]
        self._counts[due] += 1


def steady_state(engine: Engine, inputs: Array, disturbances: Array) -> Array:
    layout = engine.layout
    found = engine.hold(np.eye(len(inputs), layout.width), np.r_[disturbances, inputs][None])
    if found.failures[0]:
        raise SolveError(
            f"{layout.name!r} has no steady state to start from: {found.failures[0]}. Start with "
            "other inputs."
        )
    return found.values[0]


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
    """Run a model for `duration`, in the time unit of its derivatives.

    `schedule` gives inputs and disturbances a constant, or (time, value) points that are joined by
    ramps; two points at one time make a step. The others stay at the nominal optimum, and the run
    starts at the steady state of the first values, apart from any `initial` states. A `layer` moves
    its inputs from there on. Results are recorded every `step`, by default 500 times. With a
    `seed`, readings get Gaussian noise that is drawn anew every `step`, or for an analyser with
    every sample.
    """
    engine = engine_of(model)
    layout = engine.layout
    plant = Plant(engine, layer, sampled=True)
    courses = Courses(plant, schedule or {})
    if step is None:
        step = duration / _DEFAULT_RECORDS
    periods = {sensor.period for sensor in plant.sensors if sensor.period}
    times = courses.times(duration, [step, *periods])

    inputs, disturbances = np.split(courses.first_values, [len(layout.inputs)])
    steady = steady_state(engine, inputs, disturbances)
    stepper = Stepper(plant, plant.starting_from(steady, initial or {}))
    instruments = _Instruments(plant, stepper.values, step, seed)
    leaving, arriving = courses.just_after(times), courses.just_before(times)
    history = [stepper.values]
    for k, now in enumerate(times[:-1]):
        instruments.read(now + SAME_TIME * duration, stepper.values)
        stepper.advance(times[k + 1] - now, leaving[k], arriving[k + 1], instruments.offsets)
        history.append(stepper.values)

    table = np.array(history)
    named = {name: table[:, s.column] for name, s in {**layout.signals, **layout.outputs}.items()}
    rates = np.zeros_like(times) if layout.cost is None else table[:, layout.cost]
    return Trajectory(times, named, rates, stepper.cost)
