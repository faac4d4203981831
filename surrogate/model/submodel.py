"""An equation-oriented model of part of a flowsheet, written in CasADi's symbols."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from surrogate._arrays import as_floats
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.symbolic import DynamicForm, Equations, PILoop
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
    """A model with inputs u, disturbances d, states x, equations g(x, u, d) = 0 and a local cost.

    A unit that is added to a Flowsheet needs no cost, and may have inlets in place of disturbances.

    Declaring a variable returns its CasADi symbol. A vector value, vector bounds or `size` declares
    a vector, whose elements are named ``name[0]``, ``name[1]`` and so on. The model as a whole,
    such as its number of equations, is checked when it is first used.

    Parameters
    ----------
    name
        The model's name in messages, reports and flowsheets.

    Raises
    ------
    InputError
        If the name is not one line of visible text.

    Examples
    --------
    >>> from surrogate.model import optimize
    >>> m = Submodel("mixer")
    >>> makeup = m.input("makeup", guess=1.0, bounds=(0, 10), unit="kg/s")
    >>> feed = m.disturbance("feed", nominal=2.0, bounds=(1, 3), unit="kg/s")
    >>> total = m.state("total", guess=3.0, unit="kg/s")
    >>> m.equation(total - feed - makeup)
    >>> m.constraint("capacity", total - 3.2)
    >>> m.minimize((total - 5) ** 2 + makeup**2)
    >>> optimum = optimize(m)
    >>> round(optimum.values["makeup"], 4), optimum.active
    (1.2, ('capacity',))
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
        """Return the symbol of a scalar variable, to extend a model that was built elsewhere.

        Parameters
        ----------
        name
            The name of a variable, or of an element of a vector.

        Returns
        -------
        symbol
            The variable's CasADi symbol.

        Raises
        ------
        InputError
            If there is no such variable.
        """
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
        """Declare a manipulated variable.

        Parameters
        ----------
        name
            A name that no other variable of the model has.
        guess
            The initial value, inside the bounds.
        bounds
            The pair (lower, upper), with None for no bound. The bounds are constraints.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements of a vector.

        Returns
        -------
        symbol
            The CasADi symbol, a scalar or a column.

        Raises
        ------
        InputError
            If the name is invalid or taken, the guess is not finite or is outside the bounds,
            `lower` is not below `upper`, or the lengths disagree.
        """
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
        """Declare a value that is set from outside.

        Parameters
        ----------
        name
            A name that no other variable of the model has.
        nominal
            The value at the nominal operating point.
        bounds
            The finite pair (lower, upper), which is the surrogate's domain.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements of a vector.

        Returns
        -------
        symbol
            The CasADi symbol, a scalar or a column.

        Raises
        ------
        InputError
            If the name is invalid or taken, the bounds are not a finite interval that contains the
            nominal value, or the lengths disagree.
        """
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
        """Declare a value that a flowsheet feeds, and whose range the flowsheet finds.

        Parameters
        ----------
        name
            A name that no other variable of the model has.
        guess
            The initial value, inside the bounds.
        bounds
            The physical bounds (lower, upper), with None for no bound.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements of a vector.

        Returns
        -------
        symbol
            The CasADi symbol, a scalar or a column.

        Raises
        ------
        InputError
            If the name is invalid or taken, the guess is not finite or is outside the bounds,
            `lower` is not below `upper`, or the lengths disagree.
        """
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
        """Declare a variable that the equations determine.

        Parameters
        ----------
        name
            A name that no other variable of the model has.
        guess
            The initial value, inside the bounds.
        bounds
            The pair (lower, upper), with None for no bound. The bounds are constraints.
        unit
            The unit of measure, which is only a label.
        size
            The number of elements of a vector.

        Returns
        -------
        symbol
            The CasADi symbol, a scalar or a column.

        Raises
        ------
        InputError
            If the name is invalid or taken, the guess is not finite or is outside the bounds,
            `lower` is not below `upper`, or the lengths disagree.
        """
        return self._symbol("state", name, guess, bounds, unit, size)

    def equation(self, expression: Expression) -> None:
        """Add the equation expression == 0.

        Parameters
        ----------
        expression
            The residual, a scalar or a vector. Write a == b as a - b.

        Raises
        ------
        InputError
            If the expression is a comparison, or is not made of CasADi symbols and numbers.
        """
        self._equations.append(self._vector(expression, "An equation", comparison=False))

    def derivative(self, state: ca.SX, expression: Expression) -> None:
        """Add the differential equation d state/dt = expression.

        At steady state the derivative is zero, so each element counts as one equation.

        Parameters
        ----------
        state
            The symbol of a scalar or vector state.
        expression
            The time derivative, with one element for each of the state's.

        Raises
        ------
        InputError
            If `state` is not a state or already has a derivative or a loop, or if the expression is
            a comparison or has another length.
        """
        self._add_dynamics(state, self._vector(expression, "A derivative", comparison=False), None)

    def control(
        self, state: ca.SX, error: Expression, *, gain: float, integral_time: float
    ) -> None:
        """Add a PI loop that manipulates a state to bring an error to zero.

        The state's bounds saturate the loop, without wind-up. At steady state the loop is the
        equation error == 0.

        Parameters
        ----------
        state
            The symbol of the controller's output, which is declared as a state.
        error
            The setpoint minus the reading.
        gain
            The proportional gain.
        integral_time
            The integral time, in the model's unit of time.

        Raises
        ------
        InputError
            If the gain is zero, the integral time is not positive, `state` is not a state or
            already has a derivative or a loop, or the error is a comparison or has another length.
        """
        tuning = as_floats([gain, integral_time], f"The tuning of a loop of {self.name!r}")
        if tuning[0] == 0 or tuning[1] <= 0:
            raise InputError("A loop needs a gain other than zero and a positive integral time.")
        self._add_dynamics(
            state, self._vector(error, "A loop's error", comparison=False), tuple(tuning)
        )

    def reading(self, name: str) -> ca.SX:
        """Return a measurement as a loop sees it, with its noise and its period in a simulation.

        Parameters
        ----------
        name
            The name of a declared measurement.

        Returns
        -------
        symbol
            A CasADi symbol, which equals the measurement at steady state.

        Raises
        ------
        InputError
            If there is no such measurement.
        """
        if name not in self._named["measurement"]:
            raise unknown(f"measurement of {self.name!r}:", name, self._named["measurement"])
        return self._readings.setdefault(name, ca.SX.sym(f"reading of {name}"))

    def _add_dynamics(self, state: ca.SX, rows: ca.SX, tuning: tuple[float, float] | None) -> None:
        """Add the equations of these states: derivatives, or with a `tuning` a loop's errors."""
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
        """Add the inequality constraint expression <= 0.

        Parameters
        ----------
        name
            A name that no other constraint has.
        expression
            A scalar or a vector. Write a <= b as a - b, and a >= b as b - a.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid or taken, or the expression is a comparison or is not made of
            CasADi symbols and numbers.
        """
        self._add_signal("constraint", name, expression, unit)

    def measurement(
        self,
        name: str,
        expression: Expression,
        *,
        noise: Numbers | None = None,
        unit: str = "",
        period: float | None = None,
    ) -> None:
        """Declare a candidate measurement y for the controlled variables c = H y.

        If none is declared, every variable is a candidate.

        Parameters
        ----------
        name
            A name that no other measurement has.
        expression
            The measured scalar or vector.
        noise
            The measurement's noise, in its own unit of measure: one number, or one for each
            element.
        unit
            The unit of measure, which is only a label.
        period
            The sampling period of an analyser. In a simulation, the analyser shows the sample that
            it took one period ago.

        Raises
        ------
        InputError
            If the name is invalid or taken, the expression is not made of CasADi symbols and
            numbers, the noise is negative or has another length, or the period is not positive.
        """
        if period is not None and not as_floats(period, f"The period of {name!r}") > 0:
            raise InputError(f"The period of {name!r} must be above zero, or left out.")
        self._add_signal("measurement", name, expression, unit, noise, period)

    def output(self, name: str, expression: Expression, *, unit: str = "") -> None:
        """Declare a value that the surrogate is to predict. The inputs u are always predicted.

        Parameters
        ----------
        name
            A name that no other output has.
        expression
            A scalar or a vector.
        unit
            The unit of measure, which is only a label.

        Raises
        ------
        InputError
            If the name is invalid or taken, or the expression is not made of CasADi symbols and
            numbers.
        """
        self._add_signal("output", name, expression, unit)

    def minimize(self, expression: Expression) -> None:
        """Set the local cost.

        Parameters
        ----------
        expression
            A scalar. To maximize a profit, pass its negative.

        Raises
        ------
        InputError
            If the model already has a cost, or the expression is not a scalar in CasADi symbols and
            numbers.
        """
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

    def _add_signal(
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
        for element, value, sigma in zip(names, vector.nonzeros(), check_noise(noise, names)):
            named[element] = _Named(value, str(unit), sigma, period)

    def _compile(self) -> EquationEngine:
        inputs, states, disturbances = (tuple(group) for group in self._variables.values())
        variables = inputs + states + disturbances
        columns = [self._symbols[v.name] for v in variables]
        position = {symbol.element_hash(): i for i, symbol in enumerate(columns)}

        def signals(kind: str) -> dict[str, Signal]:
            by_name = {}
            for name, (value, unit, noise, period) in self._named[kind].items():
                # A plain variable keeps its column, and its unit of measure is the default.
                column = None if kind == "constraint" else position.get(value.element_hash())
                if column is None:
                    by_name[name] = Signal(len(columns), unit, noise, period)
                    columns.append(value)
                else:
                    by_name[name] = Signal(column, unit or variables[column].unit, noise, period)
            return by_name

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
            signal_count=len(columns),
            inlets=frozenset(self._inlets),
        )
        with_readings = residuals = _stack(self._equations)
        values = _stack(columns)
        readings = _stack(list(self._readings.values()))
        if self._readings:
            exact = _stack([self._named["measurement"][name].value for name in self._readings])
            residuals, values = ca.substitute([residuals, values], [readings], [exact])
        self._check(layout, residuals, values)
        unknowns = len(inputs) + len(states)
        arguments = [_stack(columns[:unknowns]), _stack(columns[unknowns : len(variables)])]
        dynamics = None
        if self._in_time:
            dynamics = self._time_form(
                layout, ca.Function("g", [*arguments, readings], [with_readings])
            )
        function = ca.Function("f", arguments, [residuals, values])
        return EquationEngine(Equations(layout, function, dynamics).with_scales_from_terms())

    def _time_form(self, layout: Layout, function: ca.Function) -> DynamicForm:
        rates, loops = {}, []
        for name, (row, tuning) in self._in_time.items():
            column = layout.variables[name].column
            if tuning:
                loops.append(PILoop(column, row, *tuning))
            else:
                rates[column] = row
        return DynamicForm(function, tuple(self._readings), rates, tuple(loops))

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
                "Give one equation for each state; declare a free variable as an input."
            )
        in_equations = {s.name() for s in ca.symvar(residuals)}
        undetermined = [v.name for v in layout.states if v.name not in in_equations]
        if undetermined:
            raise InputError(
                f"No equation of {self.name!r} contains the state {listing(undetermined)}. Add one."
            )
        for column, v in enumerate(layout.inputs):
            if v.name in layout.outputs and layout.outputs[v.name].column != column:
                raise InputError(
                    f"The output {v.name!r} of {self.name!r} differs from the input of that name, "
                    "which is predicted too. Rename the output."
                )


def _stack(parts: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)
