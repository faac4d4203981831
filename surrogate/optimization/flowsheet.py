"""The flowsheet: rigorous models, surrogates and algebraic units in one Pyomo model."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import pyomo.environ as pyo

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate._settings import parse
from surrogate.algebraic.components.ports import is_variable
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, explained_algebra, listing, warn
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.options import ControlOptions
from surrogate.model.declarations import (
    Bounds,
    Model,
    Numbers,
    check_name,
    make_variables,
)
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.record import FlowsheetBuild
from surrogate.optimization.building.routes import build_flowsheet
from surrogate.optimization.checks.sampled_ranges import require_sampled
from surrogate.optimization.pyomo_import.flowsheet_import import (
    ImportedPlant,
    install,
    partition_plant,
    require_unchanged,
)
from surrogate.optimization.pyomo_import.loading import load_optimum
from surrogate.optimization.results.postprocessing import finalize_result
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.structure.choices import add_choice, fixing_implied_binaries
from surrogate.optimization.structure.declarations import (
    add_model,
    add_surrogate,
    add_variables,
    register_states,
    require_complete,
    require_objective,
)
from surrogate.optimization.structure.equation_units import equation_unit, is_vector
from surrogate.optimization.structure.unconnected import describe_likely_connections
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.sweeps.designs import draw_scenarios
from surrogate.optimization.sweeps.outputs import read_outputs
from surrogate.optimization.sweeps.sweep import sweep
from surrogate.sampling.runner import Runner

_CHECKED_ROWS = 5


@renamed_attributes(_frames="_cache")
class Flowsheet:
    """A process flowsheet whose units are connected by name and optimized together.

    ``flowsheet["unit.port"]`` is a variable of its Pyomo model. An unconnected inlet stays at its
    nominal value. The optimizer chooses it only if it is a setpoint or has been unfixed.

    Parameters
    ----------
    name
        The name in messages and reports.

    Attributes
    ----------
    name
        The name that was given.
    model
        An ordinary Pyomo model, to which you may add components of your own.

    Raises
    ------
    InputError
        If the name is not one line of text.

    Examples
    --------
    >>> from surrogate import Flowsheet, Submodel
    >>> heater = Submodel("heater")
    >>> duty, flow = heater.input("duty", guess=1), heater.inlet("flow", guess=1)
    >>> heater.output("cost", duty + (duty - 2 * flow) ** 2)
    >>> sheet = Flowsheet("plant")
    >>> sheet.add("heater", heater)
    >>> sheet.connect(sheet.disturbance("feed", 3, bounds=(2, 4)), "heater.flow")
    >>> sheet.minimize(sheet["heater.cost"])
    >>> round(sheet.solve().inputs["heater.duty"], 3)
    5.5
    """

    def __init__(self, name: str = "flowsheet") -> None:
        self.name = check_name(name, "a flowsheet")
        model = self.model = pyo.ConcreteModel(name)
        model.parts = pyo.Block(pyo.Any)
        model.variables = pyo.Var(pyo.Any, dense=False)
        model.connections = pyo.Constraint(pyo.Any)
        model.constraints = pyo.Constraint(pyo.Any)
        self._wiring = Wiring(name, model)
        self._cache = GlassBoxCache(self._wiring)
        self._models: dict[Unit, Model] = {}  # of the units that were added without a surrogate
        self._tolerance = 0.0
        self._plant: ImportedPlant | None = None
        self._latest: FlowsheetResult | None = None

    @classmethod
    def from_pyomo(
        cls,
        model: Any,
        units: Any = (),
        *,
        disturbances: Mapping[str, Any] | None = None,
        decisions: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
    ) -> Self:
        """Copy a Pyomo or IDAES flowsheet, and turn some of its blocks into separate units.

        The other equations, the Arcs, the objective and the constraints are kept. The degrees of
        freedom are found automatically. `load_into` writes the optimum back.

        Parameters
        ----------
        model
            The Pyomo model. It need not have converged, but its units should be initialized.
        units
            The blocks to solve separately: one block, a list, or a dict by name.
        disturbances
            The envelope, as {name: (Var or mutable Param, (lower, upper))}.
        decisions
            Names for some of the degrees of freedom, as {name: Var}.
        outputs
            The columns that every `sweep` adds, as {name: Var or expression}.

        Returns
        -------
        Flowsheet
            A flowsheet on a copy of the model. The original is not changed.

        Raises
        ------
        InputError
            If the model has components that cannot be translated, or too many equations. Also if a
            unit, a disturbance, a decision or an output does not fit the model.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from surrogate import Flowsheet
        >>> m = pyo.ConcreteModel()
        >>> m.feed = pyo.Param(initialize=3, mutable=True)
        >>> m.duty = pyo.Var(initialize=1)
        >>> m.cost = pyo.Objective(expr=m.duty + (m.duty - 2 * m.feed) ** 2)
        >>> sheet = Flowsheet.from_pyomo(m, disturbances={"feed": (m.feed, (2, 4))})
        >>> result = sheet.solve()
        >>> sheet.load_into(m)
        >>> round(m.duty.value, 3)
        5.5
        """
        plant = partition_plant(model, units, disturbances, decisions, outputs)
        sheet = cls(plant.name)
        for unit in plant.units:
            sheet.add(unit.name, unit.imported.model)
            register_states(sheet._wiring, unit.name, unit.imported.components)
        install(plant, sheet._wiring)
        sheet._plant = plant
        return sheet

    def load_into(self, model: Any) -> None:
        """Load the optimum of the latest `solve` into the original Pyomo model.

        The values solve that model's own equations, including those inside the replaced units.

        Parameters
        ----------
        model
            The model that was given to `from_pyomo`.

        Raises
        ------
        InputError
            If the flowsheet was not made from this model, or has not been solved.
        SolveError
            If the model's equations have no solution at this optimum.
        """
        if self._plant is None:
            raise InputError(f"{self.name!r} was not made by Flowsheet.from_pyomo.")
        if self._latest is None:
            raise InputError(f"{self.name!r} has no optimum to load. Call solve() first.")
        load_optimum(self._plant, self._wiring, self._latest, model)

    def __repr__(self) -> str:
        return f"Flowsheet({self.name!r}, units: {listing(self._wiring.blocks)})"

    def __getitem__(self, name: str) -> Pyomo:
        """Return a Pyomo variable by name.

        Parameters
        ----------
        name
            A variable of the flowsheet, or "unit.port". If an input and an output share a name, it
            means the output.

        Returns
        -------
        variable
            The Pyomo variable, or an array of them for a vector.

        Raises
        ------
        InputError
            If there is no such variable or port.
        """
        return self._wiring.find(name)

    def __setitem__(self, name: str, value: object) -> None:
        raise InputError(f"A variable cannot be assigned to. Write flowsheet[{name!r}].fix(value).")

    def add(
        self, name: str, surrogate: Surrogate | Model, *, model: Model | None = None, **options: Any
    ) -> None:
        """Add a unit that is a Submodel, a BlackBox or a Surrogate.

        Parameters
        ----------
        name
            The unit's name, with which the names of its ports begin.
        surrogate
            The model or the surrogate. A model needs no cost and no ranges: `solve` uses it as it
            is, and `build` derives its surrogate.
        model
            The rigorous model of a Surrogate, on which `solve` then checks the optimum.
        **options
            For a model, options of `controlled_variables` that `build` is to use.

        Raises
        ------
        InputError
            If the name is taken, the unit is of another type or has no ports, or `model` or an
            option does not apply to it.
        """
        if not isinstance(surrogate, Surrogate | Model):
            raise InputError(
                f"The unit {name!r} needs a Submodel, a BlackBox or a Surrogate, not "
                f"{type(surrogate).__name__}. Add a function with unit()."
            )
        self._wiring.check_new_name(name)
        if isinstance(surrogate, Model):
            if model is not None:
                raise InputError(f"The unit {name!r} is a model already. Leave out model=.")
            parsed = parse(ControlOptions, options, f"The unit {name!r}")
            self._models[add_model(self._wiring, name, surrogate, parsed)] = surrogate
        elif options:
            raise InputError(
                f"The unit {name!r} has its surrogate, so {listing(options)} would have no effect."
            )
        else:
            add_surrogate(self._wiring, name, surrogate, model)

    def unit(self, name: str, function: Callable[..., Mapping[str, Pyomo]]) -> None:
        """Add an algebraic unit, given as a Python function.

        Parameters
        ----------
        name
            The unit's name.
        function
            A function of named inputs that returns {output: expression}. A parameter's default is
            its value while it is unconnected, and its guess in a recycle. A parameter whose default
            is a vector gets an array. An output may be a vector too.

        Raises
        ------
        InputError
            If the name is taken, or the function cannot be written as Pyomo expressions.
        """
        self._wiring.check_new_name(name)
        equations = equation_unit(name, function)
        self._wiring.register(name, equations.block, {})
        self.model.parts[name].equations = equations.block
        self._wiring.equation_units[name] = equations

    def variable(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        integer: bool = False,
    ) -> Pyomo:
        """Add a decision variable, which any number of units may share.

        Parameters
        ----------
        name
            The variable's name.
        guess
            The starting value: a number, or a vector.
        bounds
            The pair (lower, upper). None means no bound.
        unit
            The unit of measure.
        integer
            True for an integer variable. With the bounds (0, 1), it is a binary.

        Returns
        -------
        variable
            The Pyomo variable, or an array of them for a vector.

        Raises
        ------
        InputError
            If the name is taken, or the guess or the bounds are invalid.
        """
        variables = make_variables(name, guess, bounds, unit, None, "guess")
        add_variables(self._wiring, name, variables)
        for v in variables if integer else ():
            self._wiring.ports[v.name].domain = pyo.Integers
        return self[name]

    def choice(self, name: str, *options: str) -> None:
        """Let the optimizer choose one of several units.

        The choice is then connected like a unit. It has the outputs and the unconnected inlets that
        all options share. ``flowsheet["name.option"]`` is 1 if that option is chosen, and otherwise
        0.

        Parameters
        ----------
        name
            The name of the choice.
        *options
            The names of two or more units that have been added.

        Raises
        ------
        InputError
            If the name is taken, or an option is unknown or belongs to another choice. Also if the
            options share no output, or have a port in different units of measure.
        """
        add_choice(self._wiring, name, options)

    def disturbance(
        self, name: str, value: Numbers, *, bounds: Bounds = None, unit: str = ""
    ) -> Pyomo:
        """Add a given value, such as a feed or a price, which any number of units may share.

        Parameters
        ----------
        name
            The disturbance's name.
        value
            The nominal value: a number, or a vector. Change it later with ``.fix(value)``.
        bounds
            The pair (lower, upper). It makes the disturbance part of the envelope, which is the
            range of conditions that `build` covers.
        unit
            The unit of measure.

        Returns
        -------
        variable
            The fixed Pyomo variable, or an array of them for a vector.

        Raises
        ------
        InputError
            If the name is taken, the value is invalid, or a bound is missing or infinite.
        """
        variables = make_variables(name, value, bounds, unit, None, "value")
        if bounds is not None and not all(v.upper - v.lower < float("inf") for v in variables):
            raise InputError(f"The bounds of {name!r} are the range to build for. Give both.")
        unbounded = [Variable(v.name, v.value, unit=v.unit) for v in variables]
        add_variables(self._wiring, name, unbounded)
        for v in variables:
            self._wiring.ports[v.name].fix()
            if bounds is not None:
                self._wiring.envelope[v.name] = v
        return self[name]

    def connect(self, source: str | Pyomo, *targets: str) -> None:
        """Feed inputs of units from a port, a variable or any Pyomo expression.

        Parameters
        ----------
        source
            A name or an expression. A vector is connected element by element. If it names a unit,
            each of its outputs feeds the target unit's input of the same name.
        *targets
            The names of inputs, or of units if the source is a unit.

        Raises
        ------
        InputError
            If a name is unknown, a target is no input or has another source, or the lengths or the
            units of measure differ.
        """
        if not targets:
            raise InputError("connect needs a source and at least one target.")
        for target in targets:
            if isinstance(source, str) and source in self._wiring.blocks:
                self._wiring.connect_units(source, target)
            else:
                self._wiring.connect_stream(source, target)

    def constraint(self, name: str, relation: Pyomo) -> None:
        """Add a constraint.

        Parameters
        ----------
        name
            The label of the constraint in results and reports.
        relation
            A Pyomo relation such as ``a <= b``. A bare expression means expression <= 0. A vector
            gives one constraint for each element.

        Raises
        ------
        InputError
            If the name is taken, or the relation is no Pyomo expression.
        """
        if is_vector(relation):
            for k, element in enumerate(relation):
                self.constraint(f"{name}[{k}]", element)
            return
        check_name(name, "a constraint", self.model.constraints)
        if not hasattr(relation, "is_potentially_variable"):
            raise InputError(f"The constraint {name!r} contains no variable of the flowsheet.")
        relational = relation.is_expression_type() and relation.is_logical_type()
        self.model.constraints[name] = relation if relational else relation <= 0

    def minimize(self, expression: Pyomo, *, unit: str = "") -> None:
        """Set an objective to minimize, in place of any earlier one.

        Parameters
        ----------
        expression
            A scalar Pyomo expression.
        unit
            The unit of measure that reports show, such as "$/h".

        Raises
        ------
        InputError
            If the expression is a vector.
        """
        if is_vector(expression):
            raise InputError(f"The objective has {len(expression)} elements. Sum them.")
        self.model.del_component("objective")
        self.model.objective = pyo.Objective(expr=expression)
        port = self._wiring.names.get(expression) if is_variable(expression) else None
        self._wiring.objective_unit = str(unit) or self._wiring.units_of_measure.get(port or "", "")

    def maximize(self, expression: Pyomo, *, unit: str = "") -> None:
        """Set an objective to maximize, in place of any earlier one.

        Parameters
        ----------
        expression
            A scalar Pyomo expression.
        unit
            The unit of measure that reports show, such as "$/h".

        Raises
        ------
        InputError
            If the expression is a vector.
        """
        self.minimize(expression, unit=unit)
        self.model.objective.sense = pyo.maximize

    @explained_algebra()
    def solve(
        self,
        solver: str = "casadi_ipopt",
        *,
        options: Mapping[str, Any] | None = None,
        check: bool = True,
        refine: bool = False,
        starts: int = 1,
        runner: Runner | None = None,
    ) -> FlowsheetResult:
        """Optimize the flowsheet, and leave the optimum in the Pyomo variables.

        Units without a surrogate are solved rigorously, each on its own, by a trust-region method.

        Parameters
        ----------
        solver
            The name of a Pyomo solver. Any but the bundled ones needs a surrogate for each unit.
        options
            The solver's options.
        check
            True to evaluate the surrogates' optimum on the rigorous models.
        refine
            True to continue from the surrogates' optimum to the rigorous one.
        starts
            The number of starting points. The best optimum is returned, and the result lists the
            distinct ones.
        runner
            The Runner for the rigorous solves.

        Returns
        -------
        FlowsheetResult
            The optimum, with its shadow prices and derivatives.

        Raises
        ------
        InputError
            If the objective or a required connection is missing, or a fixed input is outside its
            sampled range. Also if the solver or `refine` cannot be used on these units.
        SolveError
            If no optimum is found. The message names any constraints that conflict.

        Examples
        --------
        >>> from surrogate import Flowsheet
        >>> sheet = Flowsheet()
        >>> flow = sheet.variable("flow", guess=1)
        >>> sheet.constraint("pump", flow <= 2)
        >>> sheet.maximize(6 * flow - flow**2)
        >>> result = sheet.solve()
        >>> round(result.objective, 3), round(result.prices["pump"], 3)
        (8.0, 2.0)
        """
        _require_count("starts", starts, least=1)
        wiring_notes = self._check_wiring()
        require_objective(self._wiring)
        require_sampled(self._wiring)
        request = Request(
            solver=solver,
            options=options or {},
            check=check,
            refine=refine,
            runner=runner or self._cache.runner,
            tolerance=self._tolerance,
            starts=starts,
        )
        self._latest = None  # if this solve fails, an earlier optimum must not pass for its own
        result = self._latest = dispatch.solve(self._cache, request)
        return finalize_result(self._wiring, result, self._tolerance, wiring_notes)

    def scenarios(self, count: int, *, design: str = "sobol", seed: int = 0) -> dict[str, Array]:
        """Return scenarios that cover the envelope uniformly, for `sweep`.

        Parameters
        ----------
        count
            The number of rows. A grid has as many levels on each axis as fit into that number.
        design
            "sobol", "latin-hypercube", "random" or "grid".
        seed
            The seed of the random numbers.

        Returns
        -------
        table
            A column for each disturbance that has bounds, by its name.

        Raises
        ------
        InputError
            If no disturbance has bounds, the design is unknown, or the count does not suit it.

        Examples
        --------
        >>> from surrogate import Flowsheet
        >>> sheet = Flowsheet()
        >>> price = sheet.disturbance("price", 3, bounds=(2, 6))
        >>> sheet.scenarios(3, design="grid")["price"].tolist()
        [2.0, 4.0, 6.0]
        """
        return draw_scenarios(self._wiring, count, design, seed)

    @explained_algebra()
    def sweep(
        self,
        scenarios: Any,
        *,
        outputs: Sequence[str] | Mapping[str, Any] | None = None,
        refine: bool = False,
        check: int = _CHECKED_ROWS,
        runner: Runner | None = None,
    ) -> Any:
        """Optimize the flowsheet for each row of a table of scenarios.

        If all units have equations and none has a surrogate, the rows are exact optima. A flowsheet
        with no objective and nothing to choose is simulated.

        Parameters
        ----------
        scenarios
            A mapping or a DataFrame whose columns are disturbances or fixed inlets.
        outputs
            Further columns: a list of ports by name, or {name: expression}.
        refine
            True for optima of the rigorous models, although there are surrogates.
        check
            The number of random rows to solve on the rigorous models too.
        runner
            The Runner for the rigorous solves, and for the rows of an exact sweep.

        Returns
        -------
        table
            A table of the same kind, which `write_report` can plot. It has the "status", the
            "objective", the decisions, the active constraints (as "binding") and their shadow
            prices. A row without an optimum has NaN and a "message".

        Raises
        ------
        InputError
            If a column is no given value or is not numeric, or the lengths differ. Also if the
            flowsheet is incomplete, as for `solve`.

        Examples
        --------
        >>> from surrogate import Flowsheet
        >>> sheet = Flowsheet()
        >>> flow, price = sheet.variable("flow", guess=1), sheet.disturbance("price", 3)
        >>> sheet.constraint("pump", flow <= 2)
        >>> sheet.maximize(price * flow - flow**2)
        >>> table = sheet.sweep({"price": [2, 6]})
        >>> table["flow"].round(3).tolist(), table["binding"].tolist()
        ([1.0, 2.0], ['', 'pump'])
        """
        _require_count("check", check, least=0)
        self._check_wiring()
        columns = read_outputs(self._wiring, outputs, self._plant.copy if self._plant else None)
        request = Request(runner or self._cache.runner, self._tolerance, check=False, refine=refine)
        checks = _CHECKED_ROWS if check is True else check
        return sweep(self._cache, scenarios, columns, request, checks)

    @explained_algebra()
    def build(
        self,
        tolerance: float = 1e-3,
        *,
        max_solves: int = 20_000,
        validation: int | None = None,
        seed: int = 0,
        runner: Runner | None = None,
    ) -> FlowsheetBuild:
        """Derive a surrogate for each unit that was added as a model, for all later solves.

        A unit with equations stays rigorous if its surrogate does not meet the tolerance. So does a
        simulator whose surrogate gives no optimum. The result lists them in `rigorous`.

        Parameters
        ----------
        tolerance
            The relative error allowed in the optimal objective, anywhere in the envelope. It is
            also the violation allowed in each constraint, relative to its scale.
        max_solves
            The budget of rigorous solves, not counting those for validation.
        validation
            The number of fresh random scenarios on which the tolerance is confirmed, beside the
            corners. At least 8. By default 1000, or 32 unless all units are given as equations.
        seed
            The seed of the random sampling.
        runner
            The Runner for the rigorous solves.

        Returns
        -------
        FlowsheetBuild
            The surrogates and their errors. A tolerance that is not met gives a warning.

        Raises
        ------
        InputError
            If an option is invalid, no unit was added as a model, an integer is free, or the
            flowsheet is incomplete.
        SolveError
            If there is no nominal optimum, or a simulator's `max_calls` runs out before each unit
            has a surrogate.

        Examples
        --------
        >>> from surrogate import Flowsheet, Submodel
        >>> heater = Submodel("heater")
        >>> duty, flow = heater.input("duty", guess=1), heater.inlet("flow", guess=1)
        >>> heater.output("cost", duty + (duty - 2 * flow) ** 2)
        >>> sheet = Flowsheet()
        >>> sheet.add("heater", heater)
        >>> sheet.connect(sheet.disturbance("feed", 3, bounds=(2, 4)), "heater.flow")
        >>> sheet.minimize(sheet["heater.cost"])
        >>> sheet.build(tolerance=1e-3, validation=8).tolerance_met
        True
        >>> round(sheet.solve().objective, 2)
        5.75
        """
        given = {"tolerance": tolerance, "max_solves": max_solves, "validation": validation}
        options = parse(BuildOptions, given | {"seed": seed})
        if not self._models:
            raise InputError(f"{self.name!r} has nothing to build. Add a Submodel or a BlackBox.")
        self._check_wiring()
        require_objective(self._wiring)
        self._tolerance = 0.0  # the earlier surrogates are gone, even if this build fails
        with fixing_implied_binaries(self._wiring):
            if (glass_box := self._cache.current()).integers.size:
                names = listing(map(glass_box.name_of, glass_box.integers), 6)
                raise InputError(
                    f"build() needs the integers {names} fixed. To choose among units on "
                    "surrogates, generate those first and add them."
                )
            built = build_flowsheet(self._cache, options, runner or Runner())
        self._tolerance = (
            options.tolerance if any(u.surrogate and u.options for u in self._wiring.units) else 0.0
        )
        for note in built.warnings:
            warn(note)
        return built

    def _check_wiring(self) -> list[str]:
        """Raise if the flowsheet is incomplete, and warn of connections that seem forgotten.

        The warnings are issued before the solve, since their cause may well make it fail.
        """
        require_complete(self._wiring, self._models)
        if self._plant:
            require_unchanged(self._plant)
        wiring_notes = describe_likely_connections(self._wiring)
        for note in wiring_notes:
            warn(note)
        return wiring_notes


def _require_count(name: str, value: object, *, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r:.40}.")


def wiring_of(sheet: Flowsheet) -> Wiring:
    """Return a flowsheet's wiring, for use by the library's other folders."""
    return sheet._wiring
