"""Reconstruction of the rigorous response surface that a given surrogate approximates."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Variable, box
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.unit_solver import TaylorModel, UnitError
from surrogate.errors import InputError, SolveError, listing
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.control_structure.setpoints import setpoint_name
from surrogate.sampling.runner import Runner, unit_solver_of
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

# Fraction of an output's magnitude plus its range. No fit has so large an error.
_BRANCH_TOLERANCE = 0.05


def surface_of(engine: Engine, surrogate: Surrogate, runner: Runner | None = None) -> Surface:
    """Return the surface that a surrogate approximates, after checking that the model matches."""
    layout, controlled = engine.layout, surrogate.controlled
    if controlled is None:
        raise InputError(f"{surrogate.name!r} was fitted to a table and has no rigorous model.")
    constants = [v.name for v in surrogate.constants]
    varied = [v.name for v in layout.disturbances if v.name not in constants]
    model_names = [*varied, *(v.name for v in controlled.gridded), *layout.responses]
    surrogate_names = [v.name for v in surrogate.inputs] + [v.name for v in surrogate.outputs]
    if model_names != surrogate_names or len(varied) + len(constants) != len(layout.disturbances):
        raise InputError(
            f"The surrogate {surrogate.name!r} has {listing(surrogate_names + constants)}, but the "
            f"model {layout.name!r} has {listing(model_names)}. Give the model that it was "
            "generated from."
        )
    if surrogate.prices is not None:
        engine = _engine_at_operating_point(engine, surrogate, runner or Runner())
    elif layout.inlets or (layout.inputs and layout.cost is None):
        raise InputError(
            f"{surrogate.name!r} was generated from a model with ranges and a cost of its own, and "
            f"{layout.name!r} lacks those. Give the model that it was generated from."
        )
    return Surface(engine, controlled, runner, constants=constants)


def surface_of_inputs(engine: Engine, taylor: TaylorModel, runner: Runner) -> Surface:
    """Return the surface with c = u around a steady state, for a model without a surrogate."""
    layout, names = engine.layout, [v.name for v in engine.layout.inputs]
    setpoints = [
        replace(v, name=setpoint_name(v.name), value=x)
        for v, x in zip(layout.inputs, taylor.values)
    ]
    controlled = ControlledVariables(
        "given", tuple(names), tuple(map(tuple, np.eye(len(names)).tolist())), tuple(setpoints)
    )
    operating_point = OperatingPoint(
        taylor, _centred_disturbances(engine, taylor.values), np.zeros(layout.signal_count)
    )
    return Surface(engine.at_operating_point(operating_point), controlled, runner)


def _centred_disturbances(engine: Engine, values: Array) -> tuple[Variable, ...]:
    """Return the model's disturbances, with their ranges centred on a steady state."""
    layout = engine.layout
    centres = values[len(layout.inputs + layout.states) :].tolist()
    return tuple(
        replace(v, value=x, lower=x - spread, upper=x + spread)
        for v, x, spread in zip(layout.disturbances, centres, layout.Wd.tolist())
    )


def _engine_at_operating_point(engine: Engine, surrogate: Surrogate, runner: Runner) -> Engine:
    """Return the model at the nominal point and on the branch of a surrogate from a flowsheet."""
    layout, solver = engine.layout, unit_solver_of(runner, engine)
    ranges = {v.name: v for v in surrogate.inputs + surrogate.constants}
    disturbances = tuple(ranges[v.name] for v in layout.disturbances)
    function, count = function_of(surrogate), len(layout.responses)
    expected = function.evaluate(box(surrogate.inputs)[0][None])[0, :count]
    columns = [signal.column for signal in layout.responses.values()]
    guesses = box(layout.inputs + layout.states + layout.disturbances)[0]
    target = np.r_[guesses[: len(guesses) - len(disturbances)], box(disturbances)[0]]
    for column, value in zip(columns, expected):
        if column < len(target):  # an input, or a state that is an output
            target[column] = value
    allowed = _BRANCH_TOLERANCE * (np.abs(expected) + function.typical[1][:count])
    for start in (target, guesses):
        try:
            taylor = solver.taylor_model(solver.initial_steady_state(start))
            if not np.array_equal(taylor.position, target[list(taylor.coordinates)]):
                taylor = solver.taylor_model(
                    solver.solve_at(taylor, _target_coordinates(taylor, target, engine)), taylor
                )
        except UnitError:
            continue
        if (np.abs(taylor.values[columns] - expected) <= allowed).all():
            return engine.at_operating_point(
                OperatingPoint(taylor, disturbances, np.zeros(layout.signal_count))
            )
    raise SolveError(
        f"From its guesses, {layout.name!r} does not reach the steady state at which "
        f"{surrogate.name!r} was built. Give the model that it was built from, or nearer guesses."
    )


def _target_coordinates(taylor: TaylorModel, target: Array, engine: Engine) -> Array:
    """Return the coordinates of `target`. States have no good target, so they keep their values."""
    layout, coordinates = engine.layout, np.array(taylor.coordinates, dtype=int)
    first = len(layout.inputs)
    is_state = (coordinates >= first) & (coordinates < first + len(layout.states))
    return np.where(is_state, taylor.position, target[coordinates])
