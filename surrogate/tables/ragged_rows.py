"""Detection of ragged rows, which have more or fewer cells than the header has names.

A lost or an added cell moves all that follow it under the wrong names, and nothing shows which one
it was. So such a row is never read.
"""

import re
from collections import Counter
from collections.abc import Sequence

from surrogate.errors import InputError
from surrogate.tables import cells

Row = tuple[int, Sequence[str]]  # its line number and its cells

_REMARKS = re.compile(r"(notes?|comments?|remarks?|description)?", re.I)


def usual_width(rows: Sequence[Row]) -> int:
    """Return the most common number of cells in a row."""
    return Counter(len(row) for _, row in rows).most_common(1)[0][0] if rows else 0


def align_to_header(
    block: list[Row], names: Sequence[str], source: str
) -> tuple[list[Row], dict[str, list[int]]]:
    """Return the reliable rows with one cell for each name, and the others' lines by reason.

    A row with numbers, and with content beyond the last name, raises InputError.
    """
    width = len(names)
    if all(len(row) == width for _, row in block):
        return block, {}
    usual = usual_width(block)
    last_number = max(_last_number_index(row) for _, row in block if len(row) == usual)
    kept: list[Row] = []
    dropped: dict[str, list[int]] = {}
    for line, row in block:
        count = f"{len(row)} cells under {width} column names"
        last = _last_number_index(row) if len(row) != width else -1
        if last >= 0 and "".join(row[width:]).strip():
            raise InputError(
                f"{source}, line {line}, has {count}. Look for a missing name, or for commas "
                "inside numbers or text that is not quoted."
            )
        is_shifted = len(row) > max(width, usual) and usual >= width and last > last_number >= 0
        is_short = last >= 0 and len(row) < width and not _lacks_only_remarks(row, names)
        if is_shifted or is_short:
            dropped.setdefault(f"the row has {count}", []).append(line)
        else:
            kept.append((line, [*row[:width], *[""] * (width - len(row))]))
    return kept, dropped


def _last_number_index(row: Sequence[str]) -> int:
    """Return the index of the last cell that is a number, or -1."""
    return next((i for i in reversed(range(len(row))) if cells.is_number(row[i])), -1)


def _lacks_only_remarks(row: Sequence[str], names: Sequence[str]) -> bool:
    """Return True if a short row lacks only unnamed columns or remarks, which people leave out.

    A row that ends in text may have lost an earlier cell instead.
    """
    lacking = names[len(row) :]
    if not any(lacking):
        return True
    return all(map(_REMARKS.fullmatch, lacking)) and cells.is_number(row[-1])
