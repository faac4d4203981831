"""Detection of a table's format: its encoding, its delimiter, its sheet and its header row."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from surrogate._files import marked_encoding
from surrogate.errors import InputError, listing
from surrogate.tables import cells, workbooks
from surrogate.tables.headers import Header
from surrogate.tables.ragged_rows import usual_width
from surrogate.tables.workbooks import Rows

_HEAD_ROWS = 200  # searched for the header
_HEAD_BYTES = 2000  # searched for the zeros that give UTF-16 away
_DELIMITERS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk")
_COMMENT_MARKS = ("#", "##", "%", "!", "//")


@dataclass(frozen=True)
class OpenedTable:
    """A table whose header has been found, with an iterator over the `rows` below it."""

    header: Header
    rows: Rows
    delimiter: str = ""
    note: str = ""


def open_table(
    content: bytes, name: str, wanted: Sequence[str], sheet: str | None, encoding: str | None
) -> OpenedTable:
    """Open a file's content as text or as a workbook, at the row that best matches `wanted`."""
    if content.startswith(workbooks.MAGIC_BYTES):
        return _open_workbook(content, name, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    return _open_text(content, name, wanted, encoding)


def _open_text(
    content: bytes, name: str, wanted: Sequence[str], encoding: str | None
) -> OpenedTable:
    """Read with the encoding and the delimiter under which the most wanted names appear."""
    candidates = []
    for codec in _encodings(content, name, encoding):
        note = ""
        if codec in _CODE_PAGES and not encoding:
            note = (
                f"{name} is not UTF-8 and was read as {codec}; name its encoding if that is wrong."
            )
        for delimiter in _DELIMITERS:
            try:
                header, rows = _text_header(_text_rows(content, codec, delimiter, name), wanted)
            except InputError:
                continue
            candidates.append(OpenedTable(header, rows, delimiter, note))
        if any(len(candidate.header.indices) == len(wanted) for candidate in candidates):
            break
    if not candidates:
        raise InputError(f"{name} is not a table that can be read. Save it as CSV or xlsx.")
    return max(candidates, key=_format_score)


def _format_score(source: OpenedTable) -> tuple[int, bool, bool]:
    """Rank a format by the names that it matches, and then by its delimiter.

    A single column shows no delimiter. A semicolon is then preferred, which leaves decimal commas
    whole.
    """
    several = len(source.header.cells) > 1 and source.delimiter != " "
    return len(source.header.indices), several, not several and source.delimiter == ";"


def _encodings(content: bytes, name: str, given: str | None) -> list[str]:
    """The declared or evident encoding, or else the code pages that could decode the file."""

    def decodes(codec: str) -> bool:
        try:
            content.decode(codec)
        except UnicodeError:
            return False
        return True

    marked = marked_encoding(content)
    head = content[:_HEAD_BYTES]
    if given:
        try:
            "".encode(given)  # unlike a lookup, this also refuses codecs that are not for text
            options = [marked if codecs.lookup(given).name == "utf-8" else given]
        except LookupError:
            raise InputError(f"Unknown encoding {given!r}. Try utf-8, cp1252 or utf-16.") from None
    elif marked != "utf-8-sig":
        options = [marked]
    elif head.count(0) > len(head) / 4:  # in UTF-16, every other byte of plain text is zero
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        options = ["utf-16-le" if zeros_come_second else "utf-16-be"]
    else:
        options = [marked] if decodes(marked) else list(_CODE_PAGES)
    if usable := [codec for codec in options if decodes(codec)]:
        return usable
    raise InputError(f"{name} is not valid {options[0]} text. Save it as UTF-8 CSV or as xlsx.")


def _text_rows(content: bytes, codec: str, delimiter: str, name: str) -> Rows:
    text = io.TextIOWrapper(io.BytesIO(content), codec, newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            # An unclosed quote would swallow the rows below it without a trace.
            if reader.line_num > line + 1 and any(
                _contains_rows(c, delimiter, len(row)) for c in row
            ):
                raise csv.Error("a quotation mark is not closed")
            yield line + 1, _space_delimited_cells(row) if delimiter == " " else row
            line = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line + 1}: {error}. Check the quotation marks.") from None


def _space_delimited_cells(row: list[str]) -> list[str]:
    """Return the cells of a row split at spaces. In "T (K) p (bar)" a unit stays with its name."""
    if row and not row[-1]:  # spaces at the end of the line
        row = row[:-1]
    if not any(word.startswith(("(", "[")) for word in row) or any(map(cells.is_number, row[:1])):
        return row
    words: list[str] = []
    for word in row:
        last = words[-1] if words else ""
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        is_name = bool(re.search(r"\w", last)) and not last.endswith((")", "]"))
        if is_open or (is_name and word.startswith(("(", "[")) and not cells.is_number(word)):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _contains_rows(cell: str, delimiter: str, width: int) -> bool:
    later = cell.splitlines()[1:]
    return any(text.count(delimiter) >= width - 1 and any(map(str.isdigit, text)) for text in later)


def _text_header(rows: Rows, wanted: Sequence[str]) -> tuple[Header, Rows]:
    """Find the header of a text table, and remove a comment mark before it.

    "#" may also name a column of run numbers, so the number of cells in the rows decides.
    """
    header, rows = _find_header(rows, wanted)
    if not header.cells or header.cells[0] not in _COMMENT_MARKS:
        return header, rows
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if head and usual_width([row for row in head if row[1]]) == len(header.cells) - 1:
        line, below = head[0]
        if header.cells[0] in below[:1] and not any(map(cells.is_number, below)):  # units, likewise
            head[0] = (line, below[1:])
        header = Header.match(header.cells[1:], wanted)
    return header, itertools.chain(head, rows)


def _find_header(rows: Rows, wanted: Sequence[str]) -> tuple[Header, Rows]:
    """The first row that names the most wanted columns, and the rows below it."""
    best = Header([], {})
    below: list[tuple[int, Sequence[str]]] = []
    for line, row in itertools.islice(rows, _HEAD_ROWS):
        header = Header.match(row, wanted)
        names_more = len(header.indices) > len(best.indices)
        # While no row names any, the widest is kept, for the message that lists the columns.
        is_wider = not best.indices and len(row) > len(best.cells)
        if names_more or is_wider:
            best = header
            below = []
        else:
            below.append((line, row))
        if len(best.indices) == len(wanted):
            break
    return best, itertools.chain(below, rows)


def _open_workbook(
    content: bytes, name: str, wanted: Sequence[str], sheet: str | None
) -> OpenedTable:
    sheets = workbooks.sheets(content, name, sheet)
    tables = {title: OpenedTable(*_find_header(rows, wanted)) for title, rows in sheets}
    most = max(len(source.header.indices) for source in tables.values())
    fitting = [title for title, source in tables.items() if len(source.header.indices) == most]
    if len(fitting) > 1 and most:
        raise InputError(
            f"The sheets {listing(fitting)} of {name} all have these columns. Name one."
        )
    return tables[fitting[0]]
