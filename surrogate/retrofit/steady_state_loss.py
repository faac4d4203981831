"""The steady-state loss of a control structure over scenarios (steps 1 and 4, eqs. 2 and 3)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate.engines.engine import Engine
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.generation.control_structure.controlled_variables import controlled_variables
from surrogate.generation.control_structure.setpoints import setpoint_name
from surrogate.model.declarations import Model, engine_of
from surrogate.model.optimum_sensitivities import disturbance_row
from surrogate.sampling.runner import Runner, solve_optima
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

Scenarios = Mapping[str, Mapping[str, float]]  # by name, the disturbances that are not nominal
Weights = Mapping[str, float] | None


@dataclass(frozen=True)
class Assessment:
    """The steady-state loss of a control structure on the nonlinear model.

    Attributes
    ----------
    optimal_costs
        The optimal cost, by scenario.
    losses
        The cost above that optimum, by scenario. It is NaN where the setpoints cannot be held.
    problems
        For each scenario with no valid loss: why the solve failed, or the violated constraints.
    average
        The mean of the losses, weighted by the scenarios' probabilities.
    total
        The sum of the losses, without weights.
    """

    optimal_costs: dict[str, float]
    losses: dict[str, float]
    problems: dict[str, str]
    average: float
    total: float


def scenario_probabilities(scenarios: Scenarios, weights: Weights) -> Array:
    """Return the scenarios' weights, normalized to a sum of 1."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError("Give the scenarios as {name: {disturbance: value}}, at least one.")
    if weights is not None and set(weights) != set(scenarios):
        raise InputError(f"Give one weight for each of the scenarios {listing(scenarios)}.")
    values = as_floats(
        [1 if weights is None else weights[name] for name in scenarios], "The weights"
    )
    if values.min() < 0 or not values.sum() > 0:
        raise InputError("The weights must be zero or more, and not all zero.")
    return values / values.sum()


def scenario_optima(engine: Engine, scenarios: Scenarios, runner: Runner | None) -> Solutions:
    """Return the optimum of each scenario, and raise SolveError if any is not found."""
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
    """Compute the steady-state loss of holding signals, or c = H y, at fixed setpoints.

    Parameters
    ----------
    model
        The plant with its existing loops.
    scenarios
        For each scenario's name, the disturbances that are not nominal.
    held
        Setpoints by the name of a signal, or `ControlledVariables`. By default the model's inputs
        stay at their nominal optimum.
    weights
        The relative probability of each scenario, equal by default.
    runner
        The `Runner` that does the solves.

    Returns
    -------
    Assessment
        The losses. A warning names each scenario that has no valid loss.

    Raises
    ------
    InputError
        If the model has no inputs, or the scenarios, weights or held signals are invalid.
    SolveError
        If a scenario has no optimum that can be found.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> m = Submodel("parabola")
    >>> u, d = m.input("u", guess=0), m.disturbance("d", nominal=0, bounds=(-1, 1))
    >>> m.minimize((u - d) ** 2)
    >>> round(assess(m, {"high": {"d": 0.5}}).average, 3)
    0.25
    """
    engine = engine_of(model)
    layout = engine.layout
    probabilities = scenario_probabilities(scenarios, weights)
    optima = scenario_optima(engine, scenarios, runner)
    if not isinstance(held, ControlledVariables):
        held = held or {v.name: x for v, x in zip(layout.inputs, engine.nominal.values)}
        setpoints = {setpoint_name(name): value for name, value in held.items()}
        held = controlled_variables(model, controlled=list(held), setpoints=setpoints)
    surface = Surface(engine, held, runner)
    nominal = np.tile([v.value for v in held.gridded], (len(optima), 1))
    solutions = surface.solve(np.c_[optima.points, nominal], "assessing")
    optimal_costs = optima.values[:, layout.cost]
    losses = solutions.values[:, layout.cost] - optimal_costs
    problems = {}
    for name, failure, violated in zip(
        scenarios, solutions.failures, engine.violations(solutions.values)
    ):
        if failure:
            problems[name] = failure
        elif violated.any():
            limits = layout.limit_names(np.flatnonzero(violated).tolist())
            problems[name] = f"it violates {listing(limits)}"
    for name, problem in problems.items():
        warn(f"Holding {listing(held.measurements)} has no valid loss in {name!r}: {problem}.")
    return Assessment(
        optimal_costs=dict(zip(scenarios, optimal_costs.tolist())),
        losses=dict(zip(scenarios, losses.tolist())),
        problems=problems,
        average=float(probabilities @ losses),
        total=float(losses.sum()),
    )
