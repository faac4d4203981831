"""Parsing of numbers in text cells, with detection of the decimal mark.

Cells are joined by line ends, so that a regular expression runs over a whole column at once.
"""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS_SEPARATORS = (
    " \u00a0\u202f\u2009'\u2019"  # what may stand between thousands, besides the other mark
)
_FULL_WIDTH = {0xFEE0 + ord(c): c for c in "0123456789+-.,"}  # as East Asian keyboards type them
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"  # Fortran writes a D
_FAULT_WORDS = frozenset(
    ["", "-", "--", "?", "na", "n/a", "nan", "null", "none", "inf", "-inf", "error", "err",
     "failed", "missing", "bad", "bad input", "no data", "i/o timeout", "shutdown", "calc failed"]
)  # fmt: skip


def _number_pattern(mark: str) -> str:
    """The pattern of an unsigned number with this decimal mark."""
    group = f"[{_OTHER_MARK[mark]}{_THOUSANDS_SEPARATORS}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"


def _cell_pattern(pattern: str) -> re.Pattern[str]:
    """A whole cell: the pattern with any spaces, a spreadsheet's apostrophe and a sign."""
    return re.compile(rf"^[^\S\n]*'?[-+\u2212\u2013]?{pattern}[^\S\n]*$", re.MULTILINE)


# By decimal mark: the cells that are numbers with it, and those that are numbers only with it.
_VALID = {mark: _cell_pattern(_number_pattern(mark)) for mark in ".,"}
_ONLY = {
    mark: _cell_pattern(rf"(?!{_number_pattern(other)}[^\S\n]*$){_number_pattern(mark)}")
    for mark, other in _OTHER_MARK.items()
}
# "1.234" and "1,234" are a little over one or over a thousand, depending on who wrote them.
_AMBIGUOUS = {mark: _cell_pattern(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
_UNSIGNED = rf"[^\S\n]*({_number_pattern('.')}|{_number_pattern(',')})[^\S\n]*"
_IN_BRACKETS = re.compile(rf"^[^\S\n]*'?\({_UNSIGNED}\)[^\S\n]*$", re.MULTILINE)
_MINUS_LAST = re.compile(rf"^'?{_UNSIGNED}[-\u2212\u2013][^\S\n]*$", re.MULTILINE)
_ENDS_IN_MINUS = re.compile(r"[-\u2212\u2013][^\S\n]*$", re.MULTILINE)  # far quicker to look for
_CLEANING = {
    mark: str.maketrans(f"{mark}\u2212\u2013dD", ".--ee", other + _THOUSANDS_SEPARATORS)
    for mark, other in _OTHER_MARK.items()
}


def join(cells: Sequence[str]) -> str:
    """Return the cells as one text, with a line for each."""
    joined = "\n".join(cells)
    if joined.count("\n") >= len(cells):  # a cell has a line end of its own
        joined = "\n".join(cell.replace("\n", " ") for cell in cells)
    return joined if joined.isascii() else joined.translate(_FULL_WIDTH)


def move_signs_first(text: str) -> str:
    """Rewrite the negative numbers of accountants, (9.54), and of mainframes, 9.54-, as -9.54."""
    if "(" in text:
        text = _IN_BRACKETS.sub(r"-\1", text)
    if _ENDS_IN_MINUS.search(text):
        text = _MINUS_LAST.sub(r"-\1", text)
    return text


def is_number(cell: str) -> bool:
    """Return True if the cell is a number with either decimal mark."""
    text = move_signs_first(join([cell]))
    return any(pattern.fullmatch(text) for pattern in _VALID.values())


def is_fault(cell: str) -> bool:
    """Return True if the cell is a marker that programs write in place of a missing number."""
    return cell.strip().casefold() in _FAULT_WORDS or cell.lstrip().startswith("#")


def decimal_mark(blocks: Iterable[tuple[str, Array]], delimiter: str, source: str) -> str:
    """Infer the decimal mark from blocks of cells, each given with its line numbers."""
    blocks = list(blocks)

    def first_example(patterns: dict[str, re.Pattern[str]], mark: str) -> str | None:
        for text, lines in blocks:
            if mark in text and (match := patterns[mark].search(text)):
                line = lines[text.count("\n", 0, match.start())]
                return f"{match[0].strip()!r} in line {line}"
        return None

    point = first_example(_ONLY, ".")
    comma = first_example(_ONLY, ",")
    advice = "Say which is the decimal mark, with decimal (--decimal)."
    if point and comma:
        raise InputError(f"{source} mixes decimal marks: {point}, but {comma}. {advice}")
    if point or comma:
        return "." if point else ","
    ambiguous = first_example(_AMBIGUOUS, ",")
    if (
        not ambiguous and delimiter == ";"
    ):  # semicolons come from lands where a point groups thousands
        ambiguous = first_example(_AMBIGUOUS, ".")
    if ambiguous:
        raise InputError(f"In {source}, {ambiguous} may be a fraction or thousands. {advice}")
    return "."


def to_numbers(text: str, mark: str) -> Array:
    """Convert joined cells to an array, with NaN for each that is not a finite number."""
    values = None
    # NumPy converts plain cells in bulk, but it would also take Python's 1_000 for a number.
    if "_" not in text and _OTHER_MARK[mark] not in text:
        with contextlib.suppress(ValueError):
            values = np.array(text.replace(mark, ".").split("\n"), dtype=float)
    if values is None:
        values = np.array([_to_number(cell, mark) for cell in text.split("\n")])
    return np.where(np.isfinite(values), values, np.nan)


def _to_number(cell: str, mark: str) -> float:
    if not _VALID[mark].fullmatch(cell):
        return np.nan
    return float(cell.translate(_CLEANING[mark]))
