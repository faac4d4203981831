"""Benchmarks of re-optimizing a flowsheet, exactly or on surrogates, against warm-started Ipopt."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowsheets import recycle_plant, two_step_plant, williams_otto
from flowsheets.evaporator import evaporator
from pipelines.benchmarks.timing import Timings, cpu_time
from pipelines.benchmarks.warm_ipopt import WarmIpopt, full_space_ipopt
from surrogate import Flowsheet, from_pyomo, generate
from surrogate._arrays import Array
from surrogate.algebraic.translation.model import translate
from surrogate.optimization.flowsheet import wiring_of

_RESOLVES, _SCENARIOS = 20, 1000
_MIN_SOLVED_FRACTION = 0.9  # of the scenarios, by the peer
_MIN_OBJECTIVE_SCALE = 0.02  # of the largest, as in a flowsheet's tolerance


@dataclass(frozen=True)
class _ReoptimizationCase:
    """A flowsheet, the `ranges` of its parameters, and its rigorous peer."""

    sheet: Flowsheet
    ranges: dict[str, tuple[float, float]]
    peer: WarmIpopt
    tolerance: float


def _reformer() -> _ReoptimizationCase:
    """Return the reformer as one surrogate of the whole plant's optimum, the most compact form."""
    from surrogate.idaes import use_bundled_solver

    use_bundled_solver()
    from flowsheets import reformer

    model = reformer.plant()
    rigorous = reformer.flowsheet(model)
    rigorous.solve()
    rigorous.load_into(model)
    given = reformer.disturbances(model)
    intervals = [(values[0], values[-1]) for values in (reformer.CONVERSIONS, reformer.PRESSURES)]
    whole = from_pyomo(
        model,
        inputs=reformer.decisions(model),
        disturbances=dict(zip(given, zip(given.values(), intervals))),
        outputs={"H2": model.fs.hydrogen.expr},
    )
    sheet = Flowsheet()
    sheet.add("plant", generate(whole, method="optimal", tolerance={"H2": 5e-4}, validation=20))
    sheet.maximize(sheet["plant.H2"])
    program = translate(model, keep=list(given.values()), parametric=True).program
    ranges = {f"plant.{name}": interval for name, interval in zip(given, intervals)}
    return _ReoptimizationCase(sheet, ranges, WarmIpopt(program, [0, 1]), 1e-4)


def _evaporator() -> _ReoptimizationCase:
    surrogate = generate(evaporator(), tolerance=1e-4, active_set="setpoints")
    sheet, rigorous = Flowsheet(), Flowsheet()
    sheet.add("unit", surrogate, model=evaporator())
    rigorous.add("unit", evaporator())
    for flowsheet in (sheet, rigorous):
        flowsheet.minimize(flowsheet["unit.J"])
    ranges = {f"unit.{v.name}": (v.lower, v.upper) for v in surrogate.inputs[:3]}
    return _ReoptimizationCase(sheet, ranges, full_space_ipopt(rigorous, list(ranges)), 1e-3)


def _built_case(make: Callable[[], Flowsheet], tolerance: float = 1e-3) -> _ReoptimizationCase:
    sheet = make()
    ranges = dict(sheet.build(tolerance).envelope)
    return _ReoptimizationCase(sheet, ranges, full_space_ipopt(make(), list(ranges)), tolerance)


def _exact_case(make: Callable[[], Flowsheet]) -> _ReoptimizationCase:
    sheet = make()
    ranges = {name: (v.lower, v.upper) for name, v in wiring_of(sheet).envelope.items()}
    return _ReoptimizationCase(sheet, ranges, full_space_ipopt(make(), list(ranges)), 1e-5)


_PLANTS: dict[str, Callable[[], _ReoptimizationCase]] = {
    "evaporator": _evaporator,
    "reformer": _reformer,
    "williams-otto": lambda: _built_case(williams_otto.plant),
    "ten-units": lambda: _built_case(two_step_plant.plant),
    "exact-recycle": lambda: _exact_case(recycle_plant.plant),
    "exact-williams-otto": lambda: _exact_case(williams_otto.plant),
    "exact-ten-units": lambda: _exact_case(two_step_plant.plant),
}


def _solve_and_time(solve: Callable[[Array], float], values: Array) -> tuple[float, float]:
    start = time.process_time()
    return solve(values), time.process_time() - start


def _compare(
    plant: _ReoptimizationCase, count: int, ours: Callable[[Array], Any], repeats: int
) -> Timings:
    """Return the mean time for one of `count` random scenarios, ours and the peer's.

    Scenarios in which the peer fails are not charged to it, but we must solve them all.
    """
    lower, upper = np.array(list(plant.ranges.values())).T
    scenarios = np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))
    objectives, times = np.array(ours(scenarios)), []
    for _ in range(repeats):
        theirs, peer_times = np.transpose(
            [_solve_and_time(plant.peer.solve, values) for values in scenarios]
        )
        is_solved = np.isfinite(theirs)
        allowed = plant.tolerance * np.maximum(
            np.abs(objectives), _MIN_OBJECTIVE_SCALE * np.abs(objectives).max()
        )
        agrees = np.abs(objectives - theirs) <= allowed
        if is_solved.mean() < _MIN_SOLVED_FRACTION or not agrees[is_solved].all():
            raise RuntimeError(f"the peer solved {is_solved.sum()}, and agrees in {agrees.sum()}")
        times.append((cpu_time(lambda: ours(scenarios)) / count, peer_times[is_solved].mean()))
    return min(first for first, _ in times), min(second for _, second in times)


def time_resolve(name: str) -> Timings:
    """Time one re-solve of the plant `name` after its parameters have changed."""
    plant = _PLANTS[name]()

    def solve(values: Array) -> float:
        for key, value in zip(plant.ranges, values.tolist()):
            plant.sheet[key].fix(value)
        return float(plant.sheet.solve(check=False).objective)

    return _compare(plant, _RESOLVES, lambda scenarios: list(map(solve, scenarios)), repeats=5)


def time_sweep(name: str) -> Timings:
    """Time a sweep at the defaults, which check a few rows on the rigorous model if it exists."""
    plant = _PLANTS[name]()

    def sweep(scenarios: Array) -> Any:
        return plant.sheet.sweep(dict(zip(plant.ranges, scenarios.T)))["objective"]

    plant.sheet.solve()
    ours, theirs = _compare(plant, _SCENARIOS, sweep, repeats=1)
    return _SCENARIOS * ours, _SCENARIOS * theirs
