"""A surrogate beside the rigorous model that it stands for."""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.engines.layout import Variable, box
from surrogate.engines.operating_point import OperatingPoint
from surrogate.engines.unit_solver import TaylorModel, UnitError
from surrogate.errors import InputError, SolveError, listing
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.sampling.runner import Runner, unit_solver_of
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

_SAME_BRANCH = 0.05  # of an output's size plus its range: a surrogate is never so far off


def surface_of(engine: Engine, surrogate: Surrogate, runner: Runner | None = None) -> Surface:
    """The model as the surrogate sees it, once it is clear that they belong together."""
    layout, controlled = engine.layout, surrogate.controlled
    if controlled is None:
        raise InputError(f"{surrogate.name!r} was fitted to a table and has no rigorous model.")
    constants = [v.name for v in surrogate.constants]
    varied = [v.name for v in layout.disturbances if v.name not in constants]
    ours = [*varied, *(v.name for v in controlled.gridded), *layout.responses]
    theirs = [v.name for v in surrogate.inputs] + [v.name for v in surrogate.outputs]
    if ours != theirs or len(varied) + len(constants) != len(layout.disturbances):
        raise InputError(
            f"The surrogate {surrogate.name!r} has {listing(theirs + constants)}, but the model "
            f"{layout.name!r} has {listing(ours)}. Give the model that it was generated from."
        )
    if surrogate.prices is not None:
        engine = _anchored_like(engine, surrogate, runner or Runner())
    elif layout.inlets or (layout.inputs and layout.cost is None):
        raise InputError(
            f"{surrogate.name!r} was generated from a model with ranges and a cost of its own, and "
            f"{layout.name!r} lacks those. Give the model that it was generated from."
        )
    return Surface(engine, controlled, runner, constants=constants)


def surface_of_inputs(engine: Engine, site: TaylorModel, runner: Runner) -> Surface:
    """For a model without a surrogate: around `site`, with its real inputs as the setpoints."""
    layout, names = engine.layout, [v.name for v in engine.layout.inputs]
    setpoints = [
        replace(v, name=f"{v.name}_sp", value=x) for v, x in zip(layout.inputs, site.values)
    ]
    controlled = ControlledVariables(
        "given", tuple(names), tuple(map(tuple, np.eye(len(names)).tolist())), tuple(setpoints)
    )
    anchor = OperatingPoint(site, _around(engine, site.values), np.zeros(layout.width))
    return Surface(engine.anchored(anchor), controlled, runner)


def _around(engine: Engine, values: Array) -> tuple[Variable, ...]:
    """The model's disturbances, centred on a steady state."""
    layout = engine.layout
    centres = values[len(layout.inputs + layout.states) :].tolist()
    return tuple(
        replace(v, value=x, lower=x - spread, upper=x + spread)
        for v, x, spread in zip(layout.disturbances, centres, layout.Wd.tolist())
    )


def _anchored_like(engine: Engine, surrogate: Surrogate, runner: Runner) -> Engine:
    """The model at the nominal point of a surrogate that a flowsheet built, on the same branch."""
    layout, explorer = engine.layout, unit_solver_of(runner, engine)
    ranges = {v.name: v for v in surrogate.inputs + surrogate.constants}
    disturbances = tuple(ranges[v.name] for v in layout.disturbances)
    function, count = function_of(surrogate), len(layout.responses)
    expected = function.evaluate(box(surrogate.inputs)[0][None])[0, :count]
    columns = [signal.column for signal in layout.responses.values()]
    guesses = box(layout.inputs + layout.states + layout.disturbances)[0]
    near = np.r_[guesses[: len(guesses) - len(disturbances)], box(disturbances)[0]]
    for column, value in zip(columns, expected):
        if column < len(near):  # an input, or a state that is an output
            near[column] = value
    allowed = _SAME_BRANCH * (np.abs(expected) + function.typical[1][:count])
    for start in (near, guesses):
        try:
            site = explorer.expand(explorer.start(start))
            if not np.array_equal(site.position, near[list(site.coordinates)]):
                site = explorer.expand(explorer.move(site, _towards(site, near, engine)), site)
        except UnitError:
            continue
        if (np.abs(site.values[columns] - expected) <= allowed).all():
            return engine.anchored(OperatingPoint(site, disturbances, np.zeros(layout.width)))
    raise SolveError(
        f"From its guesses, {layout.name!r} does not reach the steady state at which "
        f"{surrogate.name!r} was built. Give the model that it was built from, or nearer guesses."
    )


def _towards(site: TaylorModel, near: Array, engine: Engine) -> Array:
    """The site's coordinates in `near`, which has no good value for one that is a state."""
    layout, coordinates = engine.layout, np.array(site.coordinates, dtype=int)
    first = len(layout.inputs)
    is_state = (coordinates >= first) & (coordinates < first + len(layout.states))
    return np.where(is_state, site.position, near[coordinates])
