"""Loading of a flowsheet's optimum into the Pyomo model from which it was imported."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array
from surrogate.algebraic.subsystems.initialization import solve_near
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.engines.layout import box
from surrogate.engines.unit_solver import UnitError
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.model.roles import require_block
from surrogate.optimization.pyomo_import.flowsheet_import import ImportedPlant
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.structure.units import Unit, bounds_of
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner

# The scaled distance allowed between a unit's outputs and a rigorous or a surrogate result's
_RIGOROUS_DISTANCE, _SURROGATE_DISTANCE = 1e-4, 0.05
_GUARD_MARGIN = 1e-7  # of a variable's scale: ten times the relaxation of a guarding bound
_MAX_NAMED = 3


def load_optimum(plant: ImportedPlant, wiring: Wiring, result: FlowsheetResult, model: Any) -> None:
    """Solve the model's own equations at the result's decisions, and load that solution.

    The result alone is not enough: surrogates give no states, and meet the balances only nearly.
    """
    require_block(model, "load_into needs")
    targets = _counterparts(plant, plant.system.components, model.model())
    _warn_of_changes(plant, model.model())
    values = _solution(plant, wiring, result)
    for component, value, scale in zip(plant.system.components, values.tolist(), plant.scales):
        if component not in targets:
            continue
        target = targets[component]
        if target.is_variable_type():
            target.set_value(_clip_round_off(value, scale, target), skip_validation=True)
        else:
            target.set_value(value)


def _counterparts(plant: ImportedPlant, components: Iterable[Pyomo], model: Pyomo) -> ComponentMap:
    """Return the user's component for each of the copy's `components` that has one."""
    paths = plant.copy.originals
    counterparts = ComponentMap(
        (c, paths[c].find_component_on(model)) for c in components if c in paths
    )
    if missing := [str(paths[c]) for c, counterpart in counterparts.items() if counterpart is None]:
        raise InputError(
            f"The model has no {listing(missing, _MAX_NAMED)}. Pass the model that the flowsheet "
            "was made from."
        )
    return counterparts


def _warn_of_changes(plant: ImportedPlant, model: Pyomo) -> None:
    numbers = plant.system.numbers
    counterparts = _counterparts(plant, numbers, model)
    if changed := [now.name for then, now in counterparts.items() if now.value != numbers[then]]:
        warn(
            f"{listing(changed, _MAX_NAMED)} changed after the flowsheet was made, so the loaded "
            "values do not solve the model as it is now. Call Flowsheet.from_pyomo again, or name "
            "what changes among its disturbances."
        )


def _solution(plant: ImportedPlant, wiring: Wiring, result: FlowsheetResult) -> Array:
    """Return the values of all the system's components, or raise a SolveError."""
    system, named = plant.system, result.values_at_point or result.values
    units = {unit.name: unit for unit in wiring.units}
    start = ComponentMap((component, component.value) for component in system.components)
    for extracted in plant.units:
        unit, components = units[extracted.name], extracted.imported.components
        signals = _steady_state(unit, named)
        start.update(
            (components[key], signals[s.column]) for key, s in unit.layout.variables.items()
        )
    specified = {role.name: role.component for role in plant.copy.disturbances} | plant.decisions
    given = ComponentMap((component, named[name]) for name, component in specified.items())
    start.update(given)
    guess = np.array([start[component] for component in system.components], dtype=float)
    values = solve_near(system, guess, np.array([c in given for c in system.components]))
    allowed = _RIGOROUS_DISTANCE if result.values_at_point else _SURROGATE_DISTANCE
    if values is None or _distance(plant, values, named) > allowed:
        raise SolveError(
            f"The equations of {plant.name!r} have no solution at this optimum, so nothing was "
            "loaded. Solve with refine=True first."
        )
    return values


def _steady_state(unit: Unit, named: Mapping[str, float]) -> Array:
    """Solve a unit alone at its ports' values, on the branch where it was solved or sampled."""
    assert unit.engine is not None
    layout, guess = unit.layout, unit.last_signals
    if unit.surface is not None:
        specified = (*layout.disturbances, *unit.surface.controlled.gridded)
        point = np.array([[named[f"{unit.name}.{v.name}"] for v in specified]])
        solved = unit.surface_for(Runner()).solve(point, "loading the optimum")
        if not solved.failures[0]:
            guess = solved.values[0]
    declared = box(layout.inputs + layout.states + layout.disturbances)[0]
    guess = declared if guess is None else np.array(guess[: len(declared)])
    for v in layout.inputs + layout.disturbances:
        guess[layout.variables[v.name].column] = named[f"{unit.name}.{v.name}"]
    with suppress(UnitError):
        return unit.engine.unit_solver().initial_steady_state(guess)
    return guess


def _distance(plant: ImportedPlant, values: Array, named: Mapping[str, float]) -> float:
    """Return the largest scaled distance of the units' outputs from the result's.

    The same decisions may have another solution.
    """
    scales = np.maximum(plant.scales, np.abs(values))
    indices = ComponentMap((component, k) for k, component in enumerate(plant.system.components))
    distances = [0.0]
    for unit in plant.units:
        for key, variable in unit.outputs.items():
            k = indices[variable]
            distances.append(abs(values[k] - named[f"{unit.name}.{key}"]) / scales[k])
    return max(distances)


def _clip_round_off(value: float, scale: float, variable: Any) -> float:
    """Put a value on its bound if it is only just beyond it, as Ipopt would."""
    inside = float(np.clip(value, *bounds_of(variable)))
    return inside if abs(inside - value) <= _GUARD_MARGIN * scale else float(value)
