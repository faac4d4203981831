"""The one reader of users' tables."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from surrogate._files import PathLike, read_bytes
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.tables import format_detection
from surrogate.tables import status as statuses
from surrogate.tables.body import Body
from surrogate.tables.headers import Header
from surrogate.tables.table import Table, describe_dropped
from surrogate.tables.units_of_measure import is_same, is_unit

MOST_BYTES = 2_000_000_000
_MOST_PIECES = 6  # into which commas may cut one name
_MOST_CODES = 10  # distinct values of a column that only a weak sign marks as a status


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
    """Read `columns`, and those of `optional` that exist, from a CSV or TSV file or a workbook.

    A row is dropped, with a warning, if one of these cells is not a number or if its `status` is
    not one of the `good` values. `text` columns, such as timestamps, are carried along as they are.
    `sheet`, `decimal` and `encoding` are only needed where the file is ambiguous. Totals and means
    are dropped too; for scenarios, where "Average" is a case, pass `drop_summaries=False`.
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
    required = [*columns, *text]
    if status is not None:
        required.append(status)
    wanted = list(dict.fromkeys([*required, *optional]))
    source = format_detection.open_source(read_bytes(path), name, wanted, sheet, encoding)
    header = source.header
    place = _places(header, name, required=required, wanted=wanted)
    numeric = {key: place[key] for key in dict.fromkeys([*columns, *optional]) if key in place}
    suspects = {
        cell: i
        for i, cell in enumerate(header.cells)
        if (statuses.looks_like_status(cell) or statuses.may_be_status(cell))
        and i not in place.values()
    }

    used = [*place.values(), *suspects.values()]
    body = Body(source, name, numeric=list(numeric.values()), used=used)
    units = {key: _unit(header, key, body.units.get(i, ""), name) for key, i in numeric.items()}
    values = body.numbers(numeric, decimal, drop_summaries=drop_summaries)
    if status is not None:
        body.drop_failed_runs(status, place[status], good)
    dropped = describe_dropped(name, body.dropped)
    if not body.kept.any():
        raise InputError(f"{name} has no usable row. {dropped}".strip())

    notes = [note for note in (source.note, dropped, *body.notes) if note]
    unused = {*suspects.values(), *body.worded_columns()} - set(place.values())
    others = {column: header.cells[column] for column in sorted(unused)}
    notes += _unused_status_notes(body, name, others, has_status=status is not None)
    for note in notes:
        warn(note)
    return Table(
        columns={key: column[body.kept] for key, column in values.items()},
        units={key: unit for key, unit in units.items() if unit},
        lines=body.lines[body.kept],
        text={key: body.text(place[key], body.kept) for key in text},
        dropped={reason: sorted(lines) for reason, lines in body.dropped.items()},
        warnings=tuple(notes),
        dropped_text={key: body.dropped_text(place[key]) for key in text},
    )


def _places(
    header: Header, name: str, *, required: Sequence[str], wanted: Sequence[str]
) -> dict[str, int]:
    """The column of each wanted name that the table has. It must have at least one."""
    place = header.columns(name)
    if not any(header.cells):
        raise InputError(f"{name} is empty. It needs a row of column names and rows of numbers.")
    for key in required if place else wanted:
        if key not in place:
            error = unknown(f"column of {name}:", key, filter(None, header.cells))
            raise MissingColumnError(str(error))
    return place


def _unit(header: Header, key: str, below: str, name: str) -> str:
    """From the row `below` the header, or from the column's name."""
    beside = header.unit(key)
    if below and is_unit(beside) and not is_same(beside, below):
        raise InputError(
            f"In {name}, {key!r} has the unit {beside} in its name and {below} below it. Remove "
            "the wrong one."
        )
    return below or beside


def _unused_status_notes(
    body: Body, name: str, columns: Mapping[int, str], *, has_status: bool
) -> Iterator[str]:
    for column, key in columns.items():
        found = body.statuses(column)
        counts = Counter(itertools.compress(found, body.kept))
        doubtful = statuses.doubtful_values(counts)
        by_name = statuses.looks_like_status(key) and (len(counts) > 1 or not has_status)
        by_weak_sign = statuses.may_be_status(key) and 1 < len(counts) <= _MOST_CODES
        if not (doubtful or by_name or by_weak_sign):
            continue
        cited = doubtful or statuses.failed_values(key, counts)
        if cited is None:  # nothing says which values are the failures
            cited = set(counts) - {counts.most_common(1)[0][0]}
        lines = body.lines[body.kept & [value in cited for value in found]].tolist()
        where = f" (see line {listing(lines, 5)} for {listing(sorted(cited), 4)})" if lines else ""
        yield (
            f"The column {key!r} of {name} looks like a status and is not used: it holds "
            f"{statuses.summary(counts)}{where}. If it marks failed runs, give it as --status."
        )


def rejoin_names(
    path: PathLike, lists: Sequence[Sequence[str]], *, sheet: str | None, encoding: str | None
) -> list[list[str]]:
    """Lists of names that were split at commas, with neighbours joined again where the table has a
    column of that name."""

    def joins(pieces: Sequence[str]) -> list[tuple[int, str]]:
        """The names that the first pieces can make, longest first, and how many each takes."""
        counts = range(min(len(pieces), _MOST_PIECES), 0, -1)
        return [(count, comma.join(pieces[:count])) for count in counts for comma in (",", ", ")]

    wanted = {key for pieces in lists for i in range(len(pieces)) for _, key in joins(pieces[i:])}
    source = format_detection.open_source(read_bytes(path), str(path), sorted(wanted), sheet, encoding)

    def rejoined(pieces: Sequence[str]) -> list[str]:
        if not pieces:
            return []
        present = (join for join in joins(pieces) if join[1] in source.header.places)
        count, key = next(present, (1, pieces[0]))
        return [key, *rejoined(pieces[count:])]

    return [rejoined(pieces) for pieces in lists]
