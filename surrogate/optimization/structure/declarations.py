"""Adding units and variables to a flowsheet's wiring, and checking that it is complete."""

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.control_structure.controlled_variables import check_names
from surrogate.generation.options import ControlOptions
from surrogate.generation.rigorous_surface import surface_of
from surrogate.model.declarations import Model, unit_engine_of
from surrogate.optimization.building.options import check_unit_options
from surrogate.optimization.structure.units import Unit, rigorous_block
from surrogate.optimization.structure.wiring import Wiring


def add_model(wiring: Wiring, name: str, model: Model, options: ControlOptions) -> Unit:
    engine = unit_engine_of(model)
    layout = engine.layout
    if not layout.responses:
        raise InputError(f"{layout.name!r} has no port to connect. Call output(...).")
    check_unit_options(options)
    check_names(layout, options)
    member = Unit(name, rigorous_block(layout), engine, options=options)
    units = {v.name: v.unit for v in layout.disturbances}
    _register(wiring, member, units | {key: s.unit for key, s in layout.responses.items()})
    return member


def add_surrogate(wiring: Wiring, name: str, surrogate: Surrogate, model: Model | None) -> None:
    engine = None if model is None else unit_engine_of(model)
    surface = None if engine is None else surface_of(engine, surrogate)
    block = surrogate.to_pyomo()
    for output in block.outputs.values():  # a rigorous model may go where its fit cannot
        output.bounds = None, None
    setpoints = surrogate.controlled.setpoints if surrogate.controlled else ()
    for v in surrogate.inputs + surrogate.constants:
        block.inputs[v.name].fixed = v not in setpoints
    units = {v.name: v.unit for v in surrogate.inputs + surrogate.constants}
    units |= {output.name: output.unit for output in surrogate.outputs}
    _register(wiring, Unit(name, block, engine, surrogate, surface), units)


def _register(wiring: Wiring, member: Unit, units: Mapping[str, str]) -> None:
    wiring.register(member.name, member.block, units)
    wiring.model.parts[member.name].surrogate = member.block
    wiring.members.append(member)


def note_states(wiring: Wiring, name: str, components: Mapping[str, Pyomo]) -> None:
    """`components` are the Pyomo variables from which the member of that name was imported."""
    member = next(member for member in wiring.members if member.name == name)
    for v in member.layout.states:
        if v.name in components:
            wiring.inside[components[v.name]] = member, member.layout.variables[v.name].column


def add_variables(wiring: Wiring, name: str, elements: Sequence[Variable]) -> None:
    for key in (name, *(v.name for v in elements)):
        wiring.claim(key)
    for v in elements:
        variable = wiring.ports[v.name] = wiring.model.variables[v.name]
        variable.value, variable.bounds = v.value, (v.lower, v.upper)
        wiring.units[v.name], wiring.guesses[v.name] = v.unit, v.value


def require_complete(wiring: Wiring, models: Mapping[Unit, Model]) -> None:
    """`models` are those of the units that were added without a surrogate."""
    required = [f"{n}.{key}" for n, part in wiring.equation_units.items() for key in part.required]
    if missing := [key for key in required if key not in wiring.sources]:
        raise InputError(f"Connect {listing(missing)}, or give each a default in its function.")
    if not any(True for _ in wiring.model.component_data_objects(pyo.Objective, active=True)):
        advice = "Call minimize or maximize"
        if wiring.is_adopted:
            advice = "Give the Pyomo model an Objective before Flowsheet.from_pyomo"
        raise InputError(f"{wiring.name!r} has no objective. {advice}.")
    for member, model in models.items():
        if unit_engine_of(model) is not member.engine:
            raise InputError(
                f"The model of {member.name!r} has changed since it was added. Finish it first."
            )
