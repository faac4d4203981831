"""Multistart optimization, and the distinct local optima that it finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.result import FlowsheetResult, LocalOptimum
from surrogate.optimization.solvers.starting_points import latin_hypercube_starts
from surrogate.sampling.runner import Runner, report_progress

_OBJECTIVE_RTOL = 1e-6  # two optima within these tolerances are one
_DECISION_RTOL = 1e-3
_OBJECTIVE_ATOL, _DECISION_ATOL = 1e-9, 1e-6  # for values near zero


@dataclass(frozen=True)
class _LocalSolution:
    result: FlowsheetResult
    x: Array
    states: list[Array | None]


def solve_multistart(
    glass_box: GlassBoxNLP, count: int, solve: Callable[[], FlowsheetResult], runner: Runner
) -> tuple[LocalOptimum, ...]:
    """Solve from `count` starts, and return the distinct optima, best first.

    The first start is the current point. The best optimum is left in the Pyomo variables.
    """
    first_start, sense = glass_box.current_start(), glass_box.program.sense
    solutions, failures = [], []
    label = f"{glass_box.wiring.name}: starts"
    for done, start in enumerate(
        [first_start, *latin_hypercube_starts(glass_box, first_start, count - 1)]
    ):
        report_progress(runner, label, done, count)
        glass_box.load(start)
        try:
            result = solve()
            solutions.append(
                _LocalSolution(
                    result,
                    glass_box.current_values(),
                    [unit.last_signals for unit in glass_box.units],
                )
            )
        except SolveError as error:
            failures.append(error)
        for unit in glass_box.units:
            unit.last_signals = None
    report_progress(runner, label, count, count)
    if not solutions:
        glass_box.load(first_start)
        raise failures[0]
    solutions.sort(key=lambda solution: sense * solution.result.objective)
    glass_box.load(solutions[0].x)
    for unit, last in zip(glass_box.units, solutions[0].states):
        unit.last_signals = last
    return _distinct_optima([solution.result for solution in solutions])


def _distinct_optima(results: Sequence[FlowsheetResult]) -> tuple[LocalOptimum, ...]:
    optima: list[LocalOptimum] = []
    for result in results:
        for k, known in enumerate(optima):
            if _is_same(known, result):
                optima[k] = replace(known, starts=known.starts + 1)
                break
        else:
            optima.append(LocalOptimum(result.objective, result.decisions, starts=1))
    return tuple(optima)


def _is_same(known: LocalOptimum, result: FlowsheetResult) -> bool:
    if known.decisions.keys() != result.decisions.keys():
        return False
    first = list(known.decisions.values())
    second = [result.decisions[key] for key in known.decisions]
    return bool(
        np.allclose(first, second, rtol=_DECISION_RTOL, atol=_DECISION_ATOL)
        and np.isclose(known.objective, result.objective, _OBJECTIVE_RTOL, _OBJECTIVE_ATOL)
    )
