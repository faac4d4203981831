"""The spread of a sweep's results over a sample or a grid, and the given values that cause it."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.reporting.document import Heading, Note, PagePart, TablePart
from surrogate.reporting.figures import BLUE, GREY, Axes, panels
from surrogate.reporting.sensitivity_indices import (
    MIN_SAMPLE_ROWS,
    first_order_indices,
    largest_rank_correlation,
)
from surrogate.reporting.sweep_rows import SweepRows

_PERCENTILES = {0: "Min", 5: "5 %", 25: "25 %", 50: "Median", 75: "75 %", 95: "95 %", 100: "Max"}
_MIN_ROWS = 8  # fewer are cases to be read one by one
_MAX_RESULTS, _MAX_HISTOGRAMS, _MAX_BINS = 100, 12, 40
_NOTABLE_CORRELATION = 0.2
_CHANCE_CORRELATION = 3  # over the square root of the rows: three standard errors


@dataclass(frozen=True)
class _Causes:
    """One result's first-order indices and their margins, by given value."""

    first_order_indices: dict[str, float]
    margins: dict[str, float]


def spread_section(rows: SweepRows) -> tuple[list[PagePart], dict[str, Any]]:
    """Return the section and its figures for report.json. A path or a few rows have none."""
    if rows.is_path or len(rows.solved) < _MIN_ROWS:
        return [], {}
    # A unit that is not chosen has no settings, so a result may be missing from a solved row.
    known = {name: rows.is_solved & np.isfinite(rows[name]) for name in rows.results}
    values = {name: rows[name][is_known] for name, is_known in known.items() if is_known.any()}
    if not values:
        return [], {}
    spread = {name: _statistics(column) for name, column in values.items()}
    varying = [name for name, column in values.items() if _varies(column)]
    causes = _result_causes(rows, {name: known[name] for name in varying})
    failure_causes = _failure_causes(rows)

    parts: list[PagePart] = [Heading("Spread of the results"), *_spread_table(rows, spread)]
    if varying:
        parts.append(_histograms(rows, {name: values[name] for name in varying}))
    if varying or failure_causes:
        parts += [Heading("Causes of the spread"), *_cause_parts(rows, causes, failure_causes)]
    for name, own in causes.items():
        spread[name] |= vars(own)
    return parts, {"spread": spread, "failure_causes": failure_causes}


def _statistics(values: Array) -> dict[str, Any]:
    return {
        "rows": len(values),
        "mean": values.mean(),
        "standard_deviation": values.std(),
        "percentiles": dict(zip(_PERCENTILES, np.percentile(values, list(_PERCENTILES)))),
    }


def _varies(values: Array) -> bool:
    """Return False for a constant, such as a decision at its bound, despite a solver's noise."""
    return bool(np.ptp(values) > OPTIMUM_ACCURACY * np.abs(values).max())


def _result_causes(rows: SweepRows, known: dict[str, Array]) -> dict[str, _Causes]:
    """Estimate the indices, at once for all results that are known in the same rows."""
    groups = defaultdict(list)
    for name, is_known in known.items():
        groups[is_known.tobytes()].append(name)
    causes: dict[str, _Causes] = {}
    for names in groups.values():
        members = np.flatnonzero(known[names[0]])
        causes |= dict(zip(names, _causes(rows, members, rows.matrix(names, members))))
    return {name: causes[name] for name in known if name in causes}


def _failure_causes(rows: SweepRows) -> _Causes | None:
    """Estimate the indices of the result that is 1 in a row without a solution, and else 0."""
    has_failed = ~rows.is_solved[rows.complete]
    if has_failed.all() or not has_failed.any():
        return None
    return next(iter(_causes(rows, rows.complete, has_failed[:, None].astype(float))), None)


def _causes(rows: SweepRows, members: Array, results: Array) -> list[_Causes]:
    """Return the causes of each column of `results`, or nothing if the rows are too few."""
    if len(members) < (_MIN_ROWS if rows.is_grid else MIN_SAMPLE_ROWS):
        return []
    keys = rows.varied_in(rows.complete)
    indices = first_order_indices(rows.matrix(keys, members), results, is_grid=rows.is_grid)
    return [
        _Causes(dict(zip(keys, values)), dict(zip(keys, margins)))
        for values, margins in zip(indices.values.tolist(), indices.margins.tolist())
    ]


def _spread_table(rows: SweepRows, spread: dict[str, dict[str, Any]]) -> list[PagePart]:
    header = "Result", "Rows", "Mean", "Standard deviation", *_PERCENTILES.values()
    table = []
    for name, own in list(spread.items())[:_MAX_RESULTS]:
        moments = own["mean"], own["standard_deviation"]
        table.append((rows.title(name), own["rows"], *moments, *own["percentiles"].values()))
    text = "Every row has the same weight."
    if unsolved := len(rows) - len(rows.solved):
        text += f" Rows with no {rows.answer} are left out: {unsolved:,} of {len(rows):,}."
    if len(spread) > _MAX_RESULTS:
        text += f" The first {_MAX_RESULTS} results are shown. All are in report.json."
    return [TablePart(header, table), Note(text)]


def _histograms(rows: SweepRows, values: dict[str, Array]) -> PagePart:
    def draw(axes: Axes, name: str) -> None:
        bins = min(math.ceil(math.sqrt(len(values[name]))), _MAX_BINS)
        axes.stairs(*np.histogram(values[name], bins), fill=True, color=BLUE)
        for percentile in np.percentile(values[name], (5, 95)):
            axes.axvline(percentile, color=GREY, ls="--", lw=0.8)
        axes.set(xlabel=rows.title(name), ylabel="rows")

    caption = "The results that vary. Nine rows in ten lie between the dashed lines."
    if len(values) > _MAX_HISTOGRAMS:
        caption += f" These are the first {_MAX_HISTOGRAMS} of {len(values)}."
    return panels(list(values)[:_MAX_HISTOGRAMS], draw, caption)


def _cause_parts(
    rows: SweepRows, causes: dict[str, _Causes], failure_causes: _Causes | None
) -> list[PagePart]:
    lines = list(causes.items())[:_MAX_RESULTS]
    if failure_causes:
        lines.append((f"whether a row has no {rows.answer}", failure_causes))
    parts: list[PagePart] = []
    if lines:
        header = ["Result", *lines[0][1].first_order_indices, "Sum"]
        table = []
        for name, own in lines:
            indices = list(own.first_order_indices.values())
            margin = [] if rows.is_grid else [max(own.margins.values())]
            table.append([name, *(f"{100 * x:.0f} %" for x in (*indices, sum(indices), *margin))])
        parts += [
            "The fraction of each result's variance that one given value explains alone, which is "
            "its first-order Sobol index. If the given values are independent, what the sum lacks "
            "of 100 % comes from their interactions.",
            TablePart(header if rows.is_grid else [*header, "Margin"], table),
            Note(" ".join(_caveats(rows))),
        ]
    if not rows.is_grid and len(rows.solved) < MIN_SAMPLE_ROWS:
        parts.append(
            f"{len(rows.solved)} solved rows are too few to tell what causes the spread of the "
            f"results. That takes at least {MIN_SAMPLE_ROWS}, and a few hundred to be accurate."
        )
    return parts


def _caveats(rows: SweepRows) -> list[str]:
    if rows.is_grid:
        caveats = ["The indices are those of the grid's levels, not of the ranges between them."]
    else:
        caveats = [
            "The margin is two standard errors of the line's least certain index, for a random "
            "sample. Smaller indices and differences may be chance."
        ]
    if len(rows.solved) < len(rows.complete):
        caveats.append(
            "A result's indices describe the solved rows only. Leaving out the others can make the "
            "given values dependent, which shifts the indices and their sum."
        )
    correlation = largest_rank_correlation(rows.matrix(rows.varied, rows.solved))
    chance = 0 if rows.is_grid else _CHANCE_CORRELATION / math.sqrt(len(rows.solved))
    if correlation > max(_NOTABLE_CORRELATION, chance):
        caveats.append(
            f"The given values are correlated in the solved rows, by up to {correlation:.2f} in "
            "rank. Each index then includes effects of the others, and the sum may be above or "
            "below 100 % for that reason."
        )
    return caveats
