"""Rigorous models, surrogates and algebraic units, connected by name into one Pyomo model."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Self

import pyomo.environ as pyo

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
from surrogate.optimization.building.rounds import build_flowsheet
from surrogate.optimization.checks.sampled_ranges import require_sampled
from surrogate.optimization.pyomo_import.loading import load_optimum
from surrogate.optimization.pyomo_import.plant import (
    ImportedPlant,
    install,
    require_unchanged,
    take_apart,
)
from surrogate.optimization.results.decisions import finalize_result
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.structure.choices import add_choice, settled_choices
from surrogate.optimization.structure.declarations import (
    add_model,
    add_surrogate,
    add_variables,
    note_states,
    require_complete,
)
from surrogate.optimization.structure.equation_units import equation_unit, is_vector
from surrogate.optimization.structure.unconnected import near_misses
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.sweeps.sweep import sweep
from surrogate.sampling.runner import Runner

_CHECKED_ROWS = 5


class Flowsheet:
    """`model` is an ordinary Pyomo model, and ``flowsheet["unit.port"]`` one of its variables::

        sheet = Flowsheet()
        sheet.add("reactor", reactor)
        sheet.add("column", column)
        sheet.connect("reactor", "column")
        sheet.connect("column", "reactor")
        sheet.connect(sheet.disturbance("feed", 460, bounds=(368, 552)), "reactor.F0")
        sheet.minimize(sheet["column.V"])
        result = sheet.solve()          # on the rigorous models
        built = sheet.build(tolerance=1e-3)
        result = sheet.solve()          # on the surrogates, and checked

    An inlet that is not connected stays at its nominal value, unless it is a setpoint or has been
    unfixed: those the optimizer chooses.
    """

    def __init__(self, name: str = "flowsheet") -> None:
        self.name = check_name(name, "a flowsheet")
        model = self.model = pyo.ConcreteModel(name)
        model.parts = pyo.Block(pyo.Any)
        model.variables = pyo.Var(pyo.Any, dense=False)
        model.connections = pyo.Constraint(pyo.Any)
        model.constraints = pyo.Constraint(pyo.Any)
        self._wiring = Wiring(name, model)
        self._frames = GlassBoxCache(self._wiring)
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
    ) -> Self:
        """A copy of a Pyomo or IDAES flowsheet, whose blocks `units` are solved each on its own.

        Its other equations, its Arcs, its objective and its constraints stay. It need not have
        converged, but its units should be initialized. The `disturbances` are the envelope, as
        {name: (Var or mutable Param, (lower, upper))}. The degrees of freedom are found, and
        `decisions` may give them names. `load_into` puts the optimum back.
        """
        plant = take_apart(model, units, disturbances, decisions)
        sheet = cls(plant.name)
        for unit in plant.units:
            sheet.add(unit.name, unit.imported.model)
            note_states(sheet._wiring, unit.name, unit.imported.components)
        install(plant, sheet._wiring)
        sheet._plant = plant
        return sheet

    def load_into(self, model: Any) -> None:
        """Give the Pyomo `model` that this was made from the values of the latest `solve`.

        They solve that model's own equations, inside the replaced units too.
        """
        if self._plant is None:
            raise InputError(f"{self.name!r} was not made by Flowsheet.from_pyomo.")
        if self._latest is None:
            raise InputError(f"{self.name!r} has no optimum to load. Call solve() first.")
        load_optimum(self._plant, self._wiring, self._latest, model)

    def __repr__(self) -> str:
        return f"Flowsheet({self.name!r}, units: {listing(self._wiring.parts)})"

    def __getitem__(self, name: str) -> Pyomo:
        """A variable, or "unit.port". Where an input and an output share a name, the output.

        A vector's name gives an array of its elements.
        """
        return self._wiring.find(name)

    def __setitem__(self, name: str, value: object) -> None:
        raise InputError(f"A variable cannot be assigned to. Write flowsheet[{name!r}].fix(value).")

    def add(
        self, name: str, surrogate: Surrogate | Model, *, model: Model | None = None, **options: Any
    ) -> None:
        """Add a Submodel or a BlackBox, or a Surrogate.

        A model needs no cost and no ranges: `solve` uses it as it is, and `build` derives its
        surrogate, with any `options` of `controlled_variables`. A Surrogate may come with its
        rigorous `model`, on which `solve` then checks the answer.
        """
        if not isinstance(surrogate, Surrogate | Model):
            raise InputError(
                f"The unit {name!r} needs a Submodel, a BlackBox or a Surrogate, not "
                f"{type(surrogate).__name__}. Add a function with unit()."
            )
        self._wiring.claim(name)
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
        """Add an algebraic unit: a function of named inputs that returns {output: expression}.

        A parameter's default is its value while it is not connected, and its guess in a recycle.
        One whose default is a vector gets an array, and an output may be a vector too.
        """
        self._wiring.claim(name)
        part = equation_unit(name, function)
        self._wiring.register(name, part.block, {})
        self.model.parts[name].equations = part.block
        self._wiring.equation_units[name] = part

    def variable(
        self,
        name: str,
        *,
        guess: Numbers,
        bounds: Bounds = None,
        unit: str = "",
        integer: bool = False,
    ) -> Pyomo:
        """A scalar or a vector for the optimizer to choose, which any number of units may share.

        An `integer` with the bounds (0, 1) is a binary.
        """
        variables = make_variables(name, guess, bounds, unit, None, "guess")
        add_variables(self._wiring, name, variables)
        for v in variables if integer else ():
            self._wiring.ports[v.name].domain = pyo.Integers
        return self[name]

    def choice(self, name: str, *options: str) -> None:
        """Let the optimizer choose one of the units `options`.

        The choice is then connected like a unit: it has the outputs and the open inlets that all
        options share. ``flowsheet["name.option"]`` is 1 if that option is taken, and else 0.
        """
        add_choice(self._wiring, name, options)

    def disturbance(
        self, name: str, value: Numbers, *, bounds: Bounds = None, unit: str = ""
    ) -> Pyomo:
        """A given value that any number of units may share. Change it with ``.fix(value)``.

        With `bounds` it is part of the envelope that `build` covers: a feed, a price, the weather.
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
        """Feed the inputs `targets` from a port, a variable or any Pyomo expression.

        Vectors connect whole. Between the names of two units, every output feeds the input of the
        same name.
        """
        if not targets:
            raise InputError("connect needs a source and at least one target.")
        for target in targets:
            if isinstance(source, str) and source in self._wiring.parts:
                self._wiring.connect_units(source, target)
            else:
                self._wiring.connect_stream(source, target)

    def constraint(self, name: str, relation: Pyomo) -> None:
        """Require a Pyomo relation such as ``a <= b``; a bare expression means expression <= 0.

        A vector of either gives one constraint an element.
        """
        if is_vector(relation):
            for k, element in enumerate(relation):
                self.constraint(f"{name}[{k}]", element)
            return
        check_name(name, "a constraint", self.model.constraints)
        if not hasattr(relation, "is_potentially_variable"):
            raise InputError(f"The constraint {name!r} holds no variable of the flowsheet.")
        relational = relation.is_expression_type() and relation.is_logical_type()
        self.model.constraints[name] = relation if relational else relation <= 0

    def minimize(self, expression: Pyomo, *, unit: str = "") -> None:
        """Set the objective, replacing an earlier one. A report shows its `unit`, such as "$/h"."""
        if is_vector(expression):
            raise InputError(f"The objective has {len(expression)} elements. Sum them.")
        self.model.del_component("objective")
        self.model.objective = pyo.Objective(expr=expression)
        port = self._wiring.names.get(expression) if is_variable(expression) else None
        self._wiring.objective_unit = str(unit) or self._wiring.units.get(port or "", "")

    def maximize(self, expression: Pyomo, *, unit: str = "") -> None:
        """Like `minimize`."""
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
        """Optimize, and leave the optimum in the Pyomo variables.

        Units without a surrogate are solved rigorously, each on its own, by a trust-region search.
        If all have one, any Pyomo `solver` with its `options` will do. The surrogates' optimum is
        then put to a `check` on the rigorous models, or with `refine` is where that search starts.
        With several `starts`, the best optimum is taken, and the result lists the distinct ones.
        """
        _require_count("starts", starts, least=1)
        slips = self._check_wiring()
        require_sampled(self._wiring)
        request = Request(
            solver=solver,
            options=options or {},
            check=check,
            refine=refine,
            runner=runner or self._frames.runner,
            tolerance=self._tolerance,
            starts=starts,
        )
        self._latest = None  # if this solve fails, an earlier optimum must not pass for its own
        result = self._latest = dispatch.solve(self._frames, request)
        return finalize_result(self._wiring, result, self._tolerance, slips)

    @explained_algebra()
    def sweep(
        self, scenarios: Any, *, check: int = _CHECKED_ROWS, runner: Runner | None = None
    ) -> Any:
        """The optimum for each row of a table, whose columns are disturbances or fixed inlets.

        The result is a table of the same kind, with the "status", the "objective", the decisions,
        the limits that are "binding" and their prices. A row without an optimum has NaN and a
        "message". `check` random rows are solved on the rigorous models too. `write_report` takes
        the table, and plots it.
        """
        _require_count("check", check, least=0)
        self._check_wiring()
        request = Request(runner or self._frames.runner, self._tolerance, check=False)
        return sweep(self._frames, scenarios, request, _CHECKED_ROWS if check is True else check)

    @explained_algebra()
    def build(
        self,
        tolerance: float = 1e-3,
        *,
        max_solves: int = 20_000,
        validation: int = 32,
        seed: int = 0,
        runner: Runner | None = None,
    ) -> FlowsheetBuild:
        """Derive a surrogate for each unit that was added as a model, and use those from now on.

        Over the envelope, the optimum on the surrogates is to be within the share `tolerance` of
        the rigorous one, and to break no constraint by more than that share of its size. This is
        confirmed on `validation` fresh scenarios. `max_solves` limits the units' other solves.

        A unit with equations whose surrogate misses the tolerance stays rigorous, and so does a
        simulator whose surrogate gives no optimum. The result lists them in `rigorous`.
        """
        given = {"tolerance": tolerance, "max_solves": max_solves, "validation": validation}
        options = parse(BuildOptions, given | {"seed": seed})
        if not self._models:
            raise InputError(f"{self.name!r} has nothing to build. Add a Submodel or a BlackBox.")
        self._check_wiring()
        self._tolerance = 0.0  # the earlier surrogates are gone, even if this build fails
        with settled_choices(self._wiring):
            if (frame := self._frames.current()).integers.size:
                names = listing(map(frame.name_of, frame.integers), 6)
                raise InputError(
                    f"build() needs the integers {names} fixed. To choose among units on "
                    "surrogates, generate those first and add them."
                )
            built = build_flowsheet(self._wiring, options, runner or Runner())
        self._tolerance = options.tolerance if len(built.rigorous) < len(built.builds) else 0.0
        for note in built.warnings:
            warn(note)
        return built

    def _check_wiring(self) -> list[str]:
        """Refuse what is missing, and warn of slips now, since they may well make a solve fail."""
        require_complete(self._wiring, self._models)
        if self._plant:
            require_unchanged(self._plant)
        slips = near_misses(self._wiring)
        for note in slips:
            warn(note)
        return slips


def _require_count(name: str, value: object, *, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r:.40}.")


def wiring_of(sheet: Flowsheet) -> Wiring:
    """For the library's other folders, without making it public."""
    return sheet._wiring
