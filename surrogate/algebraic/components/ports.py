"""Ports and indexed components as named scalars, and their units of measure."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.network import Arc, Port

from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.errors import InputError

# IDAES spells its units out in base units.
_USUAL_NAMES = {
    "dimensionless": "",
    "kg/m/s**2": "Pa",
    "kg*m**2/s**2": "J",
    "kg*m**2/s**3": "W",
    "kg*m**2/mol/s**2": "J/mol",
    "kg*m**2/K/mol/s**2": "J/mol/K",
    "kg*m**2/K/s**3": "W/K",
    "kg/K/s**3": "W/m**2/K",
}


def scalars(name: str, item: Any) -> dict[str, Pyomo]:
    """A port's are named like "feed.flow[water]", and those of anything else with several
    elements "name[0]", "name[1]" and so on. An index that never changes, as time does not at a
    steady state, is left out."""
    if getattr(item, "ctype", None) is Port and not item.is_indexed():
        found: dict[str, Pyomo] = {}
        for key, member in item.vars.items():
            if member is not None:
                found |= by_index(f"{name}.{key}", member)
        return found
    if isinstance(item, list | tuple | np.ndarray):
        elements = list(item)
    elif _is_indexed(item):
        elements = list(item.values())
    elif isinstance(item, int | float) or hasattr(item, "is_expression_type"):
        return {name: item}
    else:
        raise InputError(
            f"{name!r} must be a Pyomo variable, expression or port, not {type(item).__name__}."
        )
    if not elements:
        raise InputError(f"{name!r} has no elements.")
    names = [name] if len(elements) == 1 else [f"{name}[{k}]" for k in range(len(elements))]
    return {key: x for pair in zip(names, elements) for key, x in scalars(*pair).items()}


def by_index(name: str, member: Pyomo) -> dict[str, Pyomo]:
    """Its elements, named by their indices less a first one that never changes."""
    if not _is_indexed(member):
        return {name: member}
    indices = [index if isinstance(index, tuple) else (index,) for index in member]
    first = 1 if len({index[0] for index in indices}) == 1 else 0
    labels = (",".join(map(str, index[first:])) for index in indices)
    return {f"{name}[{label}]" if label else name: x for label, x in zip(labels, member.values())}


def parts_of(component: Pyomo) -> list[Pyomo]:
    """The elements of an indexed component, or else the component itself."""
    return list(component.values()) if _is_indexed(component) else [component]


def ports_in(block: Pyomo) -> list[Pyomo]:
    """Its own first, and then those of the blocks inside it."""
    return [port for part in parts_of(block) for port in part.component_data_objects(Port)]


def directed_arcs(model: Pyomo) -> list[Pyomo]:
    """Whether or not they have been expanded."""
    return [arc for arc in model.component_data_objects(Arc, active=None) if arc.directed]


def port_variables(port: Pyomo) -> list[Pyomo]:
    members = map(plain, scalars("", port).values())
    return [member for member in members if is_variable(member)]


def plain(item: Pyomo) -> Pyomo:
    """What a named Expression stands for."""
    while hasattr(item, "is_named_expression_type") and item.is_named_expression_type():
        item = item.expr
    return item


def is_variable(item: Pyomo) -> bool:
    return bool(hasattr(item, "is_variable_type") and item.is_variable_type())


def unit_of(item: Pyomo) -> str:
    """Empty if it has none, or if its terms do not agree on one."""
    item = plain(item)
    try:
        is_leaf = not item.is_expression_type()
        units = item.parent_component().get_units() if is_leaf else pyo.units.get_units(item)
    except Exception:  # Pyomo, Pint and a missing Pint each have their own
        return ""
    return "" if units is None else _USUAL_NAMES.get(str(units), str(units))


def unit_of_cost(expression: Pyomo) -> str:
    """Only that of a single variable, or of money. Prices are mostly plain numbers, and a duty
    times its price would pass for watts."""
    unit = unit_of(expression)
    if not unit or is_variable(plain(expression)):
        return unit
    return unit if "[currency]" in pyo.units.pint_registry.Unit(unit).dimensionality else ""


def is_in(label: str, variable: Pyomo) -> bool | None:
    """Whether a variable is in the unit that `label` spells. None if either cannot be told."""
    if not (label and unit_of(variable)):
        return None
    registry = pyo.units.pint_registry
    try:
        labelled = registry.Quantity(1.0, label)
    except Exception:  # a label is free text, and Pint has many ways to refuse it
        return None
    own = registry.Unit(str(variable.parent_component().get_units()))
    if labelled.dimensionality != own.dimensionality:
        return None  # Pint may have misread it, as it takes "C" for coulombs
    return math.isclose(labelled.to(own).magnitude, 1.0)


def without_units(variable: Pyomo) -> Pyomo:
    """Its number, for a formula that Pyomo's check of units is to accept."""
    units = variable.parent_component().get_units()
    return variable if units is None else variable / units


def in_units_of(quantity: Any, item: Pyomo) -> Any:
    """A bound may be a plain number, or carry a unit of its own."""
    if not hasattr(quantity, "is_expression_type"):
        return quantity
    if not (unit_of(quantity) and unit_of(item)):
        return pyo.value(quantity)
    try:
        return pyo.value(pyo.units.convert(quantity, item.parent_component().get_units()))
    except UnitsError:
        raise InputError(
            f"A bound of {item.name} is in {unit_of(quantity)}, but it is in {unit_of(item)}."
        ) from None


def _is_indexed(item: Any) -> bool:
    return bool(hasattr(item, "is_indexed") and item.is_indexed())
