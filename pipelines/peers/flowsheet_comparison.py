"""Comparison of tools by optimizing a recycle flowsheet on their surrogates, over its envelope."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.stats import qmc

from pipelines.benchmarks.warm_ipopt import WarmIpopt, full_space_ipopt
from pipelines.peers.optimality_gap import (
    InputOptimizer,
    OptimizerScore,
    rigorous_optima,
    score_optimizer,
)
from pipelines.peers.plants import PeerPlant, SampledUnit
from pipelines.peers.tool_interface import FittingTool, LabelledPoints, PeerFit, best_fit
from surrogate import Flowsheet
from surrogate._arrays import Array
from surrogate.algebraic.translation.model import translate

Ranges = dict[str, tuple[float, float]]

_RANDOM_SCENARIOS = 20
_MARGIN = 0.15  # of an axis's range over the optima, on either side
_MIN_MARGIN = 0.02  # of its magnitude, for an axis that hardly varies
_TEST_POINTS = 100  # they choose a peer's setting, and are not counted as its solves
_DIFFERENCE_STEP = 1e-6  # of an axis's range, for the gradients
# A kriging's large weights cancel, and their round-off keeps Ipopt from its usual tolerance.
_LOOSE_TOLERANCES = {"tol": 1e-6, "acceptable_tol": 1e-3, "acceptable_iter": 3}


@dataclass(frozen=True)
class UnitSamples:
    """One output's training set, and the validation set that chooses among a tool's settings."""

    training: LabelledPoints
    validation: LabelledPoints


def sampling_ranges(plant: PeerPlant, optima: Sequence[Mapping[str, float]]) -> Ranges:
    """Return a tight box around the optima for each unit's axes.

    This favours the peers: a user would have to find these ranges before any optimum is known.
    """
    ranges = {}
    for name in (name for unit in plant.units for name in unit.axes):
        values = np.array([optimum[name] for optimum in optima])
        margin = max(_MARGIN * np.ptp(values), _MIN_MARGIN * np.abs(values).max())
        lower_bound, upper_bound = plant.bounds.get(name, (-np.inf, np.inf))
        ranges[name] = (
            max(values.min() - margin, lower_bound),
            min(values.max() + margin, upper_bound),
        )
    return ranges


def sample_unit(unit: SampledUnit, ranges: Ranges, count: int, seed: int) -> dict[str, UnitSamples]:
    """Sample a unit on a space-filling Latin hypercube, with gradients by forward differences.

    The gradients are not counted as solves, since ours are not either.
    """
    lower, upper = np.array([ranges[name] for name in unit.axes]).T
    design = qmc.LatinHypercube(len(lower), optimization="random-cd", seed=seed).random(count)
    # Stretched to reach the box's faces, on which an optimum may lie
    design = (design - design.min(axis=0)) / np.ptp(design, axis=0)
    x = lower + design * (upper - lower)
    test_x = np.random.default_rng(seed).uniform(lower, upper, (_TEST_POINTS, len(lower)))
    steps = _DIFFERENCE_STEP * (upper - lower)
    offsets = np.vstack([np.zeros(len(steps)), np.diag(steps)])
    stencil = np.array([[unit.simulate(*(point + offset)) for offset in offsets] for point in x])
    y, gradients = stencil[:, 0], (stencil[:, 1:] - stencil[:, :1]) / steps[:, None]
    test_y = np.array([unit.simulate(*point) for point in test_x])
    return {
        name: UnitSamples(
            LabelledPoints(x, y[:, k], gradients[:, :, k]), LabelledPoints(test_x, test_y[:, k])
        )
        for k, name in enumerate(unit.outputs)
    }


def optimizer_on_fits(
    plant: PeerPlant, fits: Mapping[str, PeerFit], ranges: Ranges, start: Mapping[str, float]
) -> InputOptimizer:
    """Return an optimizer of the plant's balances with `fits` in place of its units.

    The Pyomo model is translated once, so no solve includes the time to write a file.
    """
    model = pyo.ConcreteModel()
    bounds = plant.bounds | ranges
    v = model.v = pyo.Var(
        list(start), initialize=start, bounds=lambda _, name: bounds.get(name, (None, None))
    )
    model.rows = pyo.ConstraintList()
    model.fits = pyo.Block(list(fits))
    for unit in plant.units:
        axes = [v[name] for name in unit.axes]
        for name in unit.outputs:
            model.rows.add(v[name] == fits[name].write(model.fits[name], axes))
    for balance in plant.balances(v):
        model.rows.add(balance == 0)
    model.rows.add(plant.violation(v) <= 0)
    model.objective = pyo.Objective(expr=plant.objective(v), sense=plant.sense)
    for name in plant.envelope:
        v[name].fix()

    # What is kept comes first among the parameters, or among the variables.
    kept = [v[name] for name in (*plant.envelope, *plant.inputs)]
    program = translate(model, keep=kept, parametric=True).program
    parameter_indices, variable_indices = (
        np.arange(len(plant.envelope)),
        np.arange(len(plant.inputs)),
    )
    return _ipopt_optimizer(
        WarmIpopt(program, parameter_indices, variable_indices, **_LOOSE_TOLERANCES)
    )


def _ipopt_optimizer(ipopt: WarmIpopt) -> InputOptimizer:
    return lambda values: ipopt.solution_values if np.isfinite(ipopt.solve(values)) else None


def optimizer_on_build(plant: PeerPlant, sheet: Flowsheet) -> InputOptimizer:
    """Return an optimizer that takes the inputs from a built flowsheet's surrogates alone."""

    def optimize(values: Array) -> Array:
        for name, value in zip(plant.envelope, values.tolist()):
            sheet[name].fix(value)
        optimum = sheet.solve(check=False).values
        return np.array([optimum[name] for name in plant.inputs])

    return optimize


def compare(
    plant: PeerPlant, tools: Sequence[FittingTool], *, multiples: Sequence[float], seed: int
) -> Iterator[str]:
    """Yield the lines of a table. The `tools` get these multiples of the solves of our build."""
    optima = rigorous_optima(plant, _RANDOM_SCENARIOS, seed)
    yield f"{plant.name}: the worst of {len(optima)} scenarios\n"
    yield "| Tool | Solves | Build (s) | Objective (%) | Violation (%) | Unsolved | Re-solve (ms) |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    ipopt = full_space_ipopt(plant.flowsheet(), list(plant.envelope), plant.inputs)
    yield _table_row(
        "Ipopt on the equations", 0, 0.0, score_optimizer(plant, _ipopt_optimizer(ipopt), optima)
    )

    sheet, start = plant.flowsheet(), time.process_time()
    solves = sheet.build(seed=seed).solves
    seconds = time.process_time() - start
    yield _table_row(
        "`build`", solves, seconds, score_optimizer(plant, optimizer_on_build(plant, sheet), optima)
    )

    ranges = sampling_ranges(plant, optima)
    for multiple in multiples:
        count = round(multiple * solves / len(plant.units))
        samples: dict[str, UnitSamples] = {}
        for unit in plant.units:
            samples |= sample_unit(unit, ranges, count, seed)
        for tool in tools:
            best = {
                name: best_fit(tool.settings, r.training, r.validation)
                for name, r in samples.items()
            }
            optimizer = optimizer_on_fits(
                plant, {n: b.fit for n, b in best.items()}, ranges, optima[0]
            )
            seconds = sum(scored.seconds for scored in best.values())
            score = score_optimizer(plant, optimizer, optima)
            yield _table_row(tool.name, count * len(plant.units), seconds, score)


def _table_row(name: str, solves: int, seconds: float, score: OptimizerScore) -> str:
    return (
        f"| {name} | {solves} | {seconds:.1f} | {100 * score.gap:.2g} | "
        f"{100 * score.violation:.2g} | {score.unsolved} | {1000 * score.seconds:.1f} |"
    )
