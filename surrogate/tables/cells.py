"""From text cells to numbers. Cells are joined by line ends, so that patterns run in bulk."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError

_SPACERS = " \u00a0\u202f\u2009'\u2019"
_FULL_WIDTH = {0xFEE0 + ord(c): c for c in "0123456789+-.,"}
_TAIL = r"(?:[eEdD][-+]?\d+)?"
# "1.234" and "1,234" are a little over one or over a thousand, depending on who wrote them.
_GROUP_OR_FRACTION = r"[1-9]\d{0,2}MARK\d{3}"
_FAULT_WORDS = frozenset(
    ["", "-", "--", "?", "na", "n/a", "nan", "null", "none", "inf", "-inf", "error", "err",
     "failed", "missing", "bad", "bad input", "no data", "i/o timeout", "shutdown", "calc failed"]
)  # fmt: skip


def _number(mark: str) -> str:
    group = f"[{',' if mark == '.' else '.'}{_SPACERS}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_TAIL}"


def _line(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^[^\S\n]*'?[-+\u2212\u2013]?{pattern}[^\S\n]*$", re.MULTILINE)


_VALID = {mark: _line(_number(mark)) for mark in ".,"}
_ONLY = {
    mark: _line(rf"(?!{_number(other)}[^\S\n]*$){_number(mark)}") for mark, other in (".,", ",.")
}
_EITHER = {mark: _line(_GROUP_OR_FRACTION.replace("MARK", f"[{mark}]")) for mark in ".,"}
_CLEANING = {
    mark: str.maketrans(f"{mark}\u2212\u2013dD", ".--ee", other + _SPACERS)
    for mark, other in (".,", ",.")
}


def join(cells: Sequence[str]) -> str:
    joined = "\n".join(cells)
    if joined.count("\n") >= len(cells):
        joined = "\n".join(cell.replace("\n", " ") for cell in cells)
    return joined if joined.isascii() else joined.translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(join([cell])) for pattern in _VALID.values())


def is_fault(cell: str) -> bool:
    """Whether a cell holds what programs write in place of a missing number."""
    return cell.strip().casefold() in _FAULT_WORDS or cell.lstrip().startswith("#")


def decimal_mark(blocks: Iterable[tuple[str, Array]], delimiter: str, source: str) -> str:
    """The mark that the cells prove. Each block comes with the line numbers of its cells."""
    blocks = list(blocks)

    def first(patterns: dict[str, re.Pattern[str]], mark: str) -> str | None:
        for text, lines in blocks:
            if mark in text and (found := patterns[mark].search(text)):
                line = lines[text.count("\n", 0, found.start())]
                return f"{found[0].strip()!r} in line {line}"
        return None

    point, comma = first(_ONLY, "."), first(_ONLY, ",")
    advice = "Say which is the decimal mark, with decimal (--decimal)."
    if point and comma:
        raise InputError(f"{source} mixes decimal marks: {point}, but {comma}. {advice}")
    if point or comma:
        return "." if point else ","
    if doubt := first(_EITHER, ",") or (delimiter == ";" and first(_EITHER, ".")):
        raise InputError(f"In {source}, {doubt} may be a fraction or thousands. {advice}")
    return "."


def to_numbers(text: str, mark: str) -> Array:
    """NaN for each cell that is not a finite number."""
    values = None
    if not ("_" in text or ("," if mark == "." else ".") in text):
        with contextlib.suppress(ValueError):
            values = np.array(text.replace(mark, ".").split("\n"), dtype=float)
    if values is None:
        values = np.array([_to_number(cell, mark) for cell in text.split("\n")])
    return np.where(np.isfinite(values), values, np.nan)


def _to_number(cell: str, mark: str) -> float:
    if not _VALID[mark].fullmatch(cell):
        return np.nan
    return float(cell.translate(_CLEANING[mark]))
