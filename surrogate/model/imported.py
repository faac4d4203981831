"""A Submodel from a Pyomo block, once it is known what role each of its components has."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from surrogate.algebraic.expressions import Pyomo, stack
from surrogate.algebraic.footing import Footing, find_footing
from surrogate.algebraic.freedom import require_determined
from surrogate.algebraic.names import local_name
from surrogate.algebraic.ports import unit_of
from surrogate.algebraic.subsystem import Subsystem
from surrogate.algebraic.translation import ranges_of
from surrogate.engines.equations.engine import EquationEngine
from surrogate.model.roles import Given, Roles
from surrogate.model.submodel import Submodel

_MOST_CANDIDATES = 40  # in a model with more states, most of them are copies and traces


@dataclass(frozen=True)
class Imported:
    """`components` has the Pyomo Var or Param behind each of the model's variables, by name.

    The model itself holds nothing of Pyomo's.
    """

    model: Submodel
    components: dict[str, Pyomo]
    unused: list[str]


class ImportedModel(Submodel):
    """It knows its variables' sizes and perhaps a steady state, until more are declared."""

    def __init__(self, name: str, names: list[str], footing: Footing) -> None:
        super().__init__(name)
        self._places, self._footing = {key: k for k, key in enumerate(names)}, footing

    def _compile(self) -> EquationEngine:
        equations, footing = super()._compile().equations, self._footing
        if equations.layout.variables.keys() != self._places.keys():
            return EquationEngine(equations)
        order = [self._places[name] for name in equations.layout.variables]
        layout = replace(
            equations.layout,
            known_sizes=tuple(footing.sizes[order].tolist()),
            origin=tuple(footing.values[order].tolist()) if footing.is_solved else None,
        )
        return EquationEngine(equations.with_layout(layout))


def import_block(block: Pyomo, name: str, roles: Roles) -> Imported:
    given = roles.given
    extra = [*roles.outputs.values(), *roles.measurements.values()]
    if roles.cost is not None:
        extra.append(roles.cost)
    bounded = [role.component for role in given if role.keeps_its_bounds]
    system = Subsystem(block, [role.component for role in given], extra, bounded=bounded)
    given = [
        replace(role, lower=lower, upper=upper) if role.keeps_its_bounds else role
        for role, lower, upper in zip(given, *system.bounds)
    ]
    unknown = system.incidence[:, len(given) :]
    require_determined(name, unknown, system.equations, system.unknowns)
    bounds = ranges_of([(role.lower, role.upper) for role in given])
    footing = find_footing(system, bounds, np.array([role.is_steady for role in given], dtype=bool))

    names = _variable_names(block, system, roles)
    model = ImportedModel(name, names, footing)
    symbols = stack(list(_declare(model, names, given, system, footing)))
    parts = [system.residual, stack([m.value for m in system.margins]), stack(system.results)]
    residual, margins, results = ca.substitute(parts, [system.symbols], [symbols])
    model.equation(residual)
    for margin, value in zip(system.margins, ca.densify(margins).nonzeros()):
        label = local_name(margin.owner, block)
        model.constraint(f"{label} ({margin.side})" if margin.side else label, value)
    _declare_results(model, roles, system, iter(ca.densify(results).nonzeros()))
    unused = [role.name for role, is_used in zip(given, system.is_used) if not is_used]
    return Imported(model, dict(zip(names, system.components)), unused)


def _variable_names(block: Pyomo, system: Subsystem, roles: Roles) -> list[str]:
    """Of the system's components, each with a name of its own."""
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
    model: Submodel, names: list[str], given: list[Given], system: Subsystem, footing: Footing
) -> Iterator[ca.SX]:
    """Declare each component, and yield its symbol."""
    for k, (name, component) in enumerate(zip(names, system.components)):
        kind = given[k].kind if k < len(given) else "state"
        value, unit = footing.values[k], unit_of(component)
        bounds = footing.bounds[0][k], footing.bounds[1][k]
        if kind in ("input", "disturbance"):  # whose bounds are the user's, and no guards
            bounds = given[k].lower, given[k].upper
        if kind == "disturbance":
            yield model.disturbance(name, nominal=value, bounds=bounds, unit=unit)
        else:
            declare = {"input": model.input, "inlet": model.inlet, "state": model.state}[kind]
            yield declare(name, guess=float(np.clip(value, *bounds)), bounds=bounds, unit=unit)


def _declare_results(
    model: Submodel, roles: Roles, system: Subsystem, results: Iterator[ca.SX]
) -> None:
    """The `results` are the outputs, the measurements and the cost, in that order."""
    has_units = any(map(unit_of, system.components))  # if not, Pint need not be loaded

    def unit(expression: Pyomo) -> str:
        return unit_of(expression) if has_units else ""

    outputs = dict(zip(roles.outputs, results))
    for key, expression in roles.outputs.items():
        model.output(key, outputs[key], unit=unit(expression))
    for key, expression in roles.measurements.items():
        model.measurement(key, next(results), unit=unit(expression))
    if not roles.measurements and len(system.unknowns) > _MOST_CANDIDATES:
        candidates = outputs | {role.name: model[role.name] for role in roles.given}
        for key, signal in candidates.items():
            model.measurement(key, signal)
    if roles.cost is not None:
        model.minimize(next(results))
