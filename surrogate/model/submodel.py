"""A part of a flowsheet, written as CasADi equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from surrogate._arrays import numbers
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.symbolic import Equations, Loop, TimeForm
from surrogate.engines.layout import Layout, Signal
from surrogate.errors import InputError, listing, unknown
from surrogate.model.declarations import (
    Bounds,
    Model,
    Numbers,
    check_name,
    check_noise,
    element_names,
)

Expression = Any  # a CasADi SX scalar or vector, a number, or a list of those


class _Named(NamedTuple):
    """One element of a measurement, an output or a constraint."""

    value: ca.SX
    unit: str
    noise: float | None
    period: float | None


class Submodel(Model):
    """Inputs u, disturbances d, states x, equations g(x, u, d) = 0 and a local cost.

    A unit that is added to a Flowsheet needs no cost, and may have inlets in place of disturbances.

    Declaring a variable returns its CasADi symbol. A vector value, vector bounds or `size`
    declares a vector, whose elements are named ``name[0]``, ``name[1]`` and so on.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._symbols: dict[str, ca.SX] = {}
        self._owned: set[int] = set()
        self._equations: list[ca.SX] = []
        self._cost: ca.SX | None = None
        self._readings: dict[str, ca.SX] = {}
        # By state: the row of its equation, and for a loop's output the gain and integral time.
        self._in_time: dict[str, tuple[int, tuple[float, float] | None]] = {}
        self._named: dict[str, dict[str, _Named]] = {
            "measurement": {},
            "output": {},
            "constraint": {},
        }

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol of a scalar variable, for adding to a model that was built elsewhere."""
        if name not in self._symbols:
            raise unknown(f"variable of {self.name!r}:", name, self._symbols)
        return self._symbols[name]

    def input(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        size: int | None = None,
    ) -> ca.SX:
        """A manipulated variable. Its bounds are constraints."""
        return self._symbol("input", name, guess, bounds, unit, size)

    def disturbance(
        self,
        name: str,
        *,
        nominal: Numbers,
        bounds: Bounds,
        unit: str = "",
        size: int | None = None,
    ) -> ca.SX:
        """A value set from outside. Its bounds are the surrogate's domain."""
        return self._symbol("disturbance", name, nominal, bounds, unit, size)

    def inlet(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        size: int | None = None,
    ) -> ca.SX:
        """A value that a flowsheet feeds, and finds the range of. Bounds are physical limits."""
        return self._symbol("inlet", name, guess, bounds, unit, size)

    def state(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        size: int | None = None,
    ) -> ca.SX:
        """A variable that the equations determine. Its bounds are constraints."""
        return self._symbol("state", name, guess, bounds, unit, size)

    def equation(self, expression: Expression) -> None:
        """Require expression == 0."""
        self._equations.append(self._vector(expression, "An equation", comparison=False))

    def derivative(self, state: ca.SX, expression: Expression) -> None:
        """Give d state/dt. It stands for one equation an element, since at steady state it is 0."""
        self._govern(state, self._vector(expression, "A derivative", comparison=False), None)

    def control(
        self, state: ca.SX, error: Expression, *, gain: float, integral_time: float
    ) -> None:
        """Let a PI loop move `state` to bring `error`, setpoint minus reading, to zero.

        The state's bounds limit the loop, without wind-up. At steady state this is one equation.
        """
        tuning = numbers([gain, integral_time], f"The tuning of a loop of {self.name!r}")
        if tuning[0] == 0 or tuning[1] <= 0:
            raise InputError("A loop needs a gain other than zero and a positive integral time.")
        self._govern(state, self._vector(error, "A loop's error", comparison=False), tuple(tuning))

    def reading(self, name: str) -> ca.SX:
        """A measurement as a loop sees it: in a simulation, with its noise and its period."""
        if name not in self._named["measurement"]:
            raise unknown(f"measurement of {self.name!r}:", name, self._named["measurement"])
        return self._readings.setdefault(name, ca.SX.sym(f"reading of {name}"))

    def _govern(self, state: ca.SX, rows: ca.SX, tuning: tuple[float, float] | None) -> None:
        symbols = self._vector(state, "The state").nonzeros()
        names = [s.name() if s.element_hash() in self._owned else "" for s in symbols]
        states = {v.name for v in self._variables["state"]} - set(self._in_time)
        if len(states.intersection(names)) != len(names) or len(names) != rows.numel():
            raise InputError(
                f"A derivative or loop of {self.name!r} needs states that have none yet, and one "
                "expression for each. A loop's output is a state, not an input."
            )
        first = sum(part.numel() for part in self._equations)
        self._in_time |= {name: (first + k, tuning) for k, name in enumerate(names)}
        self._equations.append(rows)

    def constraint(self, name: str, expression: Expression, *, unit: str = "") -> None:
        """Require expression <= 0. So write a <= b as a - b, and a >= b as b - a."""
        self._name("constraint", name, expression, unit)

    def measurement(
        self,
        name: str,
        expression: Expression,
        *,
        noise: Numbers | None = None,
        unit: str = "",
        period: float | None = None,
    ) -> None:
        """Offer a candidate for c = H y. With none declared, every variable is a candidate.

        An analyser with a `period` shows, in a simulation, the sample that it took a period ago.
        """
        if period is not None and not numbers(period, f"The period of {name!r}") > 0:
            raise InputError(f"The period of {name!r} must be above zero, or left out.")
        self._name("measurement", name, expression, unit, noise, period)

    def output(self, name: str, expression: Expression, *, unit: str = "") -> None:
        """Ask the surrogate to predict this. The inputs u are always predicted."""
        self._name("output", name, expression, unit)

    def minimize(self, expression: Expression) -> None:
        """Set the local cost. Minimize the negative of a profit."""
        if self._cost is not None:
            raise InputError(f"{self.name!r} already has a cost. Pass the sum in one call.")
        cost = self._vector(expression, "The cost")
        if cost.numel() != 1:
            raise InputError(f"The cost of {self.name!r} has {cost.numel()} elements. Sum them.")
        self._cost = cost

    def _symbol(
        self, kind: str, name: str, value: Numbers, bounds: Bounds, unit: str, size: int | None
    ) -> ca.SX:
        variables = self._declare(kind, name, value, bounds, unit, size)
        symbols = {v.name: ca.SX.sym(v.name) for v in variables}
        self._symbols.update(symbols)
        self._owned.update(symbol.element_hash() for symbol in symbols.values())
        return ca.vertcat(*symbols.values())

    def _vector(self, expression: Expression, what: str, *, comparison: bool = True) -> ca.SX:
        what = f"{what} of {self.name!r}"
        try:
            listed = isinstance(expression, list | tuple | np.ndarray)
            vector = ca.densify(ca.vec(ca.SX(ca.vertcat(*expression) if listed else expression)))
        except (NotImplementedError, TypeError, RuntimeError):
            raise InputError(
                f"{what} must be built from this model's symbols, not {type(expression).__name__}."
            ) from None
        tests = (ca.OP_EQ, ca.OP_NE, ca.OP_LE, ca.OP_LT)
        if not comparison and any(e.op() in tests for e in vector.nonzeros()):
            raise InputError(
                f"{what} is a comparison. Write a == b and a <= b as a - b, and a >= b as b - a."
            )
        self._compiled = None
        return vector

    def _name(
        self,
        kind: str,
        name: str,
        expression: Expression,
        unit: str,
        noise: Numbers | None = None,
        period: float | None = None,
    ) -> None:
        named, what = self._named[kind], f"one of the {kind}s of {self.name!r}"
        check_name(name, what)
        vector = self._vector(expression, f"The {kind} {name!r}", comparison=kind != "constraint")
        names = element_names(name, None if vector.numel() == 1 else vector.numel())
        for element in names:
            check_name(element, what, named)
        for element, value, level in zip(names, vector.nonzeros(), check_noise(noise, names)):
            named[element] = _Named(value, str(unit), level, period)

    def _compile(self) -> EquationEngine:
        inputs, states, disturbances = (tuple(found) for found in self._variables.values())
        variables = inputs + states + disturbances
        columns = [self._symbols[v.name] for v in variables]
        position = {symbol.element_hash(): i for i, symbol in enumerate(columns)}

        def signals(kind: str) -> dict[str, Signal]:
            found = {}
            for name, (value, unit, noise, period) in self._named[kind].items():
                # A plain variable keeps its column and lends its unit.
                column = None if kind == "constraint" else position.get(value.element_hash())
                if column is None:
                    found[name] = Signal(len(columns), unit, noise, period)
                    columns.append(value)
                else:
                    found[name] = Signal(column, unit or variables[column].unit, noise, period)
            return found

        measurements, outputs, constraints = (signals(kind) for kind in self._named)
        cost = None
        if self._cost is not None:
            cost = len(columns)
            columns.append(self._cost)
        layout = Layout(
            name=self.name,
            inputs=inputs,
            states=states,
            disturbances=disturbances,
            measurements=measurements,
            outputs=outputs,
            constraints=constraints,
            cost=cost,
            width=len(columns),
            inlets=frozenset(self._inlets),
        )
        sensed = residuals = _stack(self._equations)
        values = _stack(columns)
        readings = _stack(list(self._readings.values()))
        if self._readings:
            exact = _stack([self._named["measurement"][name].value for name in self._readings])
            residuals, values = ca.substitute([residuals, values], [readings], [exact])
        self._check(layout, residuals, values)
        unknowns = len(inputs) + len(states)
        arguments = [_stack(columns[:unknowns]), _stack(columns[unknowns : len(variables)])]
        in_time = None
        if self._in_time:
            in_time = self._time_form(layout, ca.Function("g", [*arguments, readings], [sensed]))
        function = ca.Function("f", arguments, [residuals, values])
        return EquationEngine(Equations(layout, function, in_time).with_scales_from_terms())

    def _time_form(self, layout: Layout, function: ca.Function) -> TimeForm:
        rates, loops = {}, []
        for name, (row, tuning) in self._in_time.items():
            column = layout.variables[name].column
            if tuning:
                loops.append(Loop(column, row, *tuning))
            else:
                rates[column] = row
        return TimeForm(function, tuple(self._readings), rates, tuple(loops))

    def _check(self, layout: Layout, residuals: ca.SX, values: ca.SX) -> None:
        used = ca.symvar(ca.vertcat(residuals, values))
        foreign = [s.name() for s in used if s.element_hash() not in self._owned]
        if foreign:
            raise InputError(
                f"{self.name!r} uses symbols that it did not declare: {listing(foreign)}. "
                "Declare them on this model as inputs, disturbances or states."
            )
        if residuals.numel() != len(layout.states):
            raise InputError(
                f"{self.name!r} has {residuals.numel()} equations for {len(layout.states)} states. "
                "Give one equation a state; declare a free variable as an input."
            )
        in_equations = {s.name() for s in ca.symvar(residuals)}
        loose = [v.name for v in layout.states if v.name not in in_equations]
        if loose:
            raise InputError(
                f"No equation of {self.name!r} contains the state {listing(loose)}. Add one."
            )
        for column, v in enumerate(layout.inputs):
            if v.name in layout.outputs and layout.outputs[v.name].column != column:
                raise InputError(
                    f"The output {v.name!r} of {self.name!r} differs from the input of that name, "
                    "which is predicted too. Rename the output."
                )


def _stack(parts: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)
