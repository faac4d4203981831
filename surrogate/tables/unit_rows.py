"""The row under a header that holds units, told from a first run that failed."""

import re
from collections.abc import Sequence

from surrogate.tables import cells, status
from surrogate.tables.headers import tidy
from surrogate.tables.units_of_measure import is_unit

_BRACKETED = re.compile(r"^\((.*)\)$|^\[(.*)\]$")
_NO_UNIT = ("", "-", "--", "\u2013")


def read_units(row: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The unit in each of these cells, and those cells that are not surely units.

    None if no cell shows that this is a row of units.
    """
    texts = [tidy(cell) for cell in row]
    bare = [_BRACKETED.sub(r"\1\2", text).strip() for text in texts]
    units, doubts = [], []
    is_shown = False
    for text, unit in zip(texts, bare):
        is_fault = cells.is_fault(unit) or status.is_failure(unit)
        if unit in _NO_UNIT:
            is_shown |= unit != text
        elif not is_fault and (unit != text or is_unit(unit)):
            is_shown = True
        else:
            doubts.append(text)
        units.append("" if is_fault or unit in _NO_UNIT else unit)
    return (units, doubts) if is_shown else None
