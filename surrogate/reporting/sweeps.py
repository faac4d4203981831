"""The report's chapter on a parametric sweep: its verdict, its sections and its rows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogate.errors import InputError
from surrogate.optimization.sweeps.columns import OPTIMAL
from surrogate.optimization.sweeps.table import Sweep
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Finding,
    Note,
    PagePart,
    Rank,
    TablePart,
    chapter,
    format_quantity,
    format_value,
)
from surrogate.reporting.sweep_map import regime_map
from surrogate.reporting.sweep_plots import result_plots
from surrogate.reporting.sweep_regimes import find_regimes, regime_parts
from surrogate.reporting.sweep_rows import SweepRows
from surrogate.reporting.sweep_spread import spread_section

_MAX_ROWS = 100
_LOCAL_OPTIMA = "local optima"


@chapter.register
def _sweep_chapter(sweep: Sweep) -> Chapter:
    rows = SweepRows(sweep)
    if not len(rows):
        raise InputError("This sweep has no rows, so there is no report.")
    parts: list[PagePart] = []
    data: dict[str, Any] = {"units": sweep.units, "outputs": sweep.outputs}
    if rows.is_solved.any():
        regimes = find_regimes(rows)
        spread_parts, spread_data = spread_section(rows)
        parts += result_plots(rows, regimes)
        parts += regime_parts(rows, regimes, regime_map(rows, regimes))
        parts += spread_parts
        data |= spread_data | regimes.data()
    parts += _row_parts(rows)
    data["columns"] = sweep.columns
    return Chapter("Sweep", _findings(rows), parts, {"sweep": data}, rank=Rank.ANSWER)


def _findings(rows: SweepRows) -> list[Finding]:
    if not rows.is_solved.any():
        return [Finding("failure", f"None of the sweep's {len(rows):,} rows has a solution.")]
    summary = Finding("ok", _summary(rows))
    others = Counter(status for status in rows["status"].tolist() if status != OPTIMAL)
    if not others:
        return [summary]
    tally = ", ".join(f"{number:,} {status}" for status, number in others.items())
    return [summary, Finding("warning", f"Not all rows are {_good_status(rows)}: {tally}.")]


def _summary(rows: SweepRows) -> str:
    counted = f"{len(rows.solved):,} of {len(rows):,} scenarios"
    if not rows.has_objective:
        return f"{counted} were simulated."
    objectives, unit = rows["objective"][rows.solved], rows.sweep.units.get("objective", "")
    text = (
        f"{counted} have an optimum, with objectives from "
        f"{format_value(objectives.min(), 6)} to {format_quantity(objectives.max(), unit)}."
    )
    if "rigorous objective" in rows.sweep.columns:
        errors = np.abs(rows["rigorous objective"] - rows["objective"])
        if (is_checked := np.isfinite(errors)).any():
            largest = format_quantity(errors[is_checked].max(), unit, 2)
            text += (
                f" In {is_checked.sum()} checked rows, the objective's error is up to {largest}."
            )
    if count := _rows_with_several_optima(rows):
        text += (
            f" Several local optima were found in {count:,} of them, up to "
            f"{np.nanmax(rows[_LOCAL_OPTIMA]):.0f} in one. Each row has the best that was found."
        )
    return text


def _rows_with_several_optima(rows: SweepRows) -> int:
    if not rows.has_objective or _LOCAL_OPTIMA not in rows.sweep.columns:
        return 0
    return int((rows[_LOCAL_OPTIMA][rows.solved] > 1).sum())


def _good_status(rows: SweepRows) -> str:
    """Return the page's word for the status "optimal", which a simulation's rows have too."""
    return OPTIMAL if rows.has_objective else "cleanly solved"


def _row_parts(rows: SweepRows) -> list[PagePart]:
    sweep, parts = rows.sweep, list[PagePart]()
    front = [*sweep.labels, *sweep.given, "status"]
    if others := np.flatnonzero(rows["status"] != OPTIMAL).tolist():
        title = f"Rows that are not {_good_status(rows)} ({len(others):,})"
        parts.append(Collapsible(title, _row_table(rows, [*front, "message"], others)))
    shown = [*front, "objective"] if rows.has_objective else front
    shown = [*shown, *sweep.choices, *sweep.decisions, *sweep.outputs]
    if _rows_with_several_optima(rows):
        shown.append(_LOCAL_OPTIMA)
    return [*parts, Collapsible("Rows", _row_table(rows, shown, range(len(rows))))]


def _row_table(rows: SweepRows, names: Sequence[str], members: Sequence[int]) -> list[PagePart]:
    def cell(key: str, row: int) -> object:
        is_simulated = key == "status" and rows[key][row] == OPTIMAL and not rows.has_objective
        return "solved" if is_simulated else rows[key][row]

    cells = [[row + 1, *(cell(key, row) for key in names)] for row in members[:_MAX_ROWS]]
    parts: list[PagePart] = [TablePart(["Row", *map(rows.title, names)], cells, 6)]
    if len(members) > _MAX_ROWS:
        parts.append(Note(f"The first {_MAX_ROWS} rows are shown. All are in report.json."))
    return parts
