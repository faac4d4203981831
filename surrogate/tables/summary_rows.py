"""Detection of summary rows, such as totals and means, among the runs of a table.

A label alone does not settle it: a case may be called "max", and a mean may have a label in any
language, or none. So a suspect's numbers are compared with the statistics of the runs.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.tables import cells

_RARELY_A_CASE = (
    r"(?:grand |sub-?)?totals?|sum|count|variance|std?\.? ?(?:dev|err)\w*(?:\.[sp])?|std|sd"
    r"|standard (?:deviation|error)"
)
_OFTEN_A_CASE = r"min(?:imum)?|max(?:imum)?|mean|average|avg|median"
_LABEL = re.compile(
    rf"^[^\w\n]*({_RARELY_A_CASE}|{_OFTEN_A_CASE})(?: values?)?[^\w\n]*$", re.I | re.M
)
_QUANTILE_STYLES = ("0%", "0 %", "P0", "p0", "Q0")
_MAX_BLOCK_ROWS = 20  # rows of statistics under a table
_MAX_LABEL_REPEATS = 200  # a label that comes more often names a kind of run
_MIN_RUNS = 3  # for numbers alone to show that a row sums them up
_MAX_ROUNDING = 0.01  # of a column's range: no statistic is taken as rounded further
_ROUNDING = 0.51  # of the last digit: a half, and a little for round-off
_SUMMATION_TOLERANCE = 1e-9  # of a value, for another program's order of summation and digits
_MIN_RUNS_IF_LABELLED = 2  # for a row whose label already names a statistic

Statistic = Callable[..., Any]
_AVERAGES: list[Statistic] = [np.nanmean, np.nanmedian]
_SPREADS: list[Statistic] = [np.nanstd, partial(np.nanstd, ddof=1), partial(np.nanvar, ddof=1)]
_ALL_STATISTICS: list[Statistic] = [np.nansum, np.nanmin, np.nanmax, *_AVERAGES, *_SPREADS]


@dataclass(frozen=True)
class SummaryRows:
    """The indices of the rows that are summaries, and of `doubtful` ones that are kept as runs."""

    summaries: list[int]
    doubtful: list[int]


def find_summaries(values: Array, labels: Sequence[str], lines: Array) -> SummaryRows:
    """Find the rows whose label, position and numbers show them to be statistics of other rows.

    `values` has the shape (rows, columns), and each of `labels` is a column of joined cells.
    """
    count = len(values)
    named = _labelled_rows(labels)
    apart = _separated_rows(labels, lines)
    is_run = np.ones(count, dtype=bool)
    is_run[[*apart, *(row for rows in named.values() for row in rows)]] = False

    def matches(row: int, statistics: Sequence[Statistic], min_runs: int) -> bool:
        groups = _groups(values, is_run, row)
        return any(_agreement(values[row], runs, statistics, min_runs).all() for runs in groups)

    summaries = {row for row in apart if matches(row, _ALL_STATISTICS, _MIN_RUNS)}
    doubtful: set[int] = set()
    for word, rows in named.items():
        statistics = _statistics(word)
        if all(matches(row, statistics, _MIN_RUNS_IF_LABELLED) for row in rows):
            summaries.update(rows)
        elif len(rows) > 1:  # a kind of run, such as one with a total condenser
            continue
        elif statistics is _ALL_STATISTICS:
            closes_table = is_run[: rows[0]].any() and not is_run[rows[0] :].any()
            (summaries if closes_table else doubtful).update(rows)
        elif _could_summarize(values[rows[0]], values[is_run], statistics):
            doubtful.update(rows)
    if _is_bare_total(values):
        summaries.add(count - 1)

    closing = [row for row in summaries if row >= count - _MAX_BLOCK_ROWS and is_run[:row].any()]
    if closing:
        first = min(closing)
        summaries.update(_rest_of_block(first, labels, count))
        summaries.update(row for row in doubtful - set(apart) if not is_run[row:first].any())
        doubtful.update(row for row in apart if row < first)
    return SummaryRows(sorted(summaries), sorted(doubtful - summaries))


def _labelled_rows(labels: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each word that may name a statistic."""
    named = defaultdict(list)
    for text in labels:
        row = position = 0
        for match in _LABEL.finditer(text):
            row += text.count("\n", position, match.start())
            position = match.start()
            named[match[1].casefold()].append(row)
    return {word: rows for word, rows in named.items() if len(rows) <= _MAX_LABEL_REPEATS}


def _statistics(word: str) -> list[Statistic]:
    if not re.fullmatch(_OFTEN_A_CASE, word):
        return _ALL_STATISTICS
    extremes: dict[str, list[Statistic]] = {"min": [np.nanmin], "max": [np.nanmax]}
    return extremes.get(word[:3], _AVERAGES)


def _tail(text: str) -> list[str]:
    """The last cells of a column: as many as a block can have, and as many again."""
    return text.rsplit("\n", 2 * _MAX_BLOCK_ROWS)[-2 * _MAX_BLOCK_ROWS :]


def _separated_rows(labels: Sequence[str], lines: Array) -> list[int]:
    """The last rows, if they alone follow an empty line or lack a run's number or name."""
    count = len(lines)
    starts = []
    gaps = np.flatnonzero(np.diff(lines) > 1)
    if len(gaps) == 1:
        starts.append(int(gaps[0]) + 1)
    for tail in map(_tail, labels[:1]):
        numbered = [any(map(str.isdigit, cell[:1] + cell[-1:])) for cell in tail]
        for is_usual in (numbered, [bool(cell.strip()) for cell in tail]):
            if False in is_usual and is_usual.index(False) >= _MIN_RUNS_IF_LABELLED:
                starts.append(count - len(tail) + is_usual.index(False))
    earliest = max(_MIN_RUNS_IF_LABELLED, count - _MAX_BLOCK_ROWS)
    starts = [start for start in starts if start >= earliest]
    return list(range(min(starts, default=count), count))


def _groups(values: Array, is_run: Array, row: int) -> Iterator[Array]:
    """Yield what a row may summarize: all runs, all rows above, and the latest block of runs."""
    yield values[is_run]
    yield values[:row]
    above = np.flatnonzero(is_run[:row])
    if len(above):
        gaps = np.flatnonzero(np.diff(above) > 1)
        yield values[above[gaps[-1] + 1 if len(gaps) else 0 :]]


def _agreement(row: Array, runs: Array, statistics: Sequence[Statistic], min_runs: int) -> Array:
    """Return a mask of the row's numbers that equal the statistic that matches most of them."""
    shown = np.isfinite(row) & (np.isfinite(runs).sum(axis=0) >= min_runs)
    if not shown.any():
        return np.zeros(1, dtype=bool)
    row, runs = row[shown], runs[:, shown]
    last_digits = [10.0 ** int(Decimal(f"{x:.15g}").as_tuple().exponent) for x in row]
    ranges = np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
    tolerance = np.minimum(_ROUNDING * np.array(last_digits), _MAX_ROUNDING * ranges)
    tolerance += _SUMMATION_TOLERANCE * np.abs(row)
    with np.errstate(over="ignore", invalid="ignore"):
        agreements = [
            np.abs(statistic(runs, axis=0) - row) <= tolerance for statistic in statistics
        ]
    return max(agreements, key=np.sum)


def _could_summarize(row: Array, runs: Array, statistics: Sequence[Statistic]) -> bool:
    """Return True if the row lies within the runs, and a supposed extreme matches in a column."""
    if len(runs) < _MIN_RUNS_IF_LABELLED or _is_beyond(row, runs).any():
        return False
    return statistics is _AVERAGES or bool(
        _agreement(row, runs, statistics, _MIN_RUNS_IF_LABELLED).any()
    )


def _is_beyond(row: Array, runs: Array) -> Array:
    return np.asarray((row < np.fmin.reduce(runs)) | (row > np.fmax.reduce(runs)))


def _is_bare_total(values: Array) -> bool:
    """Return True if the last row is the sum of the others, and lies outside their range.

    The centre of a symmetric design is a sum too, but it lies among the runs.
    """
    if len(values) <= _MIN_RUNS or values.size < 4 * _MIN_RUNS:
        return False
    row, runs = values[-1], values[:-1]
    is_sum = _agreement(row, runs, [np.nansum], _MIN_RUNS).all()
    return bool(is_sum and _is_beyond(row, runs).any())


def _rest_of_block(first: int, labels: Sequence[str], count: int) -> Iterator[int]:
    """The rows below a summary, up to one that is labelled like others, as runs are."""

    def style(label: str) -> str:
        return "0" if cells.is_number(label) else re.sub(r"\d+", "0", label.strip())

    for tail in map(_tail, labels):
        styles = [style(label) for label in tail]
        start, uses = first - (count - len(tail)), Counter(styles)
        if start and styles[start] == styles[start - 1]:  # the summary's label is not here
            continue
        for row, own in enumerate(styles[start + 1 :], first + 1):
            if uses[own] > 1 and own not in _QUANTILE_STYLES:
                return
            yield row
        return
