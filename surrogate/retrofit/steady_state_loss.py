"""Steps 1 and 4: the steady-state loss of a control structure over scenarios (eqs. 2 and 3)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.generation.control_structure.controlled_variables import controlled_variables
from surrogate.model.analysis import disturbance_row
from surrogate.model.declarations import Model, engine_of
from surrogate.sampling.runner import Runner, solve_optima
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

Scenarios = Mapping[str, Mapping[str, float]]  # by name, the disturbances that are not nominal
Weights = Mapping[str, float] | None


@dataclass(frozen=True)
class Assessment:
    """By scenario: the optimal cost, the loss on the nonlinear model, and any limits broken.

    The loss is NaN where the structure cannot be held. `average` is weighted and `total` is not.
    """

    optimal_costs: dict[str, float]
    losses: dict[str, float]
    problems: dict[str, str]
    average: float
    total: float


def shares(scenarios: Scenarios, weights: Weights) -> Array:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError("Give the scenarios as {name: {disturbance: value}}, at least one.")
    if weights is not None and set(weights) != set(scenarios):
        raise InputError(f"Give one weight for each of the scenarios {listing(scenarios)}.")
    found = numbers([1 if weights is None else weights[name] for name in scenarios], "The weights")
    if found.min() < 0 or not found.sum() > 0:
        raise InputError("The weights must be zero or more, and not all zero.")
    return found / found.sum()


def optima_of(engine: Engine, scenarios: Scenarios, runner: Runner | None) -> Solutions:
    if not engine.layout.inputs:
        raise InputError(f"{engine.layout.name!r} has no inputs, so there is nothing to optimize.")
    d = np.array([disturbance_row(engine.layout, given) for given in scenarios.values()])
    optima = solve_optima(runner or Runner(), engine, d, label="scenarios")
    if failed := [name for name, reason in zip(scenarios, optima.failures) if reason]:
        raise SolveError(f"No optimum was found in {listing(failed)}. Check their constraints.")
    return optima


def assess(
    model: Model,
    scenarios: Scenarios,
    held: Mapping[str, float] | ControlledVariables | None = None,
    *,
    weights: Weights = None,
    runner: Runner | None = None,
) -> Assessment:
    """The loss of holding signals at values, or c at its setpoints.

    By default the model's inputs stay at their nominal optimum.
    """
    engine = engine_of(model)
    layout = engine.layout
    probabilities = shares(scenarios, weights)
    optima = optima_of(engine, scenarios, runner)
    if not isinstance(held, ControlledVariables):
        held = held or {v.name: x for v, x in zip(layout.inputs, engine.nominal.values)}
        setpoints = {f"{name}_sp": value for name, value in held.items()}
        held = controlled_variables(model, controlled=list(held), setpoints=setpoints)
    surface = Surface(engine, held, runner)
    nominal = np.tile([v.value for v in held.gridded], (len(optima), 1))
    found = surface.solve(np.c_[optima.points, nominal], "assessing")
    best = optima.values[:, layout.cost]
    losses = found.values[:, layout.cost] - best
    problems = {}
    for name, failure, broken in zip(scenarios, found.failures, engine.violations(found.values)):
        if failure:
            problems[name] = failure
        elif broken.any():
            limits = layout.limit_names(np.flatnonzero(broken).tolist())
            problems[name] = f"it breaks {listing(limits)}"
    for name, problem in problems.items():
        warn(f"Holding {listing(held.measurements)} has no valid loss in {name!r}: {problem}.")
    return Assessment(
        optimal_costs=dict(zip(scenarios, best.tolist())),
        losses=dict(zip(scenarios, losses.tolist())),
        problems=problems,
        average=float(probabilities @ losses),
        total=float(losses.sum()),
    )
