"""The one reader of users' tables."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate._files import PathLike, read_bytes
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.tables import cells, sources
from surrogate.tables import status as statuses
from surrogate.tables.headers import tidy

MOST_BYTES = 2_000_000_000
_BLOCK_ROWS = 4096
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|mean|average|avg|min(imum)?|max(imum)?|std|count", re.I
)


@dataclass(frozen=True, eq=False, repr=False)
class Table(Mapping[str, Array]):
    """Numeric columns by name.

    `lines` has each row's line number in the file. `dropped` maps a reason to the lines left out
    for it, and `text` holds the columns that were asked for as text.
    """

    columns: dict[str, Array]
    units: dict[str, str]
    lines: Array
    text: dict[str, list[str]]
    dropped: dict[str, list[int]]
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"Table({len(self.lines)} rows of {listing(self)})"


def read_table(
    path: PathLike,
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    status: str | None = None,
    good: Sequence[object] | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Table:
    """Read `columns`, and those of `optional` that exist, from a CSV or TSV file or a workbook.

    A row is dropped, with a warning, if one of these cells is not a number or if its `status` is
    not one of the `good` values. `text` columns, such as timestamps, are carried along as they are.
    `sheet`, `decimal` and `encoding` are only needed where the file is ambiguous.
    """
    name = str(path)
    if isinstance(columns, str) or not (columns or optional):
        raise InputError("Give the columns to read as a list of names.")
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, (".", ","))
    if good is not None and status is None:
        raise InputError("Good values were given without a status column. Name it too.")
    if Path(path).is_file() and Path(path).stat().st_size > MOST_BYTES:
        raise InputError(
            f"{name} is over the limit of {MOST_BYTES // 10**9} GB. Export fewer rows."
        )
    required = [*columns, *text, *([] if status is None else [status])]
    wanted = list(dict.fromkeys([*required, *optional]))
    source = sources.open_source(read_bytes(path), name, wanted, sheet, encoding)
    header, place = source.header, source.header.columns(name)
    if not any(header.cells):
        raise InputError(f"{name} is empty. It needs a row of column names and rows of numbers.")
    for key in required if place else wanted:
        if key not in place:
            raise unknown(f"column of {name}:", key, filter(None, header.cells))
    numeric = {key: place[key] for key in dict.fromkeys([*columns, *optional]) if key in place}
    suspects = {
        cell: i
        for i, cell in enumerate(header.cells)
        if statuses.looks_like_status(cell) and i not in place.values()
    }
    body = _Body(source, name, list(numeric.values()), [*place.values(), *suspects.values()])
    units = {key: body.units.get(i) or header.unit(key) for key, i in numeric.items()}
    values = body.numbers(numeric, decimal)
    if status is not None:
        body.honour(status, place[status], good)
    if not body.kept.any():
        raise InputError(f"{name} has no usable row. {body.describe_dropped()}".strip())

    notes = [source.note, body.describe_dropped()]
    for key, i in suspects.items():
        counts = Counter(map(statuses.plain, body.text(i, body.kept)))
        if status is None or len(counts) > 1:
            notes.append(
                f"The column {key!r} of {name} looks like a status and is not used: it holds "
                f"{statuses.summary(counts)}. If it marks failed runs, give it as --status."
            )
    for note in filter(None, notes):
        warn(note)
    return Table(
        {key: column[body.kept] for key, column in values.items()},
        {key: unit for key, unit in units.items() if unit},
        body.lines[body.kept],
        {key: body.text(place[key], body.kept) for key in text},
        {reason: sorted(lines) for reason, lines in body.dropped.items()},
        tuple(filter(None, notes)),
    )


class _Body:
    """The rows below the header, stored by column in blocks of joined text."""

    def __init__(
        self, source: sources.Source, name: str, numeric: list[int], used: list[int]
    ) -> None:
        self._name, self._delimiter = name, source.delimiter
        self._blocks: dict[int, list[str]] = {i: [] for i in used}
        self.dropped: dict[str, list[int]] = defaultdict(list)
        self.units: dict[int, str] = {}
        self._lines: list[Array] = []
        width = len(source.header.cells)
        rows = (pair for pair in source.rows if "".join(pair[1]).strip(" \t\u00a0\x1a"))
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            block = [pair if len(pair[1]) == width else self._fit(*pair, width) for pair in block]
            if not self._lines and self._take_units(block[0][1], numeric):
                del block[0]
            if block := self._without_summaries(block, numeric):
                lines, table = zip(*block)
                self._lines.append(np.array(lines))
                for i, blocks in self._blocks.items():
                    blocks.append(cells.join([row[i] for row in table]))
        self.lines = np.concatenate([np.zeros(0, dtype=int), *self._lines])
        self.kept = np.ones(len(self.lines), dtype=bool)

    def _fit(self, line: int, row: Sequence[str], width: int) -> tuple[int, Sequence[str]]:
        if any(cells.is_number(cell) for cell in row) and "".join(row[width:]).strip():
            raise InputError(
                f"{self._name}, line {line}, has {len(row)} cells under {width} column names. Look "
                "for a missing name, or for commas inside numbers or text that is not quoted."
            )
        return line, [*row, *[""] * (width - len(row))][:width]

    def _take_units(self, row: Sequence[str], numeric: list[int]) -> bool:
        found = {i: tidy(row[i]) for i in numeric}
        if any(map(cells.is_number, found.values())) or all(map(cells.is_fault, found.values())):
            return False
        self.units = {
            i: re.sub(r"^\((.*)\)$|^\[(.*)\]$", r"\1\2", cell) * (cell != "-")
            for i, cell in found.items()
        }
        return True

    def _without_summaries(
        self, block: list[tuple[int, Sequence[str]]], numeric: list[int]
    ) -> list[tuple[int, Sequence[str]]]:
        """A total or a mean under the data would pass for one more run."""
        while block and 0 not in numeric and _SUMMARY.fullmatch(block[-1][1][0].strip(" :")):
            self.dropped["the row is a summary"].append(block.pop()[0])
        return block

    def text(self, column: int, rows: Array) -> list[str]:
        every = (cell for block in self._blocks[column] for cell in block.split("\n"))
        return [cell.strip() for cell in itertools.compress(every, rows)]

    def numbers(self, columns: Mapping[str, int], mark: str | None) -> dict[str, Array]:
        blocks = (pair for i in columns.values() for pair in zip(self._blocks[i], self._lines))
        mark = mark or cells.decimal_mark(blocks, self._delimiter, self._name)
        values = {}
        for key, i in columns.items():
            parts = (cells.to_numbers(block, mark) for block in self._blocks[i])
            values[key] = np.concatenate([np.zeros(0), *parts])
            if (bad := np.isnan(values[key]) & self.kept).any():
                example = self.text(i, bad)[0]
                what = f"is not a number, such as {example!r:.40}" if example else "is empty"
                self._drop(bad, f"{key!r} {what}")
        return values

    def honour(self, name: str, column: int, good: Sequence[object] | None) -> None:
        found = [statuses.plain(cell) for cell in self.text(column, np.ones_like(self.kept))]
        counts = Counter(itertools.compress(found, self.kept))
        accepted = statuses.good_values(name, counts, good) if counts else set()
        bad = self.kept & np.array([value not in accepted for value in found], dtype=bool)
        if bad.any():
            self._drop(bad, f"{name!r} is {listing(sorted(set(counts) - accepted), 4)}")

    def _drop(self, rows: Array, reason: str) -> None:
        self.dropped[reason] += self.lines[rows].tolist()
        self.kept &= ~rows

    def describe_dropped(self) -> str:
        reasons = [
            f"{len(lines)} where {reason} (line {listing(sorted(lines), 5)})"
            for reason, lines in self.dropped.items()
        ]
        return f"Rows left out of {self._name}: {'; '.join(reasons)}." if reasons else ""
