"""Reading of Excel workbooks as rows of text, with their error cells restored."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

from surrogate.errors import InputError, unknown

MAGIC_BYTES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the first bytes of xlsx and of xls

Rows = Iterator[tuple[int, Sequence[str]]]  # each with its line number

_MAY_HAVE_FAULTS = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")
_NOT_CALCULATED = "#formula without a value"


def sheets(content: bytes, name: str, sheet: str | None) -> Iterator[tuple[str, Rows]]:
    """Yield the title and the rows of the one `sheet`, or of every sheet if it is None."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown(f"sheet of {name}:", sheet, book.sheet_names)
        for title in book.sheet_names if sheet is None else [sheet]:
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            _restore_faults(rows, _sheet_xml(content, title))
            yield title, ((line, list(map(_cell_text, row))) for line, row in enumerate(rows, 1))
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it anew."
        ) from None


def _sheet_xml(content: bytes, title: str) -> bytes:
    """Return the XML of a sheet of an xlsx file, or no bytes for the other formats."""
    if not content.startswith(MAGIC_BYTES[0]):
        return b""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        try:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            entry = {e.get("name"): e for e in book.iterfind(".//{*}sheet")}[title]
            link = {key.rpartition("}")[2]: text for key, text in entry.items()}["id"]
            target = {e.get("Id"): e.get("Target", "") for e in links}[link]
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except KeyError:
            return b""


def _restore_faults(rows: list[list[Any]], xml: bytes) -> None:
    """Write errors such as #DIV/0!, and formulas that were never calculated, back into `rows`.

    Calamine gives these as empty cells. A row of them would vanish, and in a column of error
    messages they would mean success.
    """
    if not _MAY_HAVE_FAULTS.search(xml):
        return
    width = len(rows[0]) if rows else 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        for cell in element:
            fault = _fault(cell)
            address = fault and re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
            if not address:
                continue
            line, column = int(address[2]), _column_number(address[1])
            rows += ([""] * width for _ in range(line - len(rows)))
            if column <= width:
                rows[line - 1][column - 1] = fault
        element.clear()


def _fault(cell: ElementTree.Element) -> str:
    value = cell.findtext("{*}v")
    if cell.get("t") == "e":
        return value or "#error"
    is_formula = cell.find("{*}f") is not None
    return _NOT_CALCULATED if is_formula and not value and cell.get("t") != "str" else ""


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _cell_text(cell: object) -> str:
    """Return a cell as text. A number gets no decimal mark, so that it implies none for others."""
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    is_negative, digits, exponent = Decimal(repr(cell)).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"
