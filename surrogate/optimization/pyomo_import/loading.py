"""A flowsheet's optimum, put back into the Pyomo model that it was made from."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array
from surrogate.algebraic.subsystems.initialization import solution_near
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import UnitError
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.model.roles import require_block
from surrogate.optimization.pyomo_import.plant import ImportedPlant
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.structure.units import Unit, bounds_of
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner

# How far a unit's outputs may be from the result's, by size, if that is rigorous and if it is not
_SAME_POINT, _NEARLY = 1e-4, 0.05
_NEXT_TO_NOTHING = 1e-7  # of a variable's size: ten times what a guard gives
_MOST_NAMED = 3


def load_optimum(plant: ImportedPlant, wiring: Wiring, result: FlowsheetResult, model: Any) -> None:
    """Surrogates give no states, and meet the balances only nearly. So the model's own equations
    are solved for the decisions, from the result's point."""
    require_block(model, "load_into needs")
    targets = _counterparts(plant, plant.system.components, model.model())
    _warn_of_changes(plant, model.model())
    values = _solution(plant, wiring, result)
    for component, value, size in zip(plant.system.components, values.tolist(), plant.sizes):
        if component not in targets:
            continue
        target = targets[component]
        if target.is_variable_type():
            target.set_value(_on_its_guard(value, size, target), skip_validation=True)
        else:
            target.set_value(value)


def _counterparts(plant: ImportedPlant, components: Iterable[Pyomo], model: Pyomo) -> ComponentMap:
    """In the user's model, of those of the copy's components that came from there."""
    paths = plant.copy.originals
    found = ComponentMap((c, paths[c].find_component_on(model)) for c in components if c in paths)
    if missing := [str(paths[c]) for c, counterpart in found.items() if counterpart is None]:
        raise InputError(
            f"The model has no {listing(missing, _MOST_NAMED)}. Pass the model that the flowsheet "
            "was made from."
        )
    return found


def _warn_of_changes(plant: ImportedPlant, model: Pyomo) -> None:
    numbers = plant.system.numbers
    counterparts = _counterparts(plant, numbers, model)
    if changed := [now.name for then, now in counterparts.items() if now.value != numbers[then]]:
        warn(
            f"{listing(changed, _MOST_NAMED)} changed after the flowsheet was made, so the loaded "
            "values do not solve the model as it is now. Call Flowsheet.from_pyomo again, or name "
            "what changes among its disturbances."
        )


def _solution(plant: ImportedPlant, wiring: Wiring, result: FlowsheetResult) -> Array:
    """The values of all the system's components."""
    system, named = plant.system, result.values_at_point or result.values
    members = {member.name: member for member in wiring.members}
    start = ComponentMap((component, component.value) for component in system.components)
    for unit in plant.units:
        member, components = members[unit.name], unit.imported.components
        signals = _steady_state(member, named)
        start.update(
            (components[key], signals[s.column]) for key, s in member.layout.variables.items()
        )
    held = {role.name: role.component for role in plant.copy.disturbances} | plant.decisions
    given = ComponentMap((component, named[name]) for name, component in held.items())
    start.update(given)
    near = np.array([start[component] for component in system.components], dtype=float)
    values = solution_near(system, near, np.array([c in given for c in system.components]))
    allowed = _SAME_POINT if result.values_at_point else _NEARLY
    if values is None or _distance(plant, values, named) > allowed:
        raise SolveError(
            f"The equations of {plant.name!r} have no solution at this optimum, so nothing was "
            "loaded. Solve with refine=True first."
        )
    return values


def _steady_state(member: Unit, named: Mapping[str, float]) -> Array:
    """Of the unit alone at its ports' values, on the branch on which it was solved or sampled."""
    assert member.engine is not None
    layout, near = member.layout, member.last
    if member.surface is not None:
        held = (*layout.disturbances, *member.surface.controlled.gridded)
        point = np.array([[named[f"{member.name}.{v.name}"] for v in held]])
        found = member.surface_for(Runner()).solve(point, "loading the optimum")
        if not found.failures[0]:
            near = found.values[0]
    declared = box(layout.inputs + layout.states + layout.disturbances)[0]
    near = declared if near is None else np.array(near[: len(declared)])
    for v in layout.inputs + layout.disturbances:
        near[layout.variables[v.name].column] = named[f"{member.name}.{v.name}"]
    with suppress(UnitError):
        return member.engine.explorer().start(near)
    return near


def _distance(plant: ImportedPlant, values: Array, named: Mapping[str, float]) -> float:
    """Of the units' outputs from the result's. The same decisions may have another solution."""
    sizes = np.maximum(plant.sizes, np.abs(values))
    places = ComponentMap((component, k) for k, component in enumerate(plant.system.components))
    distances = [0.0]
    for unit in plant.units:
        for key, variable in unit.outputs.items():
            k = places[variable]
            distances.append(abs(values[k] - named[f"{unit.name}.{key}"]) / sizes[k])
    return max(distances)


def _on_its_guard(value: float, size: float, variable: Any) -> float:
    """A value that is past a bound by next to nothing is put on it, as Ipopt would."""
    inside = float(np.clip(value, *bounds_of(variable)))
    return inside if abs(inside - value) <= _NEXT_TO_NOTHING * size else float(value)
