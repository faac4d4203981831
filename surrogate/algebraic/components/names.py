"""Short names for Pyomo variables, by the Ports and attributes of their units.

Pyomo names a variable by where it is stored: "fs.pump.control_volume.properties_out[0.0].pressure".
The modeller refers to it through a Port or an attribute of the unit, as "pump.outlet.pressure".
"""

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.network import Port

from surrogate.algebraic.components.ports import (
    elements_by_index,
    is_variable,
    named_scalars,
    parts_of,
    ports_in,
    unwrap_expression,
)
from surrogate.algebraic.translation.expressions import Pyomo


def local_name(component: Pyomo, block: Pyomo) -> str:
    """Return a component's path from the block, or its full name if it lies outside."""
    return str(component.name).removeprefix(f"{block.name}.")


def names_in_unit(unit: Pyomo) -> ComponentMap:
    """Map a unit's variables to names such as "inlet.temperature" or "heat_duty".

    In a unit that contains units, a name is such as "condenser.reflux_ratio".
    """
    return _names_from(unit, [*parts_of(unit), *_units_in(unit)])


def names_in_flowsheet(model: Pyomo) -> ComponentMap:
    """Map the variables that a model's units expose to names such as "pump.outlet.pressure".

    The blocks that contain all units, such as "fs", are left out of the names.
    """
    units = _units_in(model)
    root = units[0].parent_block() if units else None
    while root is not None and not all(is_within(unit, root) for unit in units):
        root = root.parent_block()
    return _names_from(model if root is None else root, units)


def is_within(component: Pyomo, block: Pyomo) -> bool:
    """Return True if the component is the block or lies inside it, at any depth."""
    while component is not None:
        if component is block or component.parent_component() is block:
            return True
        component = component.parent_block()
    return False


def _units_in(block: Pyomo) -> list[Pyomo]:
    """Return the blocks that have Ports, outer ones first."""
    owners = (port.parent_block() for port in ports_in(block))
    return list({id(owner): owner for owner in owners}.values())


def _names_from(root: Pyomo, units: list[Pyomo]) -> ComponentMap:
    """Name variables by their paths from `root`. One with several paths keeps the first."""
    names = ComponentMap()
    for unit in units:
        prefix = "" if unit is root else f"{local_name(unit, root)}."
        for key, member in _exposed_by(unit).items():
            if is_variable(unwrap_expression(member)):
                names.setdefault(unwrap_expression(member), prefix + key)
    return names


def _exposed_by(unit: Pyomo) -> dict[str, Pyomo]:
    exposed: dict[str, Pyomo] = {}
    for port in unit.component_data_objects(Port, descend_into=False):
        exposed |= named_scalars(port.local_name, port)
    # Attributes, since IDAES also exposes variables that are not components of the unit.
    for name, attribute in vars(unit).items():
        if isinstance(attribute, pyo.Var) and not name.startswith("_"):
            exposed |= elements_by_index(name, attribute)
    return exposed
