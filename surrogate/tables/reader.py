"""The reader of CSV files and workbooks, through which every table of a user passes."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from surrogate._files import PathLike, read_bytes
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.tables import format_detection
from surrogate.tables import status as statuses
from surrogate.tables.body import TableBody
from surrogate.tables.headers import Header
from surrogate.tables.table import Table, describe_dropped
from surrogate.tables.units_of_measure import is_same_unit, is_unit

MAX_BYTES = 2_000_000_000
_MAX_NAME_PIECES = 6  # into which commas may cut one name
_MAX_STATUS_CODES = 10  # distinct values of a column that only a weak sign marks as a status


class MissingColumnError(InputError):
    """A table has no column of a wanted name."""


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
    drop_summaries: bool = True,
) -> Table:
    """Read numeric columns from a CSV or TSV file or a workbook.

    A row is dropped, with a warning, if one of its wanted cells is not a number, or if its status
    does not mean success.

    Parameters
    ----------
    path
        The file.
    columns
        The names of the numeric columns that must exist.
    optional
        The names of numeric columns that are read if they exist.
    text
        The names of columns, such as timestamps, that are kept as text.
    status
        The name of a column that says whether each run succeeded.
    good
        The values of `status` that mean success. By default its name and its words decide.
    sheet, decimal, encoding
        The sheet, the decimal mark and the text encoding, where the file is ambiguous.
    drop_summaries
        If true, rows of totals and means are dropped. Pass False for scenarios, where "Average" can
        be a case.

    Returns
    -------
    Table
        The columns, their units, and the record of the dropped rows.

    Raises
    ------
    InputError
        If the file is unreadable, too large or ambiguous, a column is missing, or no row is usable.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "runs.csv")
    ...     _ = path.write_text("T (K);x\\n300;0,5\\n310;0,7")
    ...     table = read_table(path, ["T", "x"])
    >>> table["x"].tolist(), table.units
    ([0.5, 0.7], {'T': 'K'})
    """
    name = str(path)
    if isinstance(columns, str) or not (columns or optional):
        raise InputError("Give the columns to read as a list of names.")
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, (".", ","))
    if good is not None and status is None:
        raise InputError("Good values were given without a status column. Name it too.")
    if Path(path).is_file() and Path(path).stat().st_size > MAX_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_BYTES // 10**9} GB. Export fewer rows.")
    required = [*columns, *text]
    if status is not None:
        required.append(status)
    wanted = list(dict.fromkeys([*required, *optional]))
    source = format_detection.open_table(read_bytes(path), name, wanted, sheet, encoding)
    header = source.header
    indices = _column_indices(header, name, required=required, wanted=wanted)
    numeric = {key: indices[key] for key in dict.fromkeys([*columns, *optional]) if key in indices}
    status_candidates = {
        cell: i
        for i, cell in enumerate(header.cells)
        if (statuses.looks_like_status(cell) or statuses.may_be_status(cell))
        and i not in indices.values()
    }

    used = [*indices.values(), *status_candidates.values()]
    body = TableBody(source, name, numeric=list(numeric.values()), used=used)
    units = {key: _unit(header, key, body.units.get(i, ""), name) for key, i in numeric.items()}
    values = body.numbers(numeric, decimal, drop_summaries=drop_summaries)
    if status is not None:
        body.drop_failed_runs(status, indices[status], good)
    dropped = describe_dropped(name, body.dropped)
    if not body.kept.any():
        raise InputError(f"{name} has no usable row. {dropped}".strip())

    notes = [note for note in (source.note, dropped, *body.notes) if note]
    unused = {*status_candidates.values(), *body.columns_with_words()} - set(indices.values())
    others = {column: header.cells[column] for column in sorted(unused)}
    notes += _unused_status_notes(body, name, others, has_status=status is not None)
    for note in notes:
        warn(note)
    return Table(
        columns={key: column[body.kept] for key, column in values.items()},
        units={key: unit for key, unit in units.items() if unit},
        lines=body.lines[body.kept],
        text={key: body.text(indices[key], body.kept) for key in text},
        dropped={reason: sorted(lines) for reason, lines in body.dropped.items()},
        warnings=tuple(notes),
        dropped_text={key: body.dropped_text(indices[key]) for key in text},
    )


def _column_indices(
    header: Header, name: str, *, required: Sequence[str], wanted: Sequence[str]
) -> dict[str, int]:
    """The column of each wanted name that the table has. It must have at least one."""
    indices = header.columns(name)
    if not any(header.cells):
        raise InputError(f"{name} is empty. It needs a row of column names and rows of numbers.")
    for key in required if indices else wanted:
        if key not in indices:
            error = unknown(f"column of {name}:", key, filter(None, header.cells))
            raise MissingColumnError(str(error))
    return indices


def _unit(header: Header, key: str, below: str, name: str) -> str:
    """Return a column's unit, from the row `below` the header or from the column's name."""
    beside = header.unit(key)
    if below and is_unit(beside) and not is_same_unit(beside, below):
        raise InputError(
            f"In {name}, {key!r} has the unit {beside} in its name and {below} below it. Remove "
            "the wrong one."
        )
    return below or beside


def _unused_status_notes(
    body: TableBody, name: str, columns: Mapping[int, str], *, has_status: bool
) -> Iterator[str]:
    for column, key in columns.items():
        values = body.statuses(column)
        counts = Counter(itertools.compress(values, body.kept))
        doubtful = statuses.doubtful_values(counts)
        by_name = statuses.looks_like_status(key) and (len(counts) > 1 or not has_status)
        by_weak_sign = statuses.may_be_status(key) and 1 < len(counts) <= _MAX_STATUS_CODES
        if not (doubtful or by_name or by_weak_sign):
            continue
        cited = doubtful or statuses.failed_values(key, counts)
        if cited is None:  # nothing says which values are the failures
            cited = set(counts) - {counts.most_common(1)[0][0]}
        lines = body.lines[body.kept & [value in cited for value in values]].tolist()
        where = f" (see line {listing(lines, 5)} for {listing(sorted(cited), 4)})" if lines else ""
        yield (
            f"The column {key!r} of {name} looks like a status and is not used: it has "
            f"{statuses.describe_counts(counts)}{where}. If it marks failed runs, give it as "
            "--status."
        )


def rejoin_names(
    path: PathLike, lists: Sequence[Sequence[str]], *, sheet: str | None, encoding: str | None
) -> list[list[str]]:
    """Rejoin names that were split at their commas, where the table has such a column."""

    def joins(pieces: Sequence[str]) -> list[tuple[int, str]]:
        """The names that the first pieces can make, longest first, and how many each takes."""
        counts = range(min(len(pieces), _MAX_NAME_PIECES), 0, -1)
        return [(count, comma.join(pieces[:count])) for count in counts for comma in (",", ", ")]

    wanted = {key for pieces in lists for i in range(len(pieces)) for _, key in joins(pieces[i:])}
    source = format_detection.open_table(
        read_bytes(path), str(path), sorted(wanted), sheet, encoding
    )

    def rejoin(pieces: Sequence[str]) -> list[str]:
        if not pieces:
            return []
        present = (join for join in joins(pieces) if join[1] in source.header.indices)
        count, key = next(present, (1, pieces[0]))
        return [key, *rejoin(pieces[count:])]

    return [rejoin(pieces) for pieces in lists]
