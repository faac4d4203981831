"""Matching of column names to a table's header cells, exactly and then loosely."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from surrogate.errors import InputError, listing

_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\uff08](.*)[)\uff09]|\[(.*)\])")


def clean_cell(cell: str) -> str:
    """Remove stray spaces, invisible marks and a spreadsheet's protective apostrophe."""
    visible = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split()).removeprefix("'")


def _loose_spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip("\"'# ")


@dataclass(frozen=True)
class Header:
    """A header row. `indices` maps each wanted name to the columns that match it best."""

    cells: list[str]
    indices: dict[str, list[int]]

    @staticmethod
    def match(row: Sequence[str], wanted: Sequence[str]) -> "Header":
        """Match names to a row: exactly, then without units, then ignoring case and quotes."""
        cells = [clean_cell(cell) for cell in row]
        bare = [parts[1] if (parts := _WITH_UNIT.fullmatch(cell)) else cell for cell in cells]
        spellings: list[tuple[Callable[[str], str], list[str]]] = [
            (str, cells),
            (str, bare),
            (_loose_spelling, [_loose_spelling(cell) for cell in cells]),
            (_loose_spelling, [_loose_spelling(cell) for cell in bare]),
        ]
        matches: dict[str, list[int]] = {}
        for spell, texts in spellings:
            # A column that one name matches exactly is not offered to another in a looser form.
            taken = {i for indices in matches.values() for i in indices}
            for name in wanted:
                key = spell(clean_cell(name))
                indices = [i for i, text in enumerate(texts) if text == key and i not in taken]
                if indices and name not in matches:
                    matches[name] = indices
        return Header(cells, matches)

    def columns(self, source: str) -> dict[str, int]:
        """Return the column of each matched name, and refuse a match that is ambiguous."""
        for name, indices in self.indices.items():
            rivals = [other for other, theirs in self.indices.items() if theirs == indices]
            if len(indices) > 1:
                numbers = " and ".join(str(i + 1) for i in indices)
                raise InputError(f"{source} has {name!r} in columns {numbers}. Rename all but one.")
            if len(rivals) > 1:
                raise InputError(
                    f"In {source}, {listing(rivals)} all match the column "
                    f"{self.cells[indices[0]]!r}. Give each its own column, spelt exactly."
                )
        return {name: indices[0] for name, indices in self.indices.items()}

    def unit(self, name: str) -> str:
        """Return the unit in brackets after the name, as in "T (K)", or an empty string."""
        cell = self.cells[self.indices[name][0]]
        parts = _WITH_UNIT.fullmatch(cell)
        if not parts or _loose_spelling(cell) == _loose_spelling(
            name
        ):  # the brackets may be part of the name
            return ""
        return parts[2] or parts[3] or ""
