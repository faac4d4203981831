"""Detection of a row of units below the header, as distinct from a first run that failed."""

import re
from collections.abc import Sequence

from surrogate.tables import cells, status
from surrogate.tables.headers import clean_cell
from surrogate.tables.units_of_measure import is_unit

_BRACKETED = re.compile(r"^\((.*)\)$|^\[(.*)\]$")
_NO_UNIT = ("", "-", "--", "\u2013")


def read_units(row: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Return the unit in each cell, and the cells that are not certainly units.

    The result is None if no cell shows that this is a row of units.
    """
    texts = [clean_cell(cell) for cell in row]
    bare = [_BRACKETED.sub(r"\1\2", text).strip() for text in texts]
    units, unrecognized = [], []
    has_unit = False
    for text, unit in zip(texts, bare):
        is_fault = cells.is_fault(unit) or status.is_failure(unit)
        if unit in _NO_UNIT:
            has_unit |= unit != text
        elif not is_fault and (unit != text or is_unit(unit)):
            has_unit = True
        else:
            unrecognized.append(text)
        units.append("" if is_fault or unit in _NO_UNIT else unit)
    return (units, unrecognized) if has_unit else None
