"""Variables by the names under which a modeller knows them.

Pyomo names a variable by where it is stored: "fs.pump.control_volume.properties_out[0.0].pressure".
The modeller reaches it through a Port or an attribute of the unit, as "pump.outlet.pressure".
"""

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.network import Port

from surrogate.algebraic.components.ports import (
    by_index,
    is_variable,
    parts_of,
    plain,
    ports_in,
    scalars,
)
from surrogate.algebraic.translation.expressions import Pyomo


def local_name(component: Pyomo, block: Pyomo) -> str:
    """Its path from the block, if it lies in there."""
    return str(component.name).removeprefix(f"{block.name}.")


def names_in_unit(unit: Pyomo) -> ComponentMap:
    """Such as "inlet.temperature", "heat_duty", or "condenser.reflux_ratio" in a unit of units."""
    return _names_from(unit, [*parts_of(unit), *_units_in(unit)])


def names_in_flowsheet(model: Pyomo) -> ComponentMap:
    """Of the variables that its units show, less the blocks that hold all units, such as "fs"."""
    units = _units_in(model)
    home = units[0].parent_block() if units else None
    while home is not None and not all(is_within(unit, home) for unit in units):
        home = home.parent_block()
    return _names_from(model if home is None else home, units)


def is_within(component: Pyomo, block: Pyomo) -> bool:
    while component is not None:
        if component is block or component.parent_component() is block:
            return True
        component = component.parent_block()
    return False


def _units_in(block: Pyomo) -> list[Pyomo]:
    """The blocks that have Ports, outer ones first."""
    owners = (port.parent_block() for port in ports_in(block))
    return list({id(owner): owner for owner in owners}.values())


def _names_from(home: Pyomo, units: list[Pyomo]) -> ComponentMap:
    """A variable that is shown in several places keeps its first name."""
    names = ComponentMap()
    for unit in units:
        prefix = "" if unit is home else f"{local_name(unit, home)}."
        for key, member in _shown_by(unit).items():
            if is_variable(plain(member)):
                names.setdefault(plain(member), prefix + key)
    return names


def _shown_by(unit: Pyomo) -> dict[str, Pyomo]:
    shown: dict[str, Pyomo] = {}
    for port in unit.component_data_objects(Port, descend_into=False):
        shown |= scalars(port.local_name, port)
    # Attributes, since IDAES also shows variables that are no components of the unit.
    for name, attribute in vars(unit).items():
        if isinstance(attribute, pyo.Var) and not name.startswith("_"):
            shown |= by_index(name, attribute)
    return shown
