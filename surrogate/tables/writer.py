"""CSV that a spreadsheet opens as data."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@")


def _text(value: str) -> str:
    risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return "'" * risky + value


def _cells(values: Iterable[Any]) -> list[Any]:
    plain = values.tolist() if isinstance(values, np.ndarray) else values
    return [_text(x) if isinstance(x, str) else "" if x is None or x != x else x for x in plain]


def to_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """Numbers keep all their digits, NaN is an empty cell, and text never becomes a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_text, columns))
    writer.writerows(zip(*map(_cells, columns.values())))
    return buffer.getvalue()
