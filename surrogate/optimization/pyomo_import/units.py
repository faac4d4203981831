"""Extraction of one unit from a Pyomo flowsheet, as a Submodel with named ports."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name

from surrogate.algebraic.components.compositions import Composition, compositions_in
from surrogate.algebraic.components.names import local_name, names_in_unit
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError
from surrogate.model.imported import Imported, import_block
from surrogate.model.roles import Given, Roles
from surrogate.optimization.pyomo_import.partitioning import UnitPartition
from surrogate.optimization.structure.units import bounds_of


@dataclass(frozen=True)
class ImportedUnit:
    """An extracted unit, with the copy's variable behind each of its `inputs` and `outputs`.

    `feeds` has the source of each inlet. `links` has what each output or input determines: a
    variable, or a sum.
    """

    name: str
    imported: Imported
    inputs: dict[str, Pyomo]
    outputs: dict[str, Pyomo]
    feeds: dict[str, Pyomo]
    links: dict[str, Pyomo]


def extract_unit(
    name: str, partition: UnitPartition, system: Subsystem, users_names: ComponentMap
) -> ImportedUnit:
    """Import the unit, and deactivate it in the copy."""
    if not partition.outputs and not partition.inputs:
        raise InputError(
            f"Nothing outside {partition.unit.name} depends on what it calculates. Leave it out "
            "of the units, or use its results in the objective or a constraint."
        )
    names, components = names_in_unit(partition.unit), system.components
    names.update(users_names)
    taken: set[str] = set()

    def by_name(indices: Sequence[int]) -> dict[str, Pyomo]:
        variables = {}
        for variable in (components[k] for k in indices):
            key = names.get(variable) or local_name(variable, partition.unit)
            while key in taken:
                key += "'"
            taken.add(key)
            variables[key] = variable
        return variables

    inlets, inputs = by_name(partition.inlets), by_name(partition.inputs)
    outputs = by_name([k for k in partition.outputs if k not in partition.inputs])
    inlets, entering = _without_largest_fractions(partition.unit, inlets)
    linked, leaving = _without_largest_fractions(partition.unit, outputs)
    given = [Given("input", key, v, *bounds_of(v)) for key, v in inputs.items()]
    given += [Given("inlet", key, v, *bounds_of(v)) for key, v in inlets.items()]
    given += [_add_sum(composition) for composition in entering]
    roles = Roles(given, outputs | _sums(leaving), state_names=names)
    imported = import_block(partition.unit, name, roles)
    partition.unit.deactivate()
    feeds, links = inlets | _sums(entering), linked | _sums(leaving) | inputs
    return ImportedUnit(name, imported, inputs, outputs, feeds, links)


def _without_largest_fractions(
    unit: Pyomo, ports: dict[str, Pyomo]
) -> tuple[dict[str, Pyomo], list[Composition]]:
    """Return the `ports` less the largest fraction of each mixture, and those mixtures.

    The sum of the fractions replaces that one, which is exact whatever the sum is. As a rule it
    stays at one. A build then samples only mixtures that can exist, with one axis less, and the
    errors of a surrogate cannot hand the next unit a mixture that cannot exist.
    """
    remaining, summed = ComponentSet(ports.values()), []
    for composition in compositions_in(unit):
        free = [x for x in composition.fractions if not x.fixed]
        if free and all(x in remaining for x in free):
            remaining.remove(composition.largest)
            summed.append(composition)
    return {key: v for key, v in ports.items() if v in remaining}, summed


def _sums(compositions: Sequence[Composition]) -> dict[str, Pyomo]:
    return {composition.name_of_sum: composition.total for composition in compositions}


def _add_sum(composition: Composition) -> Given:
    """Add the sum of the fractions as an inlet, from which the unit finds the omitted fraction."""
    block, total = composition.port.parent_block(), composition.total
    variable = pyo.Var(initialize=pyo.value(total))
    block.add_component(unique_component_name(block, "sum_of_fractions"), variable)
    definition = pyo.Constraint(expr=variable == total)
    block.add_component(unique_component_name(block, "summing_fractions"), definition)
    return Given("inlet", composition.name_of_sum, variable, -np.inf, np.inf, is_constant=True)
