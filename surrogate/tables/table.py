"""The `Table` of numeric columns, and its conversion from dicts and DataFrames."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrogate._arrays import Array, is_frame, require_names, require_one_length, table_columns
from surrogate.errors import InputError, listing, warn
from surrogate.tables.units_of_measure import convert


@dataclass(frozen=True, eq=False, repr=False)
class Table(Mapping[str, Array]):
    """A read-only mapping from names to numeric columns, with a record of how they were read.

    Attributes
    ----------
    columns
        The numeric columns, by name.
    units
        The unit of measure of each column that has one.
    lines
        Each row's line number in the file.
    text
        The columns that were asked for as text.
    dropped
        For each reason, the lines that were left out for it.
    warnings
        The warnings that reading gave.
    dropped_text
        The text columns' cells in the dropped rows, by line.
    """

    columns: dict[str, Array]
    units: dict[str, str]
    lines: Array
    text: dict[str, list[str]]
    dropped: dict[str, list[int]]
    warnings: tuple[str, ...]
    dropped_text: dict[str, dict[int, str]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"Table({len(self.lines)} rows of {listing(self)})"


def describe_dropped(
    source: str, dropped: Mapping[str, Sequence[int]], row_label: str = "line"
) -> str:
    """Return a sentence that lists the dropped rows by reason, or "" if there are none."""
    reasons = [
        f"{len(lines)} where {reason} ({row_label} {listing(sorted(lines), 5)})"
        for reason, lines in dropped.items()
    ]
    return f"Rows left out of {source}: {'; '.join(reasons)}." if reasons else ""


def as_table(data: Any, names: Sequence[str]) -> Table:
    """Return a Table that has the columns `names`, from a Table, a dict or a DataFrame.

    As in a file, a row is dropped with a warning if it lacks a number. The `lines` of data from
    memory count its rows from 1.
    """
    require_names(data, names)
    if isinstance(data, Table):
        table_columns(data, names)  # refuses one that was made by hand with a NaN
        return data
    columns = {name: _floats(data[name], name) for name in names}
    require_one_length(list(columns.values()), names)
    count = len(columns[names[0]])
    lines, kept = np.arange(1, count + 1), np.ones(count, dtype=bool)
    dropped = {}
    for name, column in columns.items():
        if (bad := kept & ~np.isfinite(column)).any():
            dropped[f"{name!r} is not a finite number"] = lines[bad].tolist()
            kept &= ~bad
    notes = (describe_dropped("the table", dropped, "counting from 1, row"),) if dropped else ()
    if notes and not kept.any():
        raise InputError(f"The table has no usable row. {notes[0]}")
    for note in notes:
        warn(note)
    units = getattr(data, "units", None)  # of a DataFrame, this could be a column
    return Table(
        columns={name: column[kept] for name, column in columns.items()},
        units=units if isinstance(units, dict) else {},
        lines=lines[kept],
        text={},
        dropped=dropped,
        warnings=notes,
    )


def _floats(column: Any, name: str) -> Array:
    """Convert a column to floats, with NaN for each cell that is not a number."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if kind in ("M", "m", "c"):
        raise InputError(f"The column {name!r} has times or complex numbers. Give it as floats.")
    try:
        return np.atleast_1d(np.asarray(column, dtype=float))
    except (TypeError, ValueError):
        return np.array([_float(cell) for cell in np.atleast_1d(np.asarray(column, dtype=object))])


def _float(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def prepare_rows(data: Any, units: Mapping[str, str]) -> Any:
    """Prepare rows for the evaluation of a function whose arguments have these `units`, by name.

    A Table is converted to those units. A DataFrame loses the rows that lack a number, as a file
    does. Anything else is returned as it is.
    """
    if isinstance(data, Table):
        return {
            name: convert(column, data.units.get(name, ""), units.get(name, ""), name)
            for name, column in data.items()
        }
    if is_frame(data) and (names := [name for name in units if name in data]):
        return data.iloc[as_table(data, names).lines - 1]
    return data
