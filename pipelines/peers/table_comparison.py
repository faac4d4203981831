"""Comparison of tools on the same tables: the error on withheld rows, and the time to fit."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from pipelines import table_problems
from pipelines.peers.tool_interface import (
    FIT_TABLE,
    FittingTool,
    LabelledPoints,
    ScoredFit,
    best_fit,
)
from pipelines.table_problems import RegressionProblem, TrainTestSplit

_FUNCTION_ROWS = 80
_MAX_ROWS = 100  # of a simulator's table; the peers' kriging is slow on more


def function_tables(seed: int) -> Iterator[RegressionProblem]:
    """Yield the analytic test problems that have 80 rows."""
    for problem in table_problems.function_problems([seed]):
        if len(problem.splits[0].x) == _FUNCTION_ROWS:
            yield problem


def simulator_tables(folder: Path, seed: int) -> Iterator[RegressionProblem]:
    """Yield one split of each simulator's output. All rows that are not fitted are its test set."""
    for problem in table_problems.simulator_problems(folder, seed):
        split = problem.splits[0]
        order = np.random.default_rng(seed).permutation(len(split.x))
        kept, spare = order[:_MAX_ROWS], order[_MAX_ROWS:]
        test_x, test_y = np.r_[split.test_x, split.x[spare]], np.r_[split.test_y, split.y[spare]]
        smaller = TrainTestSplit(split.x[kept], split.y[kept], test_x, test_y)
        yield RegressionProblem(problem.group, problem.name, [smaller])


def _score(tool: FittingTool, problem: RegressionProblem) -> ScoredFit:
    (split,) = problem.splits
    data, test = LabelledPoints(split.x, split.y), LabelledPoints(split.test_x, split.test_y)
    scored = best_fit([*tool.settings, *tool.for_noise], data, test)
    figures = f"{scored.error / np.ptp(split.y):.2g} of the range, {scored.seconds:.2g} s"
    print(f"{problem.name}, {tool.name}: {figures}", file=sys.stderr, flush=True)
    return scored


def compare(
    title: str, problems: Sequence[RegressionProblem], peers: Sequence[FittingTool]
) -> Iterator[str]:
    """Yield the lines of a table of each tool's error and time over ours. Above 1 we lead."""
    ours = [_score(FIT_TABLE, problem) for problem in problems]
    yield f"{title}: {len(problems)} outputs, fitted in {sum(s.seconds for s in ours):.3g} s\n"
    yield "| Tool | Error / ours: median | geometric mean | least | Beats ours | Time / ours |"
    yield "|---|--:|--:|--:|--:|--:|"
    for tool in peers:
        theirs = [_score(tool, problem) for problem in problems]
        ratios = [their.error / our.error for their, our in zip(theirs, ours)]
        time = sum(s.seconds for s in theirs) / sum(s.seconds for s in ours)
        errors = f"{median(ratios):.3g} | {geometric_mean(ratios):.3g} | {min(ratios):.2g}"
        yield f"| {tool.name} | {errors} | {sum(ratio < 1 for ratio in ratios)} | {time:.2g} |"
