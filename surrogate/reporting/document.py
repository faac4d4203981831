"""What a report is made of. Each kind of result registers how it becomes a Chapter."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import singledispatch
from typing import Any, Literal

import numpy as np

from surrogate.errors import InputError, SurrogateError
from surrogate.reporting.drawing import Diagram

Level = Literal["ok", "warning", "failure"]

_WORST_FIRST: tuple[Level, ...] = ("failure", "warning", "ok")
_LONGEST_WHOLE = 1e7  # smaller numbers are written out, rather than with an exponent
_TINY_SHARE = 1e-6
_FIGURE = re.compile(r"([-+\d.,e %]| to )*|constant|fixed")  # text that stands for a number


@dataclass(frozen=True)
class Finding:
    """One line of the verdict."""

    level: Level
    text: str


@dataclass(frozen=True)
class Tile:
    """A figure in large type, just below the verdict."""

    label: str
    figure: str
    note: str


@dataclass(frozen=True)
class TablePart:
    """A table. Numbers among its cells are shown with `digits` significant digits."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    digits: int = 4
    kind = "grid"

    @property
    def wordy_columns(self) -> set[int]:
        """Those that are aligned to the left, and may wrap."""
        cells = (pair for row in self.rows for pair in enumerate(row))
        return {0} | {k for k, x in cells if isinstance(x, str) and not _FIGURE.fullmatch(x)}


@dataclass(frozen=True)
class Plot:
    """Its `description` is shown below it if its own labels `are_shortened`."""

    source: str
    description: str
    are_shortened: bool


@dataclass(frozen=True)
class Picture:
    """Plots that stand in so many `columns` where there is room."""

    plots: Sequence[Plot]
    caption: str
    columns: int
    kind = "picture"


@dataclass(frozen=True)
class Explorer:
    """`data` is for the page's script. A reader without scripts sees the `still` picture."""

    data: dict[str, Any]
    still: Picture
    kind = "explorer"


@dataclass(frozen=True)
class Heading:
    text: str
    kind = "heading"


@dataclass(frozen=True)
class Note:
    """Small print."""

    text: str
    kind = "note"


@dataclass(frozen=True)
class Collapsible:
    """Parts that are hidden until the reader opens their title."""

    title: str
    parts: Sequence["Part"]
    kind = "fold"


@dataclass(frozen=True)
class Columns:
    """Side by side where there is room."""

    columns: Sequence[Sequence["Part"]]
    kind = "columns"


Part = str | TablePart | Picture | Diagram | Explorer | Heading | Note | Collapsible | Columns


class Rank(IntEnum):
    """The order of chapters on the page. From METHOD on they are folded, unless they come first."""

    ERROR = 0
    ANSWER = 1
    RESULT = 2
    METHOD = 3
    UNIT = 4


@dataclass(frozen=True)
class Chapter:
    """Its first finding sums it up. `data` is merged into report.json, and `files` are written
    beside that. `details` are other results, which get chapters of their own.
    """

    title: str
    findings: Sequence[Finding]
    parts: Sequence[Part]
    data: dict[str, Any]
    files: dict[str, str] = field(default_factory=dict)
    details: Sequence[object] = ()
    rank: Rank = Rank.RESULT
    tiles: Sequence[Tile] = ()

    @property
    def summary(self) -> str:
        return self.findings[0].text

    @property
    def level(self) -> Level:
        return worst_level(self.findings)


def worst_level(findings: Iterable[Finding]) -> Level:
    return min((finding.level for finding in findings), key=_WORST_FIRST.index, default="ok")


@singledispatch
def chapter(result: object) -> Chapter:
    raise InputError(
        f"A report cannot show a {type(result).__name__}. Give it what build(), Flowsheet.solve() "
        "and the like return."
    )


@chapter.register
def _stopped(error: SurrogateError) -> Chapter:
    findings = [Finding("failure", str(error))]
    return Chapter("Stopped", findings, ["Nothing further was computed."], {}, rank=Rank.ERROR)


def caveats(warnings: Sequence[str]) -> list[Finding]:
    return [Finding("warning", text) for text in warnings]


def show(value: object, digits: int = 4) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        whole = 10**digits <= abs(float(value)) < _LONGEST_WHOLE
        if whole:
            return f"{value:,.0f}"
        return f"{value + 0.0:.{digits}g}"  # adding zero turns -0.0 into 0.0
    return str(value)


def with_unit(value: object, unit: str, digits: int = 6) -> str:
    return f"{show(value, digits)} {unit}".rstrip()


def percent(share: float | None) -> str | None:
    return None if share is None else f"{show(100 * share, 3)} %"


def error_share(share: float) -> str:
    """For the first screen, where the digits of a tiny error would only distract."""
    if not math.isfinite(share):
        return "unknown"
    return f"< {100 * _TINY_SHARE:.4f} %" if share < _TINY_SHARE else f"{show(100 * share, 2)} %"


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def shortened(text: str, length: int) -> str:
    """In the middle, since what tells long names apart is often a tag at their end."""
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}\u2026{text[length // 2 + 1 - length :]}"
