"""A copy of a Pyomo flowsheet, in which some units have given way to Submodels of themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array
from surrogate.algebraic.components.names import is_within, names_in_flowsheet
from surrogate.algebraic.components.ports import parts_of, unit_of, unit_of_cost
from surrogate.algebraic.subsystems.initialization import initialize_roughly
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import sole_objective
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing
from surrogate.model.roles import (
    Given,
    distinct,
    given_of,
    named,
    require_block,
    warn_of_lone_fractions,
)
from surrogate.optimization.pyomo_import.copying import Copy, copy_of, twin_of
from surrogate.optimization.pyomo_import.partitioning import Cut, Cutter
from surrogate.optimization.pyomo_import.units import ImportedUnit, take_out
from surrogate.optimization.structure.units import bounds_of
from surrogate.optimization.structure.wiring import Wiring

_UNNAMED = "unknown"  # what Pyomo calls a model that has no name
_SIZE_OF_A_SUM = 1.0  # of fractions


@dataclass(frozen=True)
class ImportedPlant:
    """`system` has all of the copy's equations, from before its units were taken out.

    `decisions` are the variables that determine the rest, by their names in the flowsheet. Those
    that are no inputs of the units are its `own`. `labels` are short names of other variables.
    """

    name: str
    copy: Copy
    system: Subsystem
    sizes: Array
    objective: Pyomo | None
    units: list[ImportedUnit]
    decisions: dict[str, Pyomo]
    own: list[str]
    labels: ComponentMap


def take_apart(
    model: Any, units: Any, disturbances: Mapping[str, Any] | None, decisions: Any
) -> ImportedPlant:
    """The arguments are those of `Flowsheet.from_pyomo`."""
    require_block(model, "Flowsheet.from_pyomo needs")
    model = model.model()
    name = "flowsheet" if model.local_name == _UNNAMED else model.local_name
    blocks = _named_units(units)
    given = distinct(_given("disturbance", disturbances) + _given("decision", decisions))
    warn_of_lone_fractions(model, given)
    copy = copy_of(model, given)
    objective = sole_objective(copy.model)
    system = _system_of(name, copy, objective)

    places = ComponentMap((component, k) for k, component in enumerate(system.components))
    chosen = [places[role.component] for role in copy.decisions]
    cutter = Cutter(name, copy.model, system)
    cuts = [cutter.cut(twin_of(block, model, copy.model), chosen) for block in blocks.values()]
    free = cutter.decisions(cuts, chosen)
    cuts = [cut.with_freedom(free) for cut in cuts]

    labels = names_in_flowsheet(copy.model)
    names = ComponentMap((role.component, role.name) for role in copy.disturbances + copy.decisions)
    taken = [take_out(key, cut, system, names) for key, cut in zip(blocks, cuts)]
    inputs = {f"{unit.name}.{key}": v for unit in taken for key, v in unit.inputs.items()}
    left = [system.components[k] for k in free if not any(k in cut.inputs for cut in cuts)]
    own = {names.get(v) or labels.get(v) or v.name: v for v in left}
    sizes = _prepare_the_rest(system, cuts, free)
    return ImportedPlant(
        name, copy, system, sizes, objective, taken, own | inputs, list(own), labels
    )


def require_unchanged(plant: ImportedPlant) -> None:
    """Raise an InputError if a fixed value has changed that a unit took as a number."""
    for unit in plant.units:
        for leaf, number in unit.imported.numbers:
            if leaf.value != number:
                raise InputError(
                    f"{leaf.name} has changed, but the unit {unit.name!r} took it as {number:g}. "
                    "Name it among the disturbances of Flowsheet.from_pyomo."
                )


def install(plant: ImportedPlant, wiring: Wiring) -> None:
    """Join the copy to a flowsheet, to which the units' models have been added."""
    model = wiring.model
    model.plant, model.ties = plant.copy.model, pyo.Constraint(pyo.Any)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    if plant.objective is not None:
        plant.objective.deactivate()
        model.objective = pyo.Objective(expr=plant.objective.expr, sense=plant.objective.sense)
        wiring.objective_unit = unit_of_cost(plant.objective.expr)
    wiring.labels.update(plant.labels)
    wiring.sizes.update(zip(plant.system.components, plant.sizes.tolist()))
    for role in plant.copy.disturbances:
        _name(wiring, role.name, role.component)
        nominal = float(role.component.value)
        wiring.envelope[role.name] = Variable(role.name, nominal, role.lower, role.upper)
    for name in plant.own:
        _name(wiring, name, plant.decisions[name])
        wiring.adopted.append(plant.decisions[name])
    for unit in plant.units:
        _connect(wiring, unit)
    model.scaling_factor.update((variable, 1 / size) for variable, size in wiring.sizes.items())


def _name(wiring: Wiring, name: str, variable: Pyomo) -> None:
    wiring.claim(name)
    wiring.ports[name], wiring.units[name] = variable, unit_of(variable)
    wiring.guesses[name] = variable.value


def _connect(wiring: Wiring, unit: ImportedUnit) -> None:
    block = wiring.parts[unit.name]
    for key, source in unit.feeds.items():
        wiring.connect_stream(source, f"{unit.name}.{key}")
        wiring.sizes[block.inputs[key]] = wiring.sizes.get(source, _SIZE_OF_A_SUM)
    for key, target in unit.ties.items():
        wiring.model.ties[f"{unit.name}.{key}"] = target == block.outputs[key]
    for key, target in (unit.outputs | unit.ties).items():
        wiring.sizes[block.outputs[key]] = wiring.sizes.get(target, _SIZE_OF_A_SUM)


def _named_units(units: Any) -> dict[str, Pyomo]:
    """From a dict, a list or one block."""
    is_named = isinstance(units, Mapping) and not hasattr(units, "ctype")
    if is_named:
        blocks = list(named(units, "units").values())
    else:
        blocks = list(units) if isinstance(units, list | tuple) else [units]
    for block in blocks:
        require_block(block, "Each of the units must be")
    if not is_named:
        blocks = [part for block in blocks for part in parts_of(block)]
    for k, block in enumerate(blocks):
        if block.parent_block() is None:
            raise InputError("The whole model cannot be one of its units. Use from_pyomo for that.")
        if outer := [b for j, b in enumerate(blocks) if j != k and is_within(block, b)]:
            raise InputError(f"{block.name} is within the unit {outer[0].name}. Name only one.")
    return dict(zip(units if is_named else _shortest_names(blocks), blocks))


def _shortest_names(blocks: Sequence[Pyomo]) -> list[str]:
    """Each one's own name, or its whole path where that is needed."""
    short = [block.local_name for block in blocks]
    return [name if short.count(name) == 1 else block.name for name, block in zip(short, blocks)]


def _given(kind: str, entries: Mapping[str, Any] | None) -> list[Given]:
    pairs = named(entries, f"{kind}s").items()
    return [role for key, entry in pairs for role in given_of(kind, key, entry)]


def _system_of(name: str, copy: Copy, objective: Pyomo | None) -> Subsystem:
    """Its given components are the disturbances, and its one result is the objective."""
    disturbances = [role.component for role in copy.disturbances]
    system = Subsystem(copy.model, disturbances, [] if objective is None else [objective.expr])
    is_used = ComponentMap(zip(system.components, system.is_used))
    roles = copy.disturbances + copy.decisions
    if idle := [role.name for role in roles if not is_used.get(role.component)]:
        raise InputError(
            f"Nothing in {name!r} depends on {listing(idle)}. A Param that only gave a Var "
            "its value has no part in the equations: name that Var."
        )
    return system


def _prepare_the_rest(system: Subsystem, cuts: Sequence[Cut], free: Sequence[int]) -> Array:
    """Give the copy's variables values, and bounds that are no guards. Returns their sizes."""
    footing = initialize_roughly(system, free)
    lower, upper = footing.bounds
    for cut in cuts:  # a limit that is held twice has no multiplier of its own
        inner = cut.states + cut.inputs
        lower[inner], upper[inner] = -np.inf, np.inf
    for k, variable in enumerate(system.unknowns, len(system.given)):
        variable.domain = pyo.Reals
        for side, bound, own in zip(("lower", "upper"), (lower[k], upper[k]), bounds_of(variable)):
            if bound != own:  # any other stays as it was written, and so follows its Params
                setattr(variable, side, float(bound))
        variable.set_value(float(footing.values[k]), skip_validation=True)
    return footing.sizes
