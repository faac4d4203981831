"""A recycle flowsheet optimized over its envelope, on each tool's surrogates."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.stats import qmc

from pipelines.benchmarks.warm_ipopt import WarmIpopt, on_equations
from pipelines.peers.fits import Data, Fit, Tool, best_fit
from pipelines.peers.judging import Optimizer, Verdict, judge, rigorous_optima
from pipelines.peers.plants import Plant, Unit
from surrogate import Flowsheet
from surrogate._arrays import Array
from surrogate.algebraic.translation.model import translate

Ranges = dict[str, tuple[float, float]]

_RANDOM_SCENARIOS = 20
_MARGIN = 0.15  # of an axis's range over the optima, on either side
_LEAST_MARGIN = 0.02  # of its size, for an axis that hardly moves
_TEST_POINTS = 100  # they choose a peer's setting, and are not counted as its solves
_STEP = 1e-6  # of an axis's range, for the slopes
# A kriging's large weights cancel, and their round-off keeps Ipopt from its usual tolerance.
_TOLERANT = {"tol": 1e-6, "acceptable_tol": 1e-3, "acceptable_iter": 3}


@dataclass(frozen=True)
class Runs:
    """For one output: the runs to fit, and others that choose among a tool's settings."""

    data: Data
    test: Data


def ranges_around(plant: Plant, optima: Sequence[Mapping[str, float]]) -> Ranges:
    """A tight box for each unit. A user would have to find these before any optimum is known."""
    ranges = {}
    for name in (name for unit in plant.units for name in unit.axes):
        values = np.array([optimum[name] for optimum in optima])
        margin = max(_MARGIN * np.ptp(values), _LEAST_MARGIN * np.abs(values).max())
        least, most = plant.bounds.get(name, (-np.inf, np.inf))
        ranges[name] = max(values.min() - margin, least), min(values.max() + margin, most)
    return ranges


def run_unit(unit: Unit, ranges: Ranges, count: int, seed: int) -> dict[str, Runs]:
    """On a space-filling Latin hypercube. Slopes are free, as they are to us."""
    lower, upper = np.array([ranges[name] for name in unit.axes]).T
    design = qmc.LatinHypercube(len(lower), optimization="random-cd", seed=seed).random(count)
    # Stretched to reach the box's faces, on which an optimum may lie
    design = (design - design.min(axis=0)) / np.ptp(design, axis=0)
    x = lower + design * (upper - lower)
    test_x = np.random.default_rng(seed).uniform(lower, upper, (_TEST_POINTS, len(lower)))
    steps = _STEP * (upper - lower)
    moves = np.vstack([np.zeros(len(steps)), np.diag(steps)])
    around = np.array([[unit.simulate(*(point + move)) for move in moves] for point in x])
    y, slopes = around[:, 0], (around[:, 1:] - around[:, :1]) / steps[:, None]
    test_y = np.array([unit.simulate(*point) for point in test_x])
    return {
        name: Runs(Data(x, y[:, k], slopes[:, :, k]), Data(test_x, test_y[:, k]))
        for k, name in enumerate(unit.outputs)
    }


def on_fits(
    plant: Plant, fits: Mapping[str, Fit], ranges: Ranges, start: Mapping[str, float]
) -> Optimizer:
    """The Pyomo model is translated once, so no solve pays for writing a file."""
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
    model.rows.add(plant.excess(v) <= 0)
    model.objective = pyo.Objective(expr=plant.objective(v), sense=plant.sense)
    for name in plant.envelope:
        v[name].fix()

    # What is kept comes first among the parameters, or among the variables.
    kept = [v[name] for name in (*plant.envelope, *plant.inputs)]
    program = translate(model, keep=kept, parametric=True).program
    given, wanted = np.arange(len(plant.envelope)), np.arange(len(plant.inputs))
    return _by_ipopt(WarmIpopt(program, given, wanted, **_TOLERANT))


def _by_ipopt(ipopt: WarmIpopt) -> Optimizer:
    return lambda values: ipopt.answer if np.isfinite(ipopt.solve(values)) else None


def on_our_surrogates(plant: Plant, sheet: Flowsheet) -> Optimizer:
    """The real inputs are those that the surrogates state, with no help from the models."""

    def optimize(values: Array) -> Array:
        for name, value in zip(plant.envelope, values.tolist()):
            sheet[name].fix(value)
        found = sheet.solve(check=False).values
        return np.array([found[name] for name in plant.inputs])

    return optimize


def compare(
    plant: Plant, tools: Sequence[Tool], *, multiples: Sequence[float], seed: int
) -> Iterator[str]:
    """The lines of a table. The `tools` get these multiples of the solves that our build took."""
    optima = rigorous_optima(plant, _RANDOM_SCENARIOS, seed)
    yield f"{plant.name}: the worst of {len(optima)} scenarios\n"
    yield "| Tool | Solves | Build (s) | Objective (%) | Limit (%) | Unsolved | Re-solve (ms) |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    ipopt = on_equations(plant.flowsheet(), list(plant.envelope), plant.inputs)
    yield _row("Ipopt on the equations", 0, 0.0, judge(plant, _by_ipopt(ipopt), optima))

    sheet, start = plant.flowsheet(), time.process_time()
    solves = sheet.build(seed=seed).solves
    seconds = time.process_time() - start
    yield _row("`build`", solves, seconds, judge(plant, on_our_surrogates(plant, sheet), optima))

    ranges = ranges_around(plant, optima)
    for multiple in multiples:
        count = round(multiple * solves / len(plant.units))
        runs: dict[str, Runs] = {}
        for unit in plant.units:
            runs |= run_unit(unit, ranges, count, seed)
        for tool in tools:
            best = {name: best_fit(tool.settings, r.data, r.test) for name, r in runs.items()}
            optimizer = on_fits(plant, {n: b.fit for n, b in best.items()}, ranges, optima[0])
            seconds = sum(scored.seconds for scored in best.values())
            verdict = judge(plant, optimizer, optima)
            yield _row(tool.name, count * len(plant.units), seconds, verdict)


def _row(name: str, solves: int, seconds: float, verdict: Verdict) -> str:
    return (
        f"| {name} | {solves} | {seconds:.1f} | {100 * verdict.error:.2g} | "
        f"{100 * verdict.excess:.2g} | {verdict.unsolved} | {1000 * verdict.seconds:.1f} |"
    )
