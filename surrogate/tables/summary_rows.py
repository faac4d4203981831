"""Telling rows of totals and statistics from runs.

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
_LONGEST_BLOCK = 20  # rows of statistics under a table
_MOST_REPEATS = 200  # a label that comes more often names a kind of run
_LEAST_RUNS = 3  # for numbers alone to show that a row sums them up
_COARSEST = 0.01  # of a column's range: no statistic is taken as rounded further
_ROUNDING = 0.51  # of the last digit: a half, and a little for round-off
_ROUND_OFF = 1e-9  # of a value, for a sum that was taken in another order
_FEWEST_TO_COMPARE = 2  # runs, for a row whose label already names a statistic

Statistic = Callable[..., Any]
_MIDDLES: list[Statistic] = [np.nanmean, np.nanmedian]
_SPREADS: list[Statistic] = [np.nanstd, partial(np.nanstd, ddof=1), partial(np.nanvar, ddof=1)]
_ANY: list[Statistic] = [np.nansum, np.nanmin, np.nanmax, *_MIDDLES, *_SPREADS]


@dataclass(frozen=True)
class Verdicts:
    """Rows by their place in the table. The `doubtful` ones are kept as runs."""

    summaries: list[int]
    doubtful: list[int]


def find_summaries(values: Array, labels: Sequence[str], lines: Array) -> Verdicts:
    """`values` is (rows, columns), and each of `labels` is a column of joined cells."""
    count = len(values)
    named = _labelled(labels)
    apart = _set_apart(labels, lines)
    is_run = np.ones(count, dtype=bool)
    is_run[[*apart, *(row for rows in named.values() for row in rows)]] = False

    def matches(row: int, statistics: Sequence[Statistic], least: int) -> bool:
        groups = _groups(values, is_run, row)
        return any(_agreement(values[row], runs, statistics, least).all() for runs in groups)

    summaries = {row for row in apart if matches(row, _ANY, _LEAST_RUNS)}
    doubtful: set[int] = set()
    for word, rows in named.items():
        statistics = _statistics(word)
        if all(matches(row, statistics, _FEWEST_TO_COMPARE) for row in rows):
            summaries.update(rows)
        elif len(rows) > 1:  # a kind of run, such as one with a total condenser
            continue
        elif statistics is _ANY:
            closes_table = is_run[: rows[0]].any() and not is_run[rows[0] :].any()
            (summaries if closes_table else doubtful).update(rows)
        elif _could_sum_up(values[rows[0]], values[is_run], statistics):
            doubtful.update(rows)
    if _is_bare_total(values):
        summaries.add(count - 1)

    closing = [row for row in summaries if row >= count - _LONGEST_BLOCK and is_run[:row].any()]
    if closing:
        first = min(closing)
        summaries.update(_rest_of_block(first, labels, count))
        summaries.update(row for row in doubtful - set(apart) if not is_run[row:first].any())
        doubtful.update(row for row in apart if row < first)
    return Verdicts(sorted(summaries), sorted(doubtful - summaries))


def _labelled(labels: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each word that may name a statistic."""
    named = defaultdict(list)
    for text in labels:
        row = position = 0
        for found in _LABEL.finditer(text):
            row += text.count("\n", position, found.start())
            position = found.start()
            named[found[1].casefold()].append(row)
    return {word: rows for word, rows in named.items() if len(rows) <= _MOST_REPEATS}


def _statistics(word: str) -> list[Statistic]:
    if not re.fullmatch(_OFTEN_A_CASE, word):
        return _ANY
    extremes: dict[str, list[Statistic]] = {"min": [np.nanmin], "max": [np.nanmax]}
    return extremes.get(word[:3], _MIDDLES)


def _tail(text: str) -> list[str]:
    """The last cells of a column: as many as a block can have, and as many again."""
    return text.rsplit("\n", 2 * _LONGEST_BLOCK)[-2 * _LONGEST_BLOCK :]


def _set_apart(labels: Sequence[str], lines: Array) -> list[int]:
    """The last rows, if they alone follow an empty line or lack a run's number or name."""
    count = len(lines)
    starts = []
    gaps = np.flatnonzero(np.diff(lines) > 1)
    if len(gaps) == 1:
        starts.append(int(gaps[0]) + 1)
    for tail in map(_tail, labels[:1]):
        numbered = [any(map(str.isdigit, cell[:1] + cell[-1:])) for cell in tail]
        for is_usual in (numbered, [bool(cell.strip()) for cell in tail]):
            if False in is_usual and is_usual.index(False) >= _FEWEST_TO_COMPARE:
                starts.append(count - len(tail) + is_usual.index(False))
    earliest = max(_FEWEST_TO_COMPARE, count - _LONGEST_BLOCK)
    starts = [start for start in starts if start >= earliest]
    return list(range(min(starts, default=count), count))


def _groups(values: Array, is_run: Array, row: int) -> Iterator[Array]:
    """What a row may sum up: all runs, all rows above it, or the runs since the last suspect."""
    yield values[is_run]
    yield values[:row]
    above = np.flatnonzero(is_run[:row])
    if len(above):
        breaks = np.flatnonzero(np.diff(above) > 1)
        yield values[above[breaks[-1] + 1 if len(breaks) else 0 :]]


def _agreement(row: Array, runs: Array, statistics: Sequence[Statistic], least: int) -> Array:
    """For each of the row's numbers, whether it is the statistic that suits most of them."""
    shown = np.isfinite(row) & (np.isfinite(runs).sum(axis=0) >= least)
    if not shown.any():
        return np.zeros(1, dtype=bool)
    row, runs = row[shown], runs[:, shown]
    last_digits = [10.0 ** int(Decimal(f"{x:.15g}").as_tuple().exponent) for x in row]
    ranges = np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
    slack = np.minimum(_ROUNDING * np.array(last_digits), _COARSEST * ranges)
    slack += _ROUND_OFF * np.abs(row)
    with np.errstate(over="ignore", invalid="ignore"):
        found = [np.abs(statistic(runs, axis=0) - row) <= slack for statistic in statistics]
    return max(found, key=np.sum)


def _could_sum_up(row: Array, runs: Array, statistics: Sequence[Statistic]) -> bool:
    """No statistic of these kinds lies beyond the runs, and an extreme is one of their values."""
    if len(runs) < _FEWEST_TO_COMPARE or _is_beyond(row, runs).any():
        return False
    return statistics is _MIDDLES or bool(
        _agreement(row, runs, statistics, _FEWEST_TO_COMPARE).any()
    )


def _is_beyond(row: Array, runs: Array) -> Array:
    return np.asarray((row < np.fmin.reduce(runs)) | (row > np.fmax.reduce(runs)))


def _is_bare_total(values: Array) -> bool:
    """The centre of a symmetric design is a sum too, but it lies among the runs."""
    if len(values) <= _LEAST_RUNS or values.size < 4 * _LEAST_RUNS:
        return False
    row, runs = values[-1], values[:-1]
    is_sum = _agreement(row, runs, [np.nansum], _LEAST_RUNS).all()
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
