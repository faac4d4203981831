"""A unit that has been cut out of a Pyomo flowsheet, as a Submodel with named ports."""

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
from surrogate.optimization.pyomo_import.partitioning import Cut
from surrogate.optimization.structure.units import bounds_of


@dataclass(frozen=True)
class ImportedUnit:
    """`inputs` and `outputs` have the copy's variable behind each port. `feeds` has what each inlet
    is connected to, and `ties` what each output or input determines: a variable, or a sum."""

    name: str
    imported: Imported
    inputs: dict[str, Pyomo]
    outputs: dict[str, Pyomo]
    feeds: dict[str, Pyomo]
    ties: dict[str, Pyomo]


def take_out(name: str, cut: Cut, system: Subsystem, users_names: ComponentMap) -> ImportedUnit:
    """Import the unit, and deactivate it in the copy."""
    if not cut.outputs and not cut.inputs:
        raise InputError(
            f"Nothing outside {cut.unit.name} depends on what it calculates. Leave it out of the "
            "units, or use its results in the objective or a constraint."
        )
    names, components = names_in_unit(cut.unit), system.components
    names.update(users_names)
    taken: set[str] = set()

    def by_name(places: Sequence[int]) -> dict[str, Pyomo]:
        found = {}
        for variable in (components[k] for k in places):
            key = names.get(variable) or local_name(variable, cut.unit)
            while key in taken:
                key += "'"
            taken.add(key)
            found[key] = variable
        return found

    inlets, inputs = by_name(cut.inlets), by_name(cut.inputs)
    outputs = by_name([k for k in cut.outputs if k not in cut.inputs])
    inlets, entering = _without_largest_fractions(cut.unit, inlets)
    tied, leaving = _without_largest_fractions(cut.unit, outputs)
    given = [Given("input", key, v, *bounds_of(v)) for key, v in inputs.items()]
    given += [Given("inlet", key, v, *bounds_of(v)) for key, v in inlets.items()]
    given += [_add_sum(composition) for composition in entering]
    roles = Roles(given, outputs | _sums(leaving), state_names=names)
    imported = import_block(cut.unit, name, roles)
    cut.unit.deactivate()
    feeds, ties = inlets | _sums(entering), tied | _sums(leaving) | inputs
    return ImportedUnit(name, imported, inputs, outputs, feeds, ties)


def _without_largest_fractions(
    unit: Pyomo, ports: dict[str, Pyomo]
) -> tuple[dict[str, Pyomo], list[Composition]]:
    """The `ports` less one fraction of each mixture among them, and those mixtures.

    The sum of the fractions takes that one's place, which is exact whatever the sum is. As a rule
    it stays at one. A build then samples only mixtures that can exist, with one axis less, and the
    errors of a surrogate cannot hand the next unit a mixture that does not.
    """
    kept, summed = ComponentSet(ports.values()), []
    for composition in compositions_in(unit):
        free = [x for x in composition.fractions if not x.fixed]
        if free and all(x in kept for x in free):
            kept.remove(composition.largest)
            summed.append(composition)
    return {key: v for key, v in ports.items() if v in kept}, summed


def _sums(compositions: Sequence[Composition]) -> dict[str, Pyomo]:
    return {composition.name_of_sum: composition.total for composition in compositions}


def _add_sum(composition: Composition) -> Given:
    """As a variable of the unit, from which it finds the fraction that is no inlet."""
    block, total = composition.port.parent_block(), composition.total
    variable = pyo.Var(initialize=pyo.value(total))
    block.add_component(unique_component_name(block, "sum_of_fractions"), variable)
    definition = pyo.Constraint(expr=variable == total)
    block.add_component(unique_component_name(block, "summing_fractions"), definition)
    return Given("inlet", composition.name_of_sum, variable, -np.inf, np.inf, is_steady=True)
