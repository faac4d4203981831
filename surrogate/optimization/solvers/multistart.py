"""Several starts, and the distinct optima at which they end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.result import FlowsheetResult, LocalOptimum
from surrogate.optimization.solvers.starts import spread_starts
from surrogate.sampling.runner import Runner, report_progress

_SAME_OBJECTIVE = 1e-6  # of its size
_SAME_DECISION = 1e-3  # of its size
_ZERO_OBJECTIVE, _ZERO_DECISION = 1e-9, 1e-6  # near zero, where shares say nothing


@dataclass(frozen=True)
class _Ending:
    result: FlowsheetResult
    x: Array
    states: list[Array | None]


def go_to_best(
    frame: GlassBoxNLP, count: int, solve: Callable[[], FlowsheetResult], runner: Runner
) -> tuple[LocalOptimum, ...]:
    """The first start is the present point. The best optimum is left in the Pyomo variables."""
    present, sense = frame.present_start(), frame.program.sense
    endings, failures = [], []
    label = f"{frame.wiring.name}: starts"
    for done, start in enumerate([present, *spread_starts(frame, present, count - 1)]):
        report_progress(runner, label, done, count)
        frame.load(start)
        try:
            result = solve()
            endings.append(_Ending(result, frame.present(), [m.last for m in frame.members]))
        except SolveError as error:
            failures.append(error)
        for member in frame.members:
            member.last = None
    report_progress(runner, label, count, count)
    if not endings:
        frame.load(present)
        raise failures[0]
    endings.sort(key=lambda ending: sense * ending.result.objective)
    frame.load(endings[0].x)
    for member, last in zip(frame.members, endings[0].states):
        member.last = last
    return _distinct([ending.result for ending in endings])


def _distinct(results: Sequence[FlowsheetResult]) -> tuple[LocalOptimum, ...]:
    found: list[LocalOptimum] = []
    for result in results:
        for k, known in enumerate(found):
            if _is_same(known, result):
                found[k] = replace(known, starts=known.starts + 1)
                break
        else:
            found.append(LocalOptimum(result.objective, result.decisions, starts=1))
    return tuple(found)


def _is_same(known: LocalOptimum, result: FlowsheetResult) -> bool:
    if known.decisions.keys() != result.decisions.keys():
        return False
    first = list(known.decisions.values())
    second = [result.decisions[key] for key in known.decisions]
    return bool(
        np.allclose(first, second, rtol=_SAME_DECISION, atol=_ZERO_DECISION)
        and np.isclose(known.objective, result.objective, _SAME_OBJECTIVE, _ZERO_OBJECTIVE)
    )
