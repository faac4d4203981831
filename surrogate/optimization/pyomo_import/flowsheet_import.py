"""The steps of `Flowsheet.from_pyomo`: copy the model, extract its units, and reconnect them.

Each extracted block is replaced by a Submodel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables

from surrogate._arrays import Array
from surrogate.algebraic.components.names import is_within, names_in_flowsheet
from surrogate.algebraic.components.ports import named_scalars, parts_of, unit_of, unit_of_cost
from surrogate.algebraic.subsystems.initialization import initialize_roughly
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import sole_objective
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing
from surrogate.model.roles import (
    Given,
    check_named_components,
    parse_given,
    require_block,
    resolve_roles,
    warn_of_lone_fractions,
)
from surrogate.optimization.pyomo_import.copying import ModelCopy, copy_model, counterpart_in
from surrogate.optimization.pyomo_import.partitioning import Partitioner, UnitPartition
from surrogate.optimization.pyomo_import.units import ImportedUnit, extract_unit
from surrogate.optimization.structure.units import bounds_of
from surrogate.optimization.structure.wiring import Wiring

_UNNAMED = "unknown"  # what Pyomo calls a model that has no name
_SCALE_OF_A_SUM = 1.0  # of fractions


@dataclass(frozen=True)
class ImportedPlant:
    """A copy of a Pyomo flowsheet, with the units that were extracted from it.

    `system` has all of the copy's equations, from before the extraction. `decisions` are the
    variables that determine the rest, by their names in the flowsheet. Those that are no inputs of
    the units are its `own`. `labels` are short names of other variables.
    """

    name: str
    copy: ModelCopy
    system: Subsystem
    scales: Array
    objective: Pyomo | None
    units: list[ImportedUnit]
    decisions: dict[str, Pyomo]
    own: list[str]
    labels: ComponentMap


def partition_plant(
    model: Any, units: Any, disturbances: Mapping[str, Any] | None, decisions: Any, outputs: Any
) -> ImportedPlant:
    """Copy the model and extract its units. The arguments are those of `Flowsheet.from_pyomo`."""
    require_block(model, "Flowsheet.from_pyomo needs")
    model = model.model()
    name = "flowsheet" if model.local_name == _UNNAMED else model.local_name
    blocks = _named_units(units)
    given = resolve_roles(_given("disturbance", disturbances) + _given("decision", decisions))
    warn_of_lone_fractions(model, given)
    entries = check_named_components(outputs, "outputs").items()
    scalars = {key: item for entry in entries for key, item in named_scalars(*entry).items()}
    copy = copy_model(model, given, scalars)
    objective = sole_objective(copy.model)
    system = _system_of(name, copy, objective)

    indices = ComponentMap((component, k) for k, component in enumerate(system.components))
    chosen = [indices[role.component] for role in copy.decisions]
    partitioner = Partitioner(name, copy.model, system)
    partitions = [
        partitioner.partition(counterpart_in(block, model, copy.model), chosen)
        for block in blocks.values()
    ]
    free = partitioner.decisions(partitions, chosen)
    partitions = [partition.with_decisions(free) for partition in partitions]

    labels = names_in_flowsheet(copy.model)
    names = ComponentMap((role.component, role.name) for role in copy.disturbances + copy.decisions)
    extracted = [
        extract_unit(key, partition, system, names) for key, partition in zip(blocks, partitions)
    ]
    inputs = {f"{unit.name}.{key}": v for unit in extracted for key, v in unit.inputs.items()}
    left = [
        system.components[k]
        for k in free
        if not any(k in partition.inputs for partition in partitions)
    ]
    own = {names.get(v) or labels.get(v) or v.name: v for v in left}
    scales = _initialize_copy(system, partitions, free)
    return ImportedPlant(
        name, copy, system, scales, objective, extracted, own | inputs, list(own), labels
    )


def require_unchanged(plant: ImportedPlant) -> None:
    """Raise an InputError if a value has changed that a unit's equations contain as a constant."""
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
    wiring.scales.update(zip(plant.system.components, plant.scales.tolist()))
    for role in plant.copy.disturbances:
        _add_port(wiring, role.name, role.component)
        nominal = float(role.component.value)
        wiring.envelope[role.name] = Variable(role.name, nominal, role.lower, role.upper)
    for name in plant.own:
        _add_port(wiring, name, plant.decisions[name])
        wiring.imported_decisions.append(plant.decisions[name])
    for unit in plant.units:
        _connect(wiring, unit)
    model.scaling_factor.update((variable, 1 / scale) for variable, scale in wiring.scales.items())


def _add_port(wiring: Wiring, name: str, variable: Pyomo) -> None:
    wiring.check_new_name(name)
    wiring.ports[name], wiring.units_of_measure[name] = variable, unit_of(variable)
    wiring.guesses[name] = variable.value


def _connect(wiring: Wiring, unit: ImportedUnit) -> None:
    block = wiring.blocks[unit.name]
    for key, source in unit.feeds.items():
        wiring.connect_stream(source, f"{unit.name}.{key}")
        wiring.scales[block.inputs[key]] = wiring.scales.get(source, _SCALE_OF_A_SUM)
    for key, target in unit.links.items():
        wiring.model.ties[f"{unit.name}.{key}"] = target == block.outputs[key]
    for key, target in (unit.outputs | unit.links).items():
        wiring.scales[block.outputs[key]] = wiring.scales.get(target, _SCALE_OF_A_SUM)


def _named_units(units: Any) -> dict[str, Pyomo]:
    """Return the units' blocks by name, from a dict, a list or one block."""
    is_named = isinstance(units, Mapping) and not hasattr(units, "ctype")
    if is_named:
        blocks = list(check_named_components(units, "units").values())
    else:
        blocks = list(units) if isinstance(units, list | tuple) else [units]
    for block in blocks:
        require_block(block, "Each of the units must be")
    if not is_named:
        blocks = [element for block in blocks for element in parts_of(block)]
    for k, block in enumerate(blocks):
        if block.parent_block() is None:
            raise InputError("The whole model cannot be one of its units. Use from_pyomo for that.")
        if outer := [b for j, b in enumerate(blocks) if j != k and is_within(block, b)]:
            raise InputError(f"{block.name} is within the unit {outer[0].name}. Name only one.")
    return dict(zip(units if is_named else _shortest_names(blocks), blocks))


def _shortest_names(blocks: Sequence[Pyomo]) -> list[str]:
    """Return each block's local name, or its whole path where that is ambiguous."""
    short = [block.local_name for block in blocks]
    return [name if short.count(name) == 1 else block.name for name, block in zip(short, blocks)]


def _given(kind: str, entries: Mapping[str, Any] | None) -> list[Given]:
    pairs = check_named_components(entries, f"{kind}s").items()
    return [role for key, entry in pairs for role in parse_given(kind, key, entry)]


def _system_of(name: str, copy: ModelCopy, objective: Pyomo | None) -> Subsystem:
    """Return the copy's equations, with the disturbances given and the outputs as results."""
    disturbances = [role.component for role in copy.disturbances]
    results = [*([] if objective is None else [objective.expr]), *copy.outputs.values()]
    system = Subsystem(copy.model, disturbances, results)
    is_used = ComponentMap(zip(system.components, system.is_used))
    roles = copy.disturbances + copy.decisions
    if idle := [role.name for role in roles if not is_used.get(role.component)]:
        raise InputError(
            f"Nothing in {name!r} depends on {listing(idle)}. A Param that only gave a Var "
            "its value has no part in the equations: name that Var."
        )
    is_determined = ComponentMap(zip(system.components, abs(system.incidence).sum(axis=0) > 0))
    chosen = ComponentSet(identify_variables(objective.expr) if objective is not None else ())
    for key, output in copy.outputs.items():
        free = identify_variables(output, include_fixed=False)
        if loose := [v.name for v in free if not is_determined[v] and v not in chosen]:
            raise InputError(
                f"The output {key!r} depends on {listing(loose)}, which no active equation "
                "determines. Fix that, or leave the output out."
            )
    return system


def _initialize_copy(
    system: Subsystem, partitions: Sequence[UnitPartition], free: Sequence[int]
) -> Array:
    """Set the variables' values, replace their guarding bounds, and return their scales."""
    initial = initialize_roughly(system, free)
    lower, upper = initial.bounds
    for partition in partitions:  # a limit that is imposed twice has no unique multiplier
        inner = partition.states + partition.inputs
        lower[inner], upper[inner] = -np.inf, np.inf
    for k, variable in enumerate(system.unknowns, len(system.given)):
        variable.domain = pyo.Reals
        for side, bound, own in zip(("lower", "upper"), (lower[k], upper[k]), bounds_of(variable)):
            if bound != own:  # any other stays as it was written, and so follows its Params
                setattr(variable, side, float(bound))
        variable.set_value(float(initial.values[k]), skip_validation=True)
    return initial.scales
