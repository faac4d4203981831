"""What a surrogate must be joined to, in order to stand in for a unit of a Pyomo flowsheet."""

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
from surrogate.algebraic.translation.model import active_constraints
from surrogate.errors import InputError, listing


@dataclass(frozen=True)
class UnitConnections:
    """Of a surrogate's `names`, some are `shared` with the model and some are `sums` of its
    fractions. The others, such as setpoints, have nothing to be joined to."""

    names: list[str]
    shared: dict[str, Pyomo]
    sums: dict[str, Composition]

    def add_to(self, block: Pyomo) -> dict[str, Pyomo]:
        """A variable for each name. Those that the model lacks become the block's `own`."""
        block.own = pyo.Var([name for name in self.names if name not in self.shared])
        block.sums = pyo.Constraint(pyo.Any)
        for name, composition in self.sums.items():
            block.sums[name] = block.own[name] == composition.total
        return self.shared | dict(block.own.items())


def connections_of(
    unit: Pyomo, known: Mapping[str, Pyomo], inputs: Sequence[str], outputs: Sequence[str]
) -> UnitConnections:
    """As in a Flowsheet, the largest fraction that leaves follows from the sum and the others."""
    names = [*inputs, *outputs]
    sums = {c.name_of_sum: c for c in compositions_in(unit) if c.name_of_sum in names}
    implied = ComponentSet(c.largest for name, c in sums.items() if name in outputs)
    shared = {name: known[name] for name in names if name in known and known[name] not in implied}
    return UnitConnections(names, shared, sums)


def variables_by_name(unit: Pyomo) -> dict[str, Pyomo]:
    """Those in its rows, by the names that `Flowsheet.from_pyomo` gives them."""
    names = names_in_unit(unit)
    used = _variables_in(active_constraints(unit))
    return {names.get(v) or local_name(v, unit): v for v in used}


def require_joined(unit: Pyomo, joints: UnitConnections) -> None:
    """A variable that ties the unit to the rest would be set loose, unless it is joined."""
    model = unit.model()
    objectives = model.component_data_objects(pyo.Objective, active=True)
    others = [row for row in (*active_constraints(model), *objectives) if not is_within(row, unit)]
    inside, outside = _variables_in(active_constraints(unit)), _variables_in(others)
    joined = ComponentSet(joints.shared.values())
    joined.update(x for composition in joints.sums.values() for x in composition.fractions)
    if loose := [v for v in inside if v in outside and v not in joined and not v.fixed]:
        names = names_in_flowsheet(model)
        raise InputError(
            f"{unit.name} shares {listing(names.get(v) or v.name for v in loose)} with the rest of "
            "the model, but the surrogate has no input or output for that. Pair them in "
            "`variables`, or build the surrogate from the model as it is now."
        )


def _variables_in(rows: Iterable[Pyomo]) -> ComponentSet:
    return ComponentSet(variable for row in rows for variable in identify_variables(row.expr))
