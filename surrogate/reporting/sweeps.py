"""The chapter on a sweep: how the optimum moves, and where other limits begin to bind."""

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
    Part,
    Rank,
    TablePart,
    chapter,
    labelled,
    show,
    with_unit,
)
from surrogate.reporting.figures import GREY, PALETTE, Axes, dots, panels

_MOST_PLOTS, _MOST_ROWS, _MOST_CHANGES = 18, 100, 20


@dataclass(frozen=True)
class _Regimes:
    """Rows are in one regime if the same limits bind and the same options are taken.

    `numbers` has each row's, counted from 0, or -1 without an optimum. `always`
    is what all share, and `members` what each has besides.
    """

    numbers: Array
    members: list[list[str]]
    always: list[str]


@chapter.register
def _sweep(sweep: Sweep) -> Chapter:
    columns = sweep.columns
    if not len(columns["status"]):
        raise InputError("This sweep has no rows, so there is no report.")
    is_solved = np.isfinite(columns["objective"])
    parts: list[Part] = []
    if is_solved.any():
        varied = [key for key in sweep.given if np.ptp(columns[key][is_solved]) > 0]
        parts += _course(sweep, varied, np.flatnonzero(is_solved))
    parts += _troubles(sweep)
    shown = [*sweep.labels, *sweep.given, "status", "objective", *sweep.choices, *sweep.settings]
    parts.append(Collapsible("Rows", _rows(sweep, shown, range(len(is_solved)))))
    data = {"sweep": {"columns": columns, "units": sweep.units}}
    return Chapter("Sweep", _findings(sweep, is_solved), parts, data, rank=Rank.ANSWER)


def _findings(sweep: Sweep, is_solved: Array) -> list[Finding]:
    columns, count = sweep.columns, len(is_solved)
    if not is_solved.any():
        return [Finding("failure", f"None of the sweep's {count:,} rows has an optimum.")]
    found, unit = columns["objective"][is_solved], sweep.units.get("objective", "")
    text = (
        f"{is_solved.sum():,} of {count:,} scenarios have an optimum, with objectives from "
        f"{show(found.min(), 6)} to {with_unit(found.max(), unit)}."
    )
    if "rigorous objective" in columns:
        misses = np.abs(columns["rigorous objective"] - columns["objective"])
        if (is_checked := np.isfinite(misses)).any():
            most = with_unit(misses[is_checked].max(), unit, 2)
            text += f" In {is_checked.sum()} checked rows, they are off by up to {most}."
    others = Counter(status for status in columns["status"].tolist() if status != OPTIMAL)
    if not others:
        return [Finding("ok", text)]
    tally = ", ".join(f"{number:,} {status}" for status, number in others.items())
    return [Finding("ok", text), Finding("warning", f"Not all rows are optimal: {tally}.")]


def _course(sweep: Sweep, varied: Sequence[str], rows: Array) -> list[Part]:
    """Along a line if the given values all rise or fall together, and otherwise against each."""
    columns = sweep.columns
    if varied:
        rows = rows[np.argsort(columns[varied[0]][rows], kind="stable")]
    steps = [np.diff(columns[key][rows]) for key in varied]
    is_path = all((step >= 0).all() or (step <= 0).all() for step in steps)
    is_path = is_path and all(((step == 0) | (steps[0] > 0)).all() for step in steps)
    regimes = _regimes(sweep, rows, in_order=is_path)
    parts: list[Part] = []
    if varied:
        parts.append(_plots(sweep, varied[:1] if is_path else varied, rows, regimes, is_path))
    parts += [Heading("Limits that bind"), *_regime_table(sweep, varied, regimes)]
    if varied and is_path:
        parts += _changes(sweep, varied[0], rows, regimes)
    if count := sum(sweep.active_set(row)[1] for row in rows.tolist()):
        text = (
            f"Rows that touch the edge of a sampled range, which is no limit of the plant: {count}."
        )
        parts.append(Note(f"{text} Their settings may be further off than their objective."))
    return parts


def _regimes(sweep: Sweep, rows: Array, *, in_order: bool) -> _Regimes:
    """They are numbered `in_order` of the rows, or else from the commonest."""
    columns, sets = sweep.columns, {}
    for row in rows.tolist():
        limits = sweep.active_set(row)[0]
        sets[row] = (*limits, *(f"{key} = {columns[key][row]}" for key in sweep.choices))
    counts = Counter(sets.values())
    ranked = counts if in_order else dict(counts.most_common())
    distinct = {members: k for k, members in enumerate(ranked)}
    numbers = np.full(len(columns["status"]), -1)
    numbers[list(sets)] = [distinct[members] for members in sets.values()]
    always = [name for name in sets[rows[0]] if all(name in members for members in distinct)]
    return _Regimes(numbers, [[n for n in own if n not in always] for own in distinct], always)


def _regime_table(sweep: Sweep, varied: Sequence[str], regimes: _Regimes) -> list[Part]:
    shared: list[Part] = [f"In every row: {', '.join(regimes.always)}."] if regimes.always else []
    if len(regimes.members) == 1:
        return shared or ["None is known to, in any row."]
    rows = []
    for k, members in enumerate(regimes.members[:_MOST_ROWS]):
        values = (sweep.columns[key][regimes.numbers == k] for key in varied)
        spans = [" to ".join(dict.fromkeys(map(show, (x.min(), x.max())))) for x in values]
        rows.append((k + 1, ", ".join(members) or "none", (regimes.numbers == k).sum(), *spans))
    limits = "Binding, or chosen" if sweep.choices else "Binding"
    header = "Regime", limits, "Rows", *(_title(sweep, key) for key in varied)
    return [*shared, TablePart(header, rows)]


def _borders(rows: Array, regimes: _Regimes) -> list[tuple[int, int]]:
    """The neighbouring rows between which the regime changes."""
    pairs = itertools.pairwise(rows.tolist())
    return [(a, b) for a, b in pairs if regimes.numbers[a] != regimes.numbers[b]]


def _changes(sweep: Sweep, key: str, rows: Array, regimes: _Regimes) -> list[Part]:
    table = []
    for a, b in _borders(rows, regimes)[:_MOST_CHANGES]:
        before, after = (regimes.members[regimes.numbers[row]] for row in (a, b))
        begins = ", ".join(name for name in after if name not in before)
        ends = ", ".join(name for name in before if name not in after)
        table.append((sweep.columns[key][a], sweep.columns[key][b], begins or None, ends or None))
    header = f"Between {_title(sweep, key)}", "and", "Begins", "Ends"
    return [TablePart(header, table, 5)] if table else []


def _plots(
    sweep: Sweep, across: Sequence[str], rows: Array, regimes: _Regimes, is_path: bool
) -> Part:
    columns, numbers = sweep.columns, regimes.numbers

    def draw(axes: Axes, pair: tuple[str, str]) -> None:
        y, x = (columns[key] for key in pair)
        if is_path:
            every = np.argsort(x, kind="stable")  # so that the line breaks at a failed row
            axes.plot(x[every], y[every], color=GREY, lw=0.8)
            for a, b in _borders(rows, regimes)[:_MOST_CHANGES]:
                axes.axvline((x[a] + x[b]) / 2, color=GREY, ls="--", lw=0.8)
        count = len(regimes.members)
        for k in range(count):
            label = f"regime {k + 1}" if 1 < count <= len(PALETTE) else None
            dots(axes, x[numbers == k], y[numbers == k], PALETTE[k % len(PALETTE)], label)
        if (doubted := (numbers >= 0) & (columns["status"] != OPTIMAL)).any():
            axes.plot(x[doubted], y[doubted], "o", mfc="none", mec="k", mew=0.5, label="doubtful")
        if (failed := (numbers < 0) & np.isfinite(x)).any():
            edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(x[failed], np.zeros(failed.sum()), "kx", ms=4, label="no optimum", **edge)
        axes.set(xlabel=_title(sweep, pair[1]), ylabel=_title(sweep, pair[0]))

    pairs = [("objective", key) for key in across]
    pairs += [(name, _strongest(sweep, name, across, rows)) for name in sweep.distinct_settings]
    caption = "The optimum in each scenario."
    if len(across) > 1:
        caption += " Each setting is plotted against the given value that it follows most closely."
    if len(regimes.members) > 1:
        caption += " The colour changes with the limits that bind"
        caption += ", at the dashed lines." if is_path else "."
    if len(pairs) > _MOST_PLOTS:
        caption += f" These are the first {_MOST_PLOTS} of {len(pairs)} plots."
    return panels(pairs[:_MOST_PLOTS], draw, caption)


def _strongest(sweep: Sweep, name: str, given: Sequence[str], rows: Array) -> str:
    """The given value with which a setting correlates most."""
    y = sweep.columns[name][rows]
    is_known = np.isfinite(y)  # a unit that is not chosen has no settings

    def strength(key: str) -> float:
        x = sweep.columns[key][rows][is_known]
        return abs(float((x - x.mean()) @ y[is_known] / x.std())) if len(set(x)) > 1 else 0.0

    return max(given, key=strength)


def _troubles(sweep: Sweep) -> list[Part]:
    rows = np.flatnonzero(sweep.columns["status"] != OPTIMAL).tolist()
    if not rows:
        return []
    table = _rows(sweep, [*sweep.labels, *sweep.given, "status", "message"], rows)
    return [Collapsible(f"Rows that are not optimal ({len(rows):,})", table)]


def _rows(sweep: Sweep, names: Sequence[str], rows: Sequence[int]) -> list[Part]:
    cells = [[row + 1, *(sweep.columns[key][row] for key in names)] for row in rows[:_MOST_ROWS]]
    parts: list[Part] = [TablePart(["Row", *(_title(sweep, key) for key in names)], cells, 6)]
    if len(rows) > _MOST_ROWS:
        parts.append(Note(f"These are the first {_MOST_ROWS}. All are in report.json."))
    return parts


def _title(sweep: Sweep, key: str) -> str:
    return labelled(key, sweep.units.get(key))
