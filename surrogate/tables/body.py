"""Parsing of the rows below a table's header, and the record of the rows that are dropped."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, listing
from surrogate.tables import cells, format_detection
from surrogate.tables import status as statuses
from surrogate.tables.headers import Header, clean_cell
from surrogate.tables.ragged_rows import Row, align_to_header
from surrogate.tables.summary_rows import find_summaries
from surrogate.tables.unit_rows import read_units

_BLOCK_ROWS = 4096
_BLANKS = " \t\u00a0\x1a"  # the last ends a DOS file
_HEADING_ROWS = 4  # under the names, which may contain descriptions and units
_LABEL_COLUMNS = 2  # the first that are not read as numbers, where a summary has its label
_WORD = re.compile("[A-Za-z]{2}")


class TableBody:
    """The cells below a header, stored by column in blocks of joined text to save memory.

    Of a column that is not `used`, only the blocks that contain words are stored, since those may
    be a solver's status. `kept` marks the rows that are still good, and `dropped` has the lines of
    the others by reason. `notes` has the warnings about rows that were not dropped.
    """

    def __init__(
        self,
        source: format_detection.OpenedTable,
        name: str,
        *,
        numeric: list[int],
        used: list[int],
    ) -> None:
        self._name, self._header, self._delimiter = name, source.header, source.delimiter
        columns = range(len(source.header.cells))
        self._labels = [column for column in columns if column not in numeric][:_LABEL_COLUMNS]
        self._whole = {*used, *self._labels}
        self._blocks: list[list[str]] = [[] for _ in columns]
        self._lines: list[Array] = []
        self._ragged: dict[int, Sequence[str]] = {}  # rows of the wrong width, by line
        self._first_numeric = min(numeric, default=len(columns))
        self._partly_numbers: set[int] = set()
        self.dropped: dict[str, list[int]] = defaultdict(list)
        self.units: dict[int, str] = {}
        self.notes: list[str] = []

        rows = ((line, row) for line, row in source.rows if "".join(row).strip(_BLANKS))
        head = self._without_units(list(itertools.islice(rows, _HEADING_ROWS)), numeric)
        remaining = itertools.chain(head, rows)
        while block := list(itertools.islice(remaining, _BLOCK_ROWS)):
            self._store(block)
        self.lines = np.concatenate([np.zeros(0, dtype=int), *self._lines])
        self.kept = np.ones(len(self.lines), dtype=bool)

    def _without_units(self, head: list[Row], numeric: list[int]) -> list[Row]:
        for index, (line, row) in enumerate(head):
            texts = [row[column] if column < len(row) else "" for column in numeric]
            if any(map(cells.is_number, texts)):
                break
            if not (unit_row := read_units(texts)):
                continue
            if self._delimiter == " " and len(row) != len(self._blocks):
                raise InputError(
                    f"{self._name}, line {line}, has {len(row)} units under {len(self._blocks)} "
                    "column names. Write - for each column that has none."
                )
            units, unrecognized = unit_row
            self.units = dict(zip(numeric, units))
            if unrecognized:
                self.notes.append(
                    f"Line {line} of {self._name} was read as units, although it contains "
                    f"{listing(unrecognized, 4)}. Remove it if it is a failed run."
                )
            return head[:index] + head[index + 1 :]
        return head

    def _store(self, block: list[Row]) -> None:
        rows = dict(block)
        block, dropped = align_to_header(block, self._header.cells, self._name)
        for reason, lost in dropped.items():
            self.dropped[reason] += lost
            self._ragged |= {line: rows[line] for line in lost}
        if not block:
            return
        lines, table = zip(*block)
        self._lines.append(np.array(lines))
        for column, texts in enumerate(zip(*table)):
            text = cells.join(texts)
            if column not in self._whole and not _WORD.search(text):
                if text.strip():
                    self._partly_numbers.add(column)
                text = "\n" * (len(lines) - 1)
            self._blocks[column].append(text)

    def text(self, column: int, rows: Array) -> list[str]:
        """Return a column's cells in the rows that the mask `rows` selects."""
        every = (cell for block in self._blocks[column] for cell in block.split("\n"))
        return [cell.strip() for cell in itertools.compress(every, rows)]

    def dropped_text(self, column: int) -> dict[int, str]:
        """The column's cells in the dropped rows, by line.

        In a row of the wrong width, a column after the numbers is counted from the row's end.
        """
        by_line = dict(zip(self.lines[~self.kept].tolist(), self.text(column, ~self.kept)))
        is_leading = column < self._first_numeric
        for line, row in self._ragged.items():
            index = column if is_leading else column + len(row) - len(self._blocks)
            cell = row[index].strip() if 0 <= index < len(row) else ""
            by_line[line] = cell if is_leading or not cells.is_number(cell) else ""
        return dict(sorted(by_line.items()))

    def statuses(self, column: int) -> list[str]:
        """Return the column's cells in all rows, with one spelling for each meaning."""
        texts = self.text(column, np.ones_like(self.kept))
        first: dict[str, str] = {}
        spellings = {t: first.setdefault(statuses.normalize(t), t) for t in dict.fromkeys(texts)}
        return [spellings[text] for text in texts]

    def columns_with_words(self) -> Iterator[int]:
        """Yield the columns that contain words, and no block of only numbers."""
        for column, blocks in enumerate(self._blocks):
            if column not in self._partly_numbers and any(map(_WORD.search, blocks)):
                yield column

    def numbers(
        self, columns: Mapping[str, int], mark: str | None, *, drop_summaries: bool
    ) -> dict[str, Array]:
        """Return whole columns as numbers, and mark each row that lacks a number as dropped."""
        texts = {i: list(map(cells.move_signs_first, self._blocks[i])) for i in columns.values()}
        blocks = (pair for column in texts.values() for pair in zip(column, self._lines))
        mark = mark or cells.decimal_mark(blocks, self._delimiter, self._name)
        values = {
            key: np.concatenate([np.zeros(0), *(cells.to_numbers(text, mark) for text in texts[i])])
            for key, i in columns.items()
        }
        if values and len(self.lines):
            table = np.column_stack(list(values.values()))
            self._refuse_other_headers(columns, np.isnan(table).all(axis=1))
            self._screen_summaries(table, drop=drop_summaries)
        for key, column in columns.items():
            bad = np.isnan(values[key]) & self.kept
            if bad.any():
                example = self.text(column, bad)[0]
                what = f"is not a number, such as {example!r:.40}" if example else "is empty"
                self._drop(bad, f"{key!r} {what}")
        return values

    def _refuse_other_headers(self, columns: Mapping[str, int], is_text_row: Array) -> None:
        """Refuse tables that were pasted together, if a later one has other columns or units."""
        if not is_text_row.any():
            return
        rows = zip(*(self.text(column, is_text_row) for column in columns.values()))
        own = [self._header.cells[column].casefold() for column in columns.values()]
        units = [self.units.get(column, "") for column in columns.values()]
        first_lines = dict(reversed(list(zip(rows, self.lines[is_text_row].tolist()))))
        for row, line in first_lines.items():
            named = Header.match(row, list(columns)).indices
            is_header = 2 * len(named) >= len(columns) and len(set(row)) == len(row)
            other_names = is_header and [clean_cell(cell).casefold() for cell in row] != own
            unit_row = read_units(row) if self.units else None
            other_units = unit_row and not is_header and not unit_row[1] and unit_row[0] != units
            if other_names or other_units:
                raise InputError(
                    f"{self._name}, line {line}, starts a table with other columns or units: "
                    f"{listing(row, 4)}. Give all rows the same header, or split the file."
                )

    def _screen_summaries(self, table: Array, *, drop: bool) -> None:
        labels = ["\n".join(self._blocks[column]) for column in self._labels]
        # An empty line sets summaries apart, but the gap that a dropped row leaves does not.
        closed_up = self.lines - np.searchsorted(sorted(self._ragged), self.lines)
        detected = find_summaries(table, labels, closed_up)
        if not drop:
            if kept := [row for row in detected.summaries if np.isfinite(table[row]).all()]:
                self.notes.append(
                    f"Line {self.lines[kept[0]]} of {self._name} looks like a summary of other "
                    "rows. It was read like any other, and so were any totals below it."
                )
            return
        if detected.summaries:
            self._drop(np.isin(np.arange(len(table)), detected.summaries), "the row is a summary")
        if doubtful := [row for row in detected.doubtful if np.isfinite(table[row]).all()]:
            self.notes.append(
                f"Line {listing(self.lines[doubtful].tolist(), 5)} of {self._name} may be a "
                "summary, but its numbers do not show that, so it was read as a run. Remove it if "
                "it is none."
            )

    def drop_failed_runs(self, name: str, column: int, good: Sequence[object] | None) -> None:
        """Drop the rows whose status in this column does not mean success."""
        values = self.statuses(column)
        counts = Counter(itertools.compress(values, self.kept))
        failed = statuses.failed_values(name, counts, good)
        if failed is None:
            raise InputError(
                f"The status column {name!r} contains {statuses.describe_counts(counts)}. Say "
                "which values mean success, with good (--good)."
            )
        if failed:
            bad = self.kept & np.array([value in failed for value in values], dtype=bool)
            self._drop(bad, f"{name!r} is {listing(sorted(failed), 4)}")

    def _drop(self, rows: Array, reason: str) -> None:
        self.dropped[reason] += self.lines[rows].tolist()
        self.kept &= ~rows
