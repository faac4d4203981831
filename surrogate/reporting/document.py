"""The document model of a report: chapters, their parts, and the formatting of numbers.

Each kind of result registers with `chapter` a function that turns it into a Chapter.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import singledispatch
from typing import Any, Literal

import numpy as np

from surrogate.errors import InputError, SurrogateError
from surrogate.reporting.diagram_shapes import Diagram

Level = Literal["ok", "warning", "failure"]

_WORST_FIRST: tuple[Level, ...] = ("failure", "warning", "ok")
_EXPONENT_THRESHOLD = 1e7  # smaller numbers are written out, rather than with an exponent
_NEGLIGIBLE_ERROR = 1e-6
_NUMERIC_TEXT = re.compile(r"([-+\d.,e %]| to )*|constant|fixed")  # text that stands for a number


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
    kind = "table"

    @property
    def text_columns(self) -> set[int]:
        """The indices of the columns of text, which are aligned to the left and may wrap."""
        cells = (pair for row in self.rows for pair in enumerate(row))
        return {0} | {k for k, x in cells if isinstance(x, str) and not _NUMERIC_TEXT.fullmatch(x)}


@dataclass(frozen=True)
class Plot:
    """An embedded image of one plot.

    The `description` is shown below the image if the axis labels had to be shortened.
    """

    source: str
    description: str
    has_short_labels: bool


@dataclass(frozen=True)
class Picture:
    """A group of plots with one caption, in `columns` columns if the screen is wide enough."""

    plots: Sequence[Plot]
    caption: str
    columns: int
    kind = "picture"


@dataclass(frozen=True)
class Explorer:
    """An interactive view of a surrogate, which the page's script draws from `data`.

    A browser without scripts shows the `fallback` picture.
    """

    data: dict[str, Any]
    fallback: Picture
    kind = "explorer"


@dataclass(frozen=True)
class Heading:
    """The title of a section within a chapter."""

    text: str
    kind = "heading"


@dataclass(frozen=True)
class Note:
    """A paragraph in small print."""

    text: str
    kind = "note"


@dataclass(frozen=True)
class Collapsible:
    """A section that is hidden until the reader opens its title."""

    title: str
    parts: Sequence["PagePart"]
    kind = "collapsible"


@dataclass(frozen=True)
class Columns:
    """Lists of parts that stand side by side if the screen is wide enough."""

    columns: Sequence[Sequence["PagePart"]]
    kind = "columns"


PagePart = str | TablePart | Picture | Diagram | Explorer | Heading | Note | Collapsible | Columns


class Rank(IntEnum):
    """The order of chapters on the page.

    A chapter of rank METHOD or later is collapsed, unless it is the first on the page.
    """

    ERROR = 0
    ANSWER = 1
    RESULT = 2
    METHOD = 3
    UNIT = 4


@dataclass(frozen=True)
class Chapter:
    """The part of a report that covers one result.

    The first finding is the summary. `data` is merged into report.json, and `files` are written
    beside report.json. `details` are further results, which get chapters of their own.
    """

    title: str
    findings: Sequence[Finding]
    parts: Sequence[PagePart]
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
    """Return the most severe level among the findings, or "ok" if there are none."""
    return min((finding.level for finding in findings), key=_WORST_FIRST.index, default="ok")


@singledispatch
def chapter(result: object) -> Chapter:
    """Return the chapter on a result, from the function registered for the result's type."""
    raise InputError(
        f"A report cannot show a {type(result).__name__}. Pass a result, such as that of "
        "build() or Flowsheet.solve()."
    )


@chapter.register
def _error_chapter(error: SurrogateError) -> Chapter:
    findings = [Finding("failure", str(error))]
    return Chapter("Stopped", findings, ["Nothing further was computed."], {}, rank=Rank.ERROR)


def warning_findings(warnings: Sequence[str]) -> list[Finding]:
    """Return one finding for each warning."""
    return [Finding("warning", text) for text in warnings]


def format_value(value: object, digits: int = 4) -> str:
    """Format a value with `digits` significant digits. None and NaN become a dash."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        is_written_out = 10**digits <= abs(float(value)) < _EXPONENT_THRESHOLD
        if is_written_out:
            return f"{value:,.0f}"
        return f"{value + 0.0:.{digits}g}"  # adding zero turns -0.0 into 0.0
    return str(value)


def format_quantity(value: object, unit: str, digits: int = 6) -> str:
    """Format a value, followed by its unit of measure."""
    return f"{format_value(value, digits)} {unit}".rstrip()


def format_percent(fraction: float | None) -> str | None:
    """Format a fraction as a percentage. None stays None."""
    return None if fraction is None else f"{format_value(100 * fraction, 3)} %"


def format_error(fraction: float, *, as_bound: bool = False) -> str:
    """Format a relative error as a short percentage, with a negligible one rounded up.

    This is for the first screen, where the digits of a tiny error would only distract. A figure
    that was rounded up starts with "<", unless the sentence already uses it `as_bound`.
    """
    if not math.isfinite(fraction):
        return "unknown"
    if fraction < _NEGLIGIBLE_ERROR:
        return f"{'' if as_bound else '< '}{100 * _NEGLIGIBLE_ERROR:.4f} %"
    return f"{format_value(100 * fraction, 2)} %"


def format_label(name: str, unit: str | None) -> str:
    """Return a name with its unit of measure, if any, in parentheses."""
    return f"{name} ({unit})" if unit else name


def shorten(text: str, length: int) -> str:
    """Shorten a text to `length` characters with an ellipsis in the middle.

    The end is kept, because long names often differ only in a tag at their end.
    """
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}\u2026{text[length // 2 + 1 - length :]}"
