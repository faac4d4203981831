"""A file of scenarios for `surrogate sweep`, each of whose lines comes back in the results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surrogate import InputError, read_table
from surrogate._files import read_bytes
from surrogate.errors import listing, warn
from surrogate.tables import Table
from surrogate.tables.format_detection import open_table


@dataclass(frozen=True)
class ScenarioFile:
    """A table file with one scenario in each row.

    `labels` are columns to repeat as text, and `read_options` are keywords of `read_table`.
    """

    path: Path
    labels: Sequence[str]
    read_options: Mapping[str, Any]

    def read(self, names: Sequence[str]) -> Table:
        """Read those columns of `names` that exist. Warn of any other, which may be misspelt."""
        table = read_table(
            self.path,
            [],
            optional=names,
            text=self.labels,
            drop_summaries=False,
            **self.read_options,
        )
        wanted = [*names, *self.labels, *filter(None, [self.read_options.get("status")])]
        where = self.read_options.get("sheet"), self.read_options.get("encoding")
        header = open_table(read_bytes(self.path), str(self.path), wanted, *where).header
        used = {index for indices in header.indices.values() for index in indices}
        if unused := [cell for k, cell in enumerate(header.cells) if cell and k not in used]:
            warn(
                f"The columns {listing(unused)} of {self.path} are not used, since the flowsheet's "
                f"given values are {listing(names)}. Rename them, or repeat them with --labels."
            )
        return table


def scenario_file(
    path: Path | None, labels: Sequence[str], read_options: Mapping[str, Any]
) -> ScenarioFile | None:
    """Return the file that the command names, if any. Without one, its flags are refused."""
    if path is not None:
        return ScenarioFile(path, labels, read_options)
    if flags := [f"--{key}" for key, value in {"labels": labels, **read_options}.items() if value]:
        raise InputError(f"There is no table for {listing(flags)} to apply to. Name its file.")
    return None


def insert_unread_lines(table: Table, results: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the columns with each unreadable line in order, as an invalid row with its labels."""
    unread = {line: reason for reason, lines in table.dropped.items() for line in lines}
    read = table.lines.tolist()
    lines = sorted([*read, *unread])

    def merge(column: Any, unread_cells: Mapping[int, Any]) -> list[Any]:
        cells = {**dict(zip(read, np.asarray(column).tolist())), **unread_cells}
        return [cells.get(line) for line in lines]

    columns: dict[str, list[Any]] = {"line": lines}
    for key, labels in table.text.items():
        name = f"{key} (label)" if key in {"line", *results} else key
        columns[name] = merge(labels, table.dropped_text[key])
    fills = {
        "status": dict.fromkeys(unread, "invalid"),
        "message": {line: f"Not read: {reason}." for line, reason in unread.items()},
    }
    return columns | {key: merge(column, fills.get(key, {})) for key, column in results.items()}
