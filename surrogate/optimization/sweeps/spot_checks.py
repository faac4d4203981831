"""Spot checks of a sweep on surrogates: some random rows, solved on the rigorous models too."""

from collections.abc import Iterator

import numpy as np

from surrogate._acceptance import ACCEPTANCE_MARGIN, objective_scale
from surrogate._arrays import Array
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.sweeps.columns import SweepColumns
from surrogate.sampling.runner import report_progress

_NOTABLE_ERROR = 0.01  # of the objective, for surrogates that claim no tolerance


def rows_to_check(
    count: int, checks: int, request: Request, glass_box: GlassBoxNLP
) -> Iterator[int]:
    """Yield `checks` seeded indices out of `count`, and report the progress."""
    chosen: Array = np.random.default_rng(0).permutation(count)[:checks]
    for done, k in enumerate(chosen.tolist(), 1):
        yield k
        report_progress(
            request.runner, f"{glass_box.wiring.name}: checking rows", done, len(chosen)
        )


def enter_check(
    table_columns: SweepColumns, row: int, result: FlowsheetResult, tolerance: float
) -> None:
    """Record a row's rigorous objectives, and mark it as doubtful if they contradict it."""
    real, best = result.objective_rigorous_at_point, result.objective_rigorous_optimum
    objectives = {"rigorous objective": real, "rigorous optimum": best}
    table_columns.enter(
        row, "checks", {k: np.nan if x is None else x for k, x in objectives.items()}
    )
    predicted, largest = table_columns.objective[row], np.nanmax(np.abs(table_columns.objective))
    allowed = ACCEPTANCE_MARGIN * tolerance or _NOTABLE_ERROR
    for name, value in objectives.items():
        if value is not None and abs(predicted - value) > allowed * objective_scale(value, largest):
            table_columns.mark_doubtful(
                row, f"The {name} is {value:.6g}, and other rows may be as far off."
            )
            break
    for note in result.warnings:
        table_columns.mark_doubtful(row, note)
