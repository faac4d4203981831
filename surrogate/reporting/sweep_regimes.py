"""The regimes of a sweep, which are its groups of rows with one active set, and their tables."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.reporting.document import Heading, Note, PagePart, TablePart, format_value
from surrogate.reporting.sweep_rows import SweepRows

_MAX_REGIMES, _MAX_CHANGES = 100, 20


@dataclass(frozen=True)
class Regimes:
    """A grouping of rows by their active set and their chosen options.

    `indices` has each row's regime, counted from 0, or -1 for a row that is not solved. `always`
    has the constraints and options common to all regimes, and `entries` each regime's others.
    `at_range_ends` counts the rows that touch the edge of a sampled range.
    """

    indices: Array
    entries: list[list[str]]
    always: list[str]
    at_range_ends: int

    def changes(self, path: Array) -> list[tuple[int, int]]:
        """Return the first pairs of adjacent rows of a path between which the regime changes."""
        steps = np.flatnonzero(np.diff(self.indices[path]))[:_MAX_CHANGES]
        return list(zip(path[steps].tolist(), path[steps + 1].tolist()))

    def data(self) -> dict[str, Any]:
        """Return the regimes for report.json, numbered from 1 as on the page."""
        counts = np.bincount(self.indices[self.indices >= 0])
        return {
            "regimes": [
                {"active": [*self.always, *entries], "rows": count}
                for entries, count in zip(self.entries, counts)
            ],
            "regime_of_row": [k + 1 if k >= 0 else None for k in self.indices.tolist()],
        }


def find_regimes(rows: SweepRows) -> Regimes:
    """Group the solved rows into regimes, numbered along a path or else by frequency."""
    sweep, solved = rows.sweep, rows.solved
    # A large sweep has few distinct texts, so each is parsed once.
    texts = list(zip(*(map(str, rows[key][solved]) for key in ("binding", *sweep.choices))))
    sets, is_at_range_end = {}, {}
    for text, row in dict(zip(texts, solved.tolist())).items():
        active, is_at_range_end[text] = sweep.active_set(row)
        sets[text] = (*active, *(f"{key} = {rows[key][row]}" for key in sweep.choices))
    counts = Counter(sets[text] for text in texts)
    ranked = counts if rows.is_path else dict(counts.most_common())
    distinct = {entries: k for k, entries in enumerate(ranked)}
    indices = np.full(len(rows), -1)
    indices[solved] = [distinct[sets[text]] for text in texts]
    always = [name for name in sets[texts[0]] if all(name in entries for entries in distinct)]
    entries = [[name for name in own if name not in always] for own in distinct]
    return Regimes(indices, entries, always, sum(is_at_range_end[text] for text in texts))


def regime_parts(rows: SweepRows, regimes: Regimes, picture: PagePart | None) -> list[PagePart]:
    """Return the section on the active constraints, with the `picture` of their map if any."""
    parts: list[PagePart] = [picture] if picture else []
    if regimes.always:
        parts.append(f"In every solved row: {', '.join(regimes.always)}.")
    if len(regimes.entries) > 1:
        parts += _regime_table(rows, regimes)
        if rows.varied and rows.is_path:
            parts.append(_change_table(rows, regimes))
    elif rows.has_objective and not regimes.always:
        parts.append("No constraint is known to be active in any row.")
    if count := regimes.at_range_ends:
        text = (
            f"Rows that touch the edge of a sampled range, which is no plant constraint: {count}."
        )
        if rows.has_objective:
            text += " There the settings may be less accurate than the objective."
        parts.append(Note(text))
    has_constraints = rows.has_objective or regimes.always or len(regimes.entries) > 1
    heading = Heading("Active constraints" if has_constraints else "Solved region")
    return [heading, *parts] if parts else []


def _regime_table(rows: SweepRows, regimes: Regimes) -> list[PagePart]:
    table = []
    for k, entries in enumerate(regimes.entries[:_MAX_REGIMES]):
        is_member = regimes.indices == k
        values = (rows[key][is_member] for key in rows.varied)
        intervals = [
            " to ".join(dict.fromkeys(map(format_value, (x.min(), x.max())))) for x in values
        ]
        table.append((k + 1, ", ".join(entries) or "none", is_member.sum(), *intervals))
    active = "Active, or chosen" if rows.sweep.choices else "Active"
    parts: list[PagePart] = [
        TablePart(("Regime", active, "Rows", *map(rows.title, rows.varied)), table)
    ]
    if len(regimes.entries) > _MAX_REGIMES:
        parts.append(Note(f"The first {_MAX_REGIMES} regimes are shown. All are in report.json."))
    return parts


def _change_table(rows: SweepRows, regimes: Regimes) -> PagePart:
    key, table = rows.varied[0], []
    for a, b in regimes.changes(rows.solved):
        before, after = (regimes.entries[regimes.indices[row]] for row in (a, b))
        begins = ", ".join(name for name in after if name not in before)
        ends = ", ".join(name for name in before if name not in after)
        table.append((rows[key][a], rows[key][b], begins or None, ends or None))
    return TablePart((f"Between {rows.title(key)}", "and", "Begins", "Ends"), table, 5)
