"""Flattening of Ports and indexed components to named scalars, and their units of measure."""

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


def named_scalars(name: str, item: Any) -> dict[str, Pyomo]:
    """Return the scalar elements of a Port, an indexed component or a sequence, by name.

    Those of a Port are named like "feed.flow[water]", and those of anything else with several
    elements "name[0]", "name[1]" and so on. An index that never changes, such as time at a steady
    state, is left out.
    """
    if getattr(item, "ctype", None) is Port and not item.is_indexed():
        by_name: dict[str, Pyomo] = {}
        for key, member in item.vars.items():
            if member is not None:
                by_name |= elements_by_index(f"{name}.{key}", member)
        return by_name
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
    return {key: x for pair in zip(names, elements) for key, x in named_scalars(*pair).items()}


def elements_by_index(name: str, member: Pyomo) -> dict[str, Pyomo]:
    """Return a component's elements, named by their indices less a constant first index."""
    if not _is_indexed(member):
        return {name: member}
    indices = [index if isinstance(index, tuple) else (index,) for index in member]
    first = 1 if len({index[0] for index in indices}) == 1 else 0
    labels = (",".join(map(str, index[first:])) for index in indices)
    return {f"{name}[{label}]" if label else name: x for label, x in zip(labels, member.values())}


def parts_of(component: Pyomo) -> list[Pyomo]:
    """Return the elements of an indexed component, or else a list of the component itself."""
    return list(component.values()) if _is_indexed(component) else [component]


def ports_in(block: Pyomo) -> list[Pyomo]:
    """Return a block's own Ports, and then those of the blocks inside it."""
    return [port for part in parts_of(block) for port in part.component_data_objects(Port)]


def directed_arcs(model: Pyomo) -> list[Pyomo]:
    """Return a model's directed Arcs, expanded or not."""
    return [arc for arc in model.component_data_objects(Arc, active=None) if arc.directed]


def port_variables(port: Pyomo) -> list[Pyomo]:
    """Return the scalar members of a Port that are variables."""
    members = map(unwrap_expression, named_scalars("", port).values())
    return [member for member in members if is_variable(member)]


def unwrap_expression(item: Pyomo) -> Pyomo:
    """Return the content of a named Expression, or else the item itself."""
    while hasattr(item, "is_named_expression_type") and item.is_named_expression_type():
        item = item.expr
    return item


def is_variable(item: Pyomo) -> bool:
    """Return True for a Pyomo variable, fixed or not."""
    return bool(hasattr(item, "is_variable_type") and item.is_variable_type())


def unit_of(item: Pyomo) -> str:
    """Return an item's unit of measure, or "" if it has none or its terms disagree."""
    item = unwrap_expression(item)
    try:
        is_leaf = not item.is_expression_type()
        units = item.parent_component().get_units() if is_leaf else pyo.units.get_units(item)
    except Exception:  # Pyomo, Pint and a missing Pint each have their own
        return ""
    return "" if units is None else _USUAL_NAMES.get(str(units), str(units))


def unit_of_cost(expression: Pyomo) -> str:
    """Return a cost's unit of measure if it is a single variable or money, and else "".

    Prices are mostly plain numbers, so a duty times its price would seem to be in watts.
    """
    unit = unit_of(expression)
    if not unit or is_variable(unwrap_expression(expression)):
        return unit
    return unit if "[currency]" in pyo.units.pint_registry.Unit(unit).dimensionality else ""


def has_unit(label: str, variable: Pyomo) -> bool | None:
    """Return whether a variable has the unit of measure `label`, or None if that is unknown."""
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


def strip_units(variable: Pyomo) -> Pyomo:
    """Return a variable divided by its unit of measure, so that Pyomo's unit check accepts it."""
    units = variable.parent_component().get_units()
    return variable if units is None else variable / units


def convert_bound(quantity: Any, item: Pyomo) -> Any:
    """Return a bound in the unit of measure of `item`. A plain number is left as it is."""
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
