"""Addition of units and variables to a flowsheet, and the check that it is complete."""

from collections.abc import Mapping, Sequence

from surrogate.algebraic.formulation.block import Pyomo
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, listing
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.control_structure.controlled_variables import check_names
from surrogate.generation.options import ControlOptions
from surrogate.generation.surface_reconstruction import surface_of
from surrogate.model.declarations import Model, unit_engine_of
from surrogate.optimization.building.options import check_unit_options
from surrogate.optimization.structure.units import Unit, rigorous_block
from surrogate.optimization.structure.wiring import Wiring


def add_model(wiring: Wiring, name: str, model: Model, options: ControlOptions) -> Unit:
    """Add a unit that has a rigorous model and no surrogate yet, and return it."""
    engine = unit_engine_of(model)
    layout = engine.layout
    if not layout.responses:
        raise InputError(f"{layout.name!r} has no port to connect. Call output(...).")
    check_unit_options(options)
    check_names(layout, options)
    unit = Unit(name, rigorous_block(layout), engine, options=options)
    measures = {v.name: v.unit for v in layout.disturbances}
    _register(wiring, unit, measures | {key: s.unit for key, s in layout.responses.items()})
    return unit


def add_surrogate(wiring: Wiring, name: str, surrogate: Surrogate, model: Model | None) -> None:
    """Add a unit that has a surrogate, with its rigorous `model` if there is one."""
    engine = None if model is None else unit_engine_of(model)
    surface = None if engine is None else surface_of(engine, surrogate)
    block = surrogate.to_pyomo()
    for output in block.outputs.values():  # a rigorous model may go where its fit cannot
        output.bounds = None, None
    setpoints = surrogate.controlled.setpoints if surrogate.controlled else ()
    for v in surrogate.inputs + surrogate.constants:
        block.inputs[v.name].fixed = v not in setpoints
    measures = {v.name: v.unit for v in surrogate.inputs + surrogate.constants}
    measures |= {output.name: output.unit for output in surrogate.outputs}
    _register(wiring, Unit(name, block, engine, surrogate, surface), measures)


def _register(wiring: Wiring, unit: Unit, measures: Mapping[str, str]) -> None:
    wiring.register(unit.name, unit.block, measures)
    wiring.model.parts[unit.name].surrogate = unit.block
    wiring.units.append(unit)


def register_states(wiring: Wiring, name: str, components: Mapping[str, Pyomo]) -> None:
    """Record which of the Pyomo `components` have become states of the imported unit `name`."""
    unit = next(unit for unit in wiring.units if unit.name == name)
    for v in unit.layout.states:
        if v.name in components:
            wiring.imported_states[components[v.name]] = unit, unit.layout.variables[v.name].column


def add_variables(wiring: Wiring, name: str, elements: Sequence[Variable]) -> None:
    """Add the `elements` of a scalar or a vector as variables of the flowsheet."""
    for key in (name, *(v.name for v in elements)):
        wiring.check_new_name(key)
    for v in elements:
        variable = wiring.ports[v.name] = wiring.model.variables[v.name]
        variable.value, variable.bounds = v.value, (v.lower, v.upper)
        wiring.units_of_measure[v.name], wiring.guesses[v.name] = v.unit, v.value


def require_complete(wiring: Wiring, models: Mapping[Unit, Model]) -> None:
    """Raise an InputError if a connection is missing, or a model has changed.

    `models` are those of the units that were added without a surrogate.
    """
    required = [
        f"{n}.{key}" for n, equations in wiring.equation_units.items() for key in equations.required
    ]
    if missing := [key for key in required if key not in wiring.sources]:
        raise InputError(f"Connect {listing(missing)}, or give each a default in its function.")
    for unit, model in models.items():
        if unit_engine_of(model) is not unit.engine:
            raise InputError(
                f"The model of {unit.name!r} has changed since it was added. Finish it first."
            )


def require_objective(wiring: Wiring) -> None:
    """Raise an InputError if the flowsheet has no objective."""
    if not wiring.has_objective:
        advice = "Call minimize or maximize"
        if wiring.is_imported:
            advice = "Give the Pyomo model an Objective before Flowsheet.from_pyomo"
        raise InputError(f"{wiring.name!r} has no objective. {advice}.")
