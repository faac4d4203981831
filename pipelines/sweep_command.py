"""The command `surrogate sweep`: a study's optimum for every scenario in a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.run_command import build_flowsheet, lock_folder
from pipelines.study import load_study
from surrogate import InputError, Runner, read_table, write_report
from surrogate._arrays import Array
from surrogate._files import discard, read_bytes, write_text
from surrogate.errors import listing, warn
from surrogate.optimization.flowsheet import wiring_of
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.tables import Table
from surrogate.tables.format_detection import open_table
from surrogate.tables.writer import to_csv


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


def sweep_study(
    name: str, file: ScenarioFile, out: Path, runner: Runner, check: int
) -> tuple[str, Path]:
    """Optimize each scenario, and return the table as CSV and the page of its report.

    The table is also saved in `out`. The report has a folder of its own, so that it does not
    replace the report of a run.
    """
    study = load_study(name)
    if study.flowsheet is None:
        raise InputError(f"The study {name} has no [flowsheet] to sweep. Add one.")
    read_bytes(file.path)  # a wrong name should not cost a build
    with lock_folder(out):
        for earlier in ("sweep.csv", "sweep/report.html", "sweep/report.json"):
            discard(out / earlier)
        builds: list[object] = []
        sheet = build_flowsheet(study, out, runner, builds)
        if not (names := list(wiring_of(sheet).given)):
            raise InputError(f"{sheet.name!r} has no given value to sweep. Declare a disturbance.")
        table = file.read(names)
        results = sheet.sweep(table, check=check, runner=runner)
        columns, units = _insert_unread_lines(table, results), results.attrs["units"]
        text = to_csv({f"{k} [{units[k]}]" if k in units else k: v for k, v in columns.items()})
        write_text(out / "sweep.csv", text)
        arrays = {key: _as_array(cells, like=results.get(key)) for key, cells in columns.items()}
        title = f"{study.title}: {file.path.name}"
        page = write_report(
            out / "sweep", sweep_table(results, arrays, units), *builds, title=title
        )
    return text, page


def _as_array(cells: list[Any], *, like: Array | None) -> Array:
    """Return numbers or text, with NaN or an empty text in the lines that were not read."""
    if like is not None and like.dtype.kind == "f":
        return np.array(cells, dtype=float)
    return np.array([str(cell or "") for cell in cells], dtype=object)


def _insert_unread_lines(table: Table, results: Mapping[str, Any]) -> dict[str, list[Any]]:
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
