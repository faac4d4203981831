"""The connections that a surrogate needs in order to replace a unit of a Pyomo flowsheet."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from surrogate.algebraic.components.compositions import Composition, compositions_in
from surrogate.algebraic.components.names import (
    is_within,
    local_name,
    names_in_flowsheet,
    names_in_unit,
)
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import enabled_constraints
from surrogate.errors import InputError, listing


@dataclass(frozen=True)
class UnitConnections:
    """The variables of a Pyomo model to which a surrogate's inputs and outputs connect.

    Of the surrogate's `names`, some are `shared` with the model and some are `sums` of the model's
    fractions. The others, such as setpoints, have no counterpart in the model.
    """

    names: list[str]
    shared: dict[str, Pyomo]
    sums: dict[str, Composition]

    def add_to(self, block: Pyomo) -> dict[str, Pyomo]:
        """Return a variable for each name. Those that the model lacks are added as `block.own`."""
        block.own = pyo.Var([name for name in self.names if name not in self.shared])
        block.sums = pyo.Constraint(pyo.Any)
        for name, composition in self.sums.items():
            block.sums[name] = block.own[name] == composition.total
        return self.shared | dict(block.own.items())


def connections_of(
    unit: Pyomo, known: Mapping[str, Pyomo], inputs: Sequence[str], outputs: Sequence[str]
) -> UnitConnections:
    """Match a surrogate's inputs and outputs with the `known` variables of a unit.

    As in a Flowsheet, the largest fraction of an outlet follows from the sum and the other
    fractions.
    """
    names = [*inputs, *outputs]
    sums = {c.name_of_sum: c for c in compositions_in(unit) if c.name_of_sum in names}
    implied = ComponentSet(c.largest for name, c in sums.items() if name in outputs)
    shared = {name: known[name] for name in names if name in known and known[name] not in implied}
    return UnitConnections(names, shared, sums)


def variables_by_name(unit: Pyomo) -> dict[str, Pyomo]:
    """Return the variables in a unit's constraints, named as by `Flowsheet.from_pyomo`."""
    names = names_in_unit(unit)
    used = _variables_in(enabled_constraints(unit))
    return {names.get(v) or local_name(v, unit): v for v in used}


def require_connected(unit: Pyomo, connections: UnitConnections) -> None:
    """Raise an InputError if the unit shares a free variable that the surrogate lacks.

    The rest of the model would be left with that variable undetermined.
    """
    model = unit.model()
    objectives = model.component_data_objects(pyo.Objective, active=True)
    others = [row for row in (*enabled_constraints(model), *objectives) if not is_within(row, unit)]
    inside, outside = _variables_in(enabled_constraints(unit)), _variables_in(others)
    connected = ComponentSet(connections.shared.values())
    connected.update(x for composition in connections.sums.values() for x in composition.fractions)
    if unconnected := [v for v in inside if v in outside and v not in connected and not v.fixed]:
        names = names_in_flowsheet(model)
        listed = listing(names.get(v) or v.name for v in unconnected)
        raise InputError(
            f"{unit.name} shares {listed} with the rest of the model, but the surrogate has no "
            "input or output for that. Pair them in `variables`, or build the surrogate from the "
            "model as it is now."
        )


def _variables_in(rows: Iterable[Pyomo]) -> ComponentSet:
    return ComponentSet(variable for row in rows for variable in identify_variables(row.expr))
