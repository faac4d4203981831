"""The optimality gap and constraint violation of a tool's inputs on the open-loop plant."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from pipelines.peers.plants import PeerPlant
from surrogate._arrays import Array
from surrogate._tolerances import SOLVE_ACCURACY

_TIMED_PASSES = 3

# From the values of the envelope to those of the real inputs, or to None if it finds no optimum
InputOptimizer = Callable[[Array], Array | None]


@dataclass(frozen=True)
class OptimizerScore:
    """The worst results of an optimizer over the scenarios that it solved.

    `gap` is the relative distance of the true objective from the optimum, and `violation` the
    relative violation of the constraint. `seconds` is the mean time of a solve.
    """

    gap: float
    violation: float
    unsolved: int
    seconds: float


def rigorous_optima(plant: PeerPlant, count: int, seed: int) -> list[dict[str, float]]:
    """Return the optima at the envelope's centre, at its corners, and at `count` random points."""
    lower, upper = np.array(list(plant.envelope.values())).T
    inside = np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))
    sheet, optima = plant.flowsheet(), []
    for values in [(lower + upper) / 2, *itertools.product(*zip(lower, upper)), *inside]:
        for name, value in zip(plant.envelope, values):
            sheet[name].fix(float(value))
        optima.append(plant.variables(sheet.solve().values))
    return optima


def steady_state(plant: PeerPlant, near: dict[str, float], inputs: Array) -> dict[str, float]:
    """Solve the rigorous plant at these inputs, in the scenario of the state `near`."""
    given = near | dict(zip(plant.inputs, inputs.tolist()))
    unknown = [name for name in near if name not in (*plant.envelope, *plant.inputs)]
    start = np.array([near[name] for name in unknown])

    def state(multiples: Array) -> dict[str, float]:
        return given | dict(zip(unknown, (multiples * start).tolist()))

    def residuals(multiples: Array) -> list[float]:
        v = state(multiples)
        rows = plant.balances(v)
        for unit in plant.units:
            outputs = unit.simulate(*(v[name] for name in unit.axes))
            rows += [v[name] - value for name, value in zip(unit.outputs, outputs)]
        return rows

    solution = root(
        residuals, np.ones(len(start)), tol=1e-12, options={"factor": 0.1, "eps": 1e-12}
    )
    if np.abs(solution.fun).max() > SOLVE_ACCURACY:
        raise RuntimeError(f"The plant has no steady state near its optimum with {given}.")
    return state(solution.x)


def score_optimizer(
    plant: PeerPlant, optimizer: InputOptimizer, optima: Sequence[dict[str, float]]
) -> OptimizerScore:
    """Apply an optimizer's inputs to the rigorous plant in each optimum's scenario, and time it."""
    scenarios = [np.array([optimum[name] for name in plant.envelope]) for optimum in optima]
    gaps, violations = [], []
    for values, optimum in zip(scenarios, optima):
        if (inputs := optimizer(values)) is None:
            continue
        state = steady_state(plant, optimum, inputs)
        gaps.append(abs(plant.objective(state) / plant.objective(optimum) - 1))
        violations.append(max(plant.violation(state), 0.0))
    times = []
    for _ in range(_TIMED_PASSES):
        start = time.process_time()
        for values in scenarios:
            optimizer(values)
        times.append((time.process_time() - start) / len(scenarios))
    return OptimizerScore(
        gap=max(gaps, default=np.nan),
        violation=max(violations, default=np.nan),
        unsolved=len(optima) - len(gaps),
        seconds=min(times),
    )
