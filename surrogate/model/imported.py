"""Construction of a Submodel from a Pyomo block whose components have been given their roles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate.algebraic.components.names import local_name
from surrogate.algebraic.components.ports import unit_of
from surrogate.algebraic.subsystems.degrees_of_freedom import require_determined
from surrogate.algebraic.subsystems.initialization import Initialization, initialize
from surrogate.algebraic.subsystems.source import SourceModel
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo, stack
from surrogate.algebraic.translation.model import ranges_of
from surrogate.engines.equations.engine import EquationEngine
from surrogate.engines.equations.symbolic import Equations
from surrogate.model.roles import Given, Roles
from surrogate.model.submodel import Submodel

_MAX_CANDIDATES = 40  # in a model with more states, most of them are copies and traces


@dataclass(frozen=True)
class Imported:
    """A Submodel with its links to the Pyomo block from which it was imported.

    `components` has the Var or Param behind each of the model's variables, by name. `unused` names
    the given components on which nothing depends. `numbers` has each other fixed Var and mutable
    Param, with the value that the model took.
    """

    model: Submodel
    components: dict[str, Pyomo]
    unused: list[str]
    numbers: tuple[tuple[Pyomo, float], ...] = ()


@renamed_attributes(_places="_indices", _footing="_initialization")
class ImportedModel(Submodel):
    """A Submodel that has its variables' scales from the import, until more are declared."""

    _source: SourceModel | None = None

    def __init__(
        self, name: str, names: list[str], initialization: Initialization, source: SourceModel
    ) -> None:
        super().__init__(name)
        self._indices, self._initialization = (
            {key: k for k, key in enumerate(names)},
            initialization,
        )
        self._source = source

    def _compile(self) -> EquationEngine:
        equations, initialization = super()._compile().equations, self._initialization
        if equations.layout.variables.keys() == self._indices.keys():
            order = [self._indices[name] for name in equations.layout.variables]
            layout = replace(
                equations.layout, known_scales=tuple(initialization.scales[order].tolist())
            )
            equations = equations.with_layout(layout)
        if self._source is None:
            return EquationEngine(equations)
        return _VerifyingEngine(equations, self._source, list(self._indices), initialization.scales)


class _VerifyingEngine(EquationEngine):
    """An engine that verifies on the `source`, whose components have these `names` and `scales`."""

    def __init__(
        self, equations: Equations, source: SourceModel, names: list[str], scales: Array
    ) -> None:
        super().__init__(equations)
        self._source, self._scales = source, scales
        self._columns = [self.layout.variables[name].column for name in names]

    def verify(self, values: Array) -> None:
        scales = np.maximum(np.abs(values[self.layout.limit_columns]), 1.0)
        is_feasible = (self.layout.margins(values) <= self.accuracy * scales).all()
        self._source.verify(values[self._columns], self._scales, is_feasible=bool(is_feasible))


def import_block(block: Pyomo, name: str, roles: Roles) -> Imported:
    """Translate a block, check its degrees of freedom, initialize it, and declare a Submodel."""
    given = roles.given
    results = [(repr(key), x) for key, x in (*roles.outputs.items(), *roles.measurements.items())]
    if roles.cost is not None:
        results.append(("the cost", roles.cost))
    extra = [expression for _, expression in results]
    bounded = [role.component for role in given if role.has_own_bounds]
    system = Subsystem(block, [role.component for role in given], extra, bounded=bounded)
    given = [
        replace(role, lower=lower, upper=upper) if role.has_own_bounds else role
        for role, lower, upper in zip(given, *system.bounds)
    ]
    unknown = system.incidence[:, len(given) :]
    require_determined(name, unknown, system.equations, system.unknowns)
    bounds = ranges_of([(role.lower, role.upper) for role in given])
    initialization = initialize(
        system, bounds, np.array([role.is_constant for role in given], dtype=bool)
    )

    names = _variable_names(block, system, roles)
    model = ImportedModel(
        name, names, initialization, SourceModel(block, system, results, initialization.bounds)
    )
    symbols = stack(list(_declare(model, names, given, system, initialization)))
    parts = [system.residual, stack([m.value for m in system.inequalities]), stack(system.results)]
    residual, margins, values = ca.substitute(parts, [system.symbols], [symbols])
    model.equation(residual)
    for margin, value in zip(system.inequalities, ca.densify(margins).nonzeros()):
        label = local_name(margin.owner, block)
        model.constraint(f"{label} ({margin.side})" if margin.side else label, value)
    _declare_results(model, roles, system, iter(ca.densify(values).nonzeros()))
    unused = [role.name for role, is_used in zip(given, system.is_used) if not is_used]
    components = dict(zip(names, system.components))
    return Imported(model, components, unused, tuple(system.numbers.items()))


def _variable_names(block: Pyomo, system: Subsystem, roles: Roles) -> list[str]:
    """Return a distinct name for each of the system's components."""
    names = [role.name for role in roles.given]
    taken = set(names)
    for state in system.unknowns:
        name = roles.state_names.get(state) or local_name(state, block)
        while name in taken:
            name += "'"
        taken.add(name)
        names.append(name)
    return names


def _declare(
    model: Submodel,
    names: list[str],
    given: list[Given],
    system: Subsystem,
    initialization: Initialization,
) -> Iterator[ca.SX]:
    """Declare each component, and yield its symbol."""
    for k, (name, component) in enumerate(zip(names, system.components)):
        kind = given[k].kind if k < len(given) else "state"
        value, unit = initialization.values[k], unit_of(component)
        bounds = initialization.bounds[0][k], initialization.bounds[1][k]
        if kind in ("input", "disturbance"):  # whose bounds are the user's, and never guards
            bounds = given[k].lower, given[k].upper
        if kind == "disturbance":
            yield model.disturbance(name, nominal=value, bounds=bounds, unit=unit)
        else:
            declare = {"input": model.input, "inlet": model.inlet, "state": model.state}[kind]
            yield declare(name, guess=float(np.clip(value, *bounds)), bounds=bounds, unit=unit)


def _declare_results(
    model: Submodel, roles: Roles, system: Subsystem, results: Iterator[ca.SX]
) -> None:
    """Declare the outputs, the measurements and the cost, which `results` yields in that order."""
    has_units = any(map(unit_of, system.components))  # if not, Pint need not be loaded

    def unit(expression: Pyomo) -> str:
        return unit_of(expression) if has_units else ""

    outputs = dict(zip(roles.outputs, results))
    for key, expression in roles.outputs.items():
        model.output(key, outputs[key], unit=unit(expression))
    for key, expression in roles.measurements.items():
        model.measurement(key, next(results), unit=unit(expression))
    if not roles.measurements and len(system.unknowns) > _MAX_CANDIDATES:
        candidates = outputs | {role.name: model[role.name] for role in roles.given}
        for key, signal in candidates.items():
            model.measurement(key, signal)
    if roles.cost is not None:
        model.minimize(next(results))
