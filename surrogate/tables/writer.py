"""Writing of CSV files, with text escaped so that a spreadsheet does not run it as a formula."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@")


def _escape_formula(value: str) -> str:
    risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return f"'{value}" if risky else value


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _escape_formula(value)
    is_missing = value is None or value != value  # only NaN differs from itself
    return "" if is_missing else value


def _cells(values: Iterable[Any]) -> list[Any]:
    plain = values.tolist() if isinstance(values, np.ndarray) else values
    return [_cell(value) for value in plain]


def to_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """Return the columns as CSV text, with all digits of a number and an empty cell for NaN."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_escape_formula, columns))
    writer.writerows(zip(*map(_cells, columns.values())))
    return buffer.getvalue()
