"""The report's chapter on a parametric sweep: the optimum, and the changes of its active set."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError
from surrogate.optimization.sweeps.columns import OPTIMAL
from surrogate.optimization.sweeps.table import Sweep
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Finding,
    Heading,
    Note,
    PagePart,
    Rank,
    TablePart,
    chapter,
    format_label,
    format_quantity,
    format_value,
)
from surrogate.reporting.figures import GREY, PALETTE, Axes, panels, scatter_plot

_MAX_PLOTS, _MAX_ROWS, _MAX_CHANGES = 18, 100, 20


@dataclass(frozen=True)
class _Regimes:
    """A grouping of rows by their active set and their chosen options.

    `indices` has each row's regime, counted from 0, or -1 for a row without an optimum. `always`
    has the constraints and options common to all regimes, and `entries` each regime's others.
    """

    indices: Array
    entries: list[list[str]]
    always: list[str]


@chapter.register
def _sweep_chapter(sweep: Sweep) -> Chapter:
    columns = sweep.columns
    if not len(columns["status"]):
        raise InputError("This sweep has no rows, so there is no report.")
    is_solved = np.isfinite(columns["objective"])
    parts: list[PagePart] = []
    if is_solved.any():
        varied = [key for key in sweep.given if np.ptp(columns[key][is_solved]) > 0]
        parts += _optimum_parts(sweep, varied, np.flatnonzero(is_solved))
    parts += _non_optimal_parts(sweep)
    shown = [*sweep.labels, *sweep.given, "status", "objective", *sweep.choices, *sweep.decisions]
    parts.append(Collapsible("Rows", _row_table(sweep, shown, range(len(is_solved)))))
    data = {"sweep": {"columns": columns, "units": sweep.units}}
    return Chapter("Sweep", _findings(sweep, is_solved), parts, data, rank=Rank.ANSWER)


def _findings(sweep: Sweep, is_solved: Array) -> list[Finding]:
    columns, count = sweep.columns, len(is_solved)
    if not is_solved.any():
        return [Finding("failure", f"None of the sweep's {count:,} rows has an optimum.")]
    objectives, unit = columns["objective"][is_solved], sweep.units.get("objective", "")
    text = (
        f"{is_solved.sum():,} of {count:,} scenarios have an optimum, with objectives from "
        f"{format_value(objectives.min(), 6)} to {format_quantity(objectives.max(), unit)}."
    )
    if "rigorous objective" in columns:
        errors = np.abs(columns["rigorous objective"] - columns["objective"])
        if (is_checked := np.isfinite(errors)).any():
            largest = format_quantity(errors[is_checked].max(), unit, 2)
            text += (
                f" In {is_checked.sum()} checked rows, the objective's error is up to {largest}."
            )
    others = Counter(status for status in columns["status"].tolist() if status != OPTIMAL)
    if not others:
        return [Finding("ok", text)]
    tally = ", ".join(f"{number:,} {status}" for status, number in others.items())
    return [Finding("ok", text), Finding("warning", f"Not all rows are optimal: {tally}.")]


def _optimum_parts(sweep: Sweep, varied: Sequence[str], rows: Array) -> list[PagePart]:
    """Plot the optima and tabulate their active sets.

    If the given values all vary monotonically together, the rows form a path and are plotted along
    the first. Otherwise the objective is plotted against each given value.
    """
    columns = sweep.columns
    if varied:
        rows = rows[np.argsort(columns[varied[0]][rows], kind="stable")]
    steps = [np.diff(columns[key][rows]) for key in varied]
    is_path = all((step >= 0).all() or (step <= 0).all() for step in steps)
    is_path = is_path and all(((step == 0) | (steps[0] > 0)).all() for step in steps)
    regimes = _regimes(sweep, rows, in_order=is_path)
    parts: list[PagePart] = []
    if varied:
        parts.append(_plots(sweep, varied[:1] if is_path else varied, rows, regimes, is_path))
    parts += [Heading("Active constraints"), *_regime_table(sweep, varied, regimes)]
    if varied and is_path:
        parts += _change_table(sweep, varied[0], rows, regimes)
    if count := sum(sweep.active_set(row)[1] for row in rows.tolist()):
        text = (
            f"Rows that touch the edge of a sampled range, which is no plant constraint: {count}."
        )
        parts.append(Note(f"{text} There the settings may be less accurate than the objective."))
    return parts


def _regimes(sweep: Sweep, rows: Array, *, in_order: bool) -> _Regimes:
    """Group the rows into regimes, numbered in the rows' order or else by frequency."""
    columns, sets = sweep.columns, {}
    for row in rows.tolist():
        active = sweep.active_set(row)[0]
        sets[row] = (*active, *(f"{key} = {columns[key][row]}" for key in sweep.choices))
    counts = Counter(sets.values())
    ranked = counts if in_order else dict(counts.most_common())
    distinct = {entries: k for k, entries in enumerate(ranked)}
    indices = np.full(len(columns["status"]), -1)
    indices[list(sets)] = [distinct[entries] for entries in sets.values()]
    always = [name for name in sets[rows[0]] if all(name in entries for entries in distinct)]
    return _Regimes(indices, [[n for n in own if n not in always] for own in distinct], always)


def _regime_table(sweep: Sweep, varied: Sequence[str], regimes: _Regimes) -> list[PagePart]:
    common: list[PagePart] = (
        [f"In every row: {', '.join(regimes.always)}."] if regimes.always else []
    )
    if len(regimes.entries) == 1:
        return common or ["No constraint is known to be active in any row."]
    rows = []
    for k, entries in enumerate(regimes.entries[:_MAX_ROWS]):
        values = (sweep.columns[key][regimes.indices == k] for key in varied)
        intervals = [
            " to ".join(dict.fromkeys(map(format_value, (x.min(), x.max())))) for x in values
        ]
        rows.append((k + 1, ", ".join(entries) or "none", (regimes.indices == k).sum(), *intervals))
    active = "Active, or chosen" if sweep.choices else "Active"
    header = "Regime", active, "Rows", *(_title(sweep, key) for key in varied)
    return [*common, TablePart(header, rows)]


def _regime_changes(rows: Array, regimes: _Regimes) -> list[tuple[int, int]]:
    """Return the pairs of adjacent rows between which the regime changes."""
    pairs = itertools.pairwise(rows.tolist())
    return [(a, b) for a, b in pairs if regimes.indices[a] != regimes.indices[b]]


def _change_table(sweep: Sweep, key: str, rows: Array, regimes: _Regimes) -> list[PagePart]:
    table = []
    for a, b in _regime_changes(rows, regimes)[:_MAX_CHANGES]:
        before, after = (regimes.entries[regimes.indices[row]] for row in (a, b))
        begins = ", ".join(name for name in after if name not in before)
        ends = ", ".join(name for name in before if name not in after)
        table.append((sweep.columns[key][a], sweep.columns[key][b], begins or None, ends or None))
    header = f"Between {_title(sweep, key)}", "and", "Begins", "Ends"
    return [TablePart(header, table, 5)] if table else []


def _plots(
    sweep: Sweep, x_keys: Sequence[str], rows: Array, regimes: _Regimes, is_path: bool
) -> PagePart:
    columns, indices = sweep.columns, regimes.indices

    def draw(axes: Axes, pair: tuple[str, str]) -> None:
        y, x = (columns[key] for key in pair)
        if is_path:
            every = np.argsort(x, kind="stable")  # so that the line breaks at a failed row
            axes.plot(x[every], y[every], color=GREY, lw=0.8)
            for a, b in _regime_changes(rows, regimes)[:_MAX_CHANGES]:
                axes.axvline((x[a] + x[b]) / 2, color=GREY, ls="--", lw=0.8)
        count = len(regimes.entries)
        for k in range(count):
            label = f"regime {k + 1}" if 1 < count <= len(PALETTE) else None
            scatter_plot(axes, x[indices == k], y[indices == k], PALETTE[k % len(PALETTE)], label)
        if (is_uncertain := (indices >= 0) & (columns["status"] != OPTIMAL)).any():
            axes.plot(
                x[is_uncertain],
                y[is_uncertain],
                "o",
                mfc="none",
                mec="k",
                mew=0.5,
                label="uncertain",
            )
        if (failed := (indices < 0) & np.isfinite(x)).any():
            edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(x[failed], np.zeros(failed.sum()), "kx", ms=4, label="no optimum", **edge)
        axes.set(xlabel=_title(sweep, pair[1]), ylabel=_title(sweep, pair[0]))

    pairs = [("objective", key) for key in x_keys]
    pairs += [
        (name, _most_correlated(sweep, name, x_keys, rows)) for name in sweep.distinct_decisions
    ]
    caption = "The optimum in each scenario."
    if len(x_keys) > 1:
        caption += " Each setting is plotted against the given value with the highest correlation."
    if len(regimes.entries) > 1:
        caption += " The colour changes with the active set"
        caption += ", at the dashed lines." if is_path else "."
    if len(pairs) > _MAX_PLOTS:
        caption += f" These are the first {_MAX_PLOTS} of {len(pairs)} plots."
    return panels(pairs[:_MAX_PLOTS], draw, caption)


def _most_correlated(sweep: Sweep, name: str, given: Sequence[str], rows: Array) -> str:
    """Return the given value with which a setting correlates most."""
    y = sweep.columns[name][rows]
    is_known = np.isfinite(y)  # a unit that is not chosen has no settings

    def correlation(key: str) -> float:
        x = sweep.columns[key][rows][is_known]
        return abs(float((x - x.mean()) @ y[is_known] / x.std())) if len(set(x)) > 1 else 0.0

    return max(given, key=correlation)


def _non_optimal_parts(sweep: Sweep) -> list[PagePart]:
    rows = np.flatnonzero(sweep.columns["status"] != OPTIMAL).tolist()
    if not rows:
        return []
    table = _row_table(sweep, [*sweep.labels, *sweep.given, "status", "message"], rows)
    return [Collapsible(f"Rows that are not optimal ({len(rows):,})", table)]


def _row_table(sweep: Sweep, names: Sequence[str], rows: Sequence[int]) -> list[PagePart]:
    cells = [[row + 1, *(sweep.columns[key][row] for key in names)] for row in rows[:_MAX_ROWS]]
    parts: list[PagePart] = [TablePart(["Row", *(_title(sweep, key) for key in names)], cells, 6)]
    if len(rows) > _MAX_ROWS:
        parts.append(Note(f"The first {_MAX_ROWS} rows are shown. All are in report.json."))
    return parts


def _title(sweep: Sweep, key: str) -> str:
    return format_label(key, sweep.units.get(key))
