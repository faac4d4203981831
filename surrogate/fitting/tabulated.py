"""A surrogate from a table of existing runs, with each output's form chosen by cross-validation."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, unknown, warn
from surrogate.fitting.accuracy import Errors, ErrorSet, Pair, Validation, spans
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.regression.mixture import Part, combine
from surrogate.fitting.surrogate import Surrogate
from surrogate.fitting.tabular import caveats
from surrogate.fitting.tabular.candidates import RegressionTask, TableKind
from surrogate.fitting.tabular.cross_validation import Folds, make_folds
from surrogate.fitting.tabular.design import Design, find_design
from surrogate.fitting.tabular.model_selection import STAGES, SelectedModel, choose
from surrogate.fitting.tabular.outliers import find_outliers
from surrogate.model.declarations import check_name
from surrogate.tables.table import as_table

_LEAST_VARIATION = 1e-12  # of an input's size
_ROUND_OFF, _LAST_DIGITS = 1e-14, 1e-6  # of an output's size
_MOST_PLOTTED = 20_000


def fit_table(
    table: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    name: str = "table",
    kind: TableKind | None = None,
    seed: int = 0,
    progress: Callable[[str, int, int], None] | None = None,
) -> Surrogate:
    """Fit `outputs` to `inputs`, which are columns of a `read_table` result, a dict or a DataFrame.

    Rows that lack a number are left out, and repeated points are averaged. For each output,
    splines, sparse polynomials and kernel fits are tried, or only those of one `kind`, with
    logarithms where they help. What best predicts withheld rows is kept, with that error.
    `progress` is called with a label, the steps done and their total.
    """
    if kind not in (None, *get_args(TableKind)):
        raise unknown("kind of fit", kind, get_args(TableKind))
    if isinstance(inputs, str) or isinstance(outputs, str) or not (len(inputs) and len(outputs)):
        raise InputError("Give a list of at least one input, and a list of at least one output.")
    name = check_name(name, "a surrogate")
    table = as_table(table, [*inputs, *outputs])
    axes = tuple(_axis(key, table[key], table.units.get(key, "")) for key in inputs)
    design = find_design(axes, np.column_stack([table[key] for key in inputs]))
    if len(design.t) < (least := 2 * len(axes) + 3):
        raise InputError(
            f"The table has {len(design.t)} distinct points; these inputs need {least}."
        )

    random = np.random.default_rng(seed)
    folds, order = make_folds(design, random), random.permutation(len(design.t))
    sizes = positive_or(np.array([np.abs(table[key]).max() for key in outputs]))
    columns = {key: table[key] / size for key, size in zip(outputs, sizes)}
    values = np.column_stack([design.means(column) for column in columns.values()])
    steps = itertools.count(1)

    def advance() -> None:
        if progress:
            progress("Fitting", next(steps), STAGES * len(outputs))

    tasks = (RegressionTask(design, folds, y, size, order) for y, size in zip(values.T, sizes))
    choices = [choose(task, kind, advance) for task in tasks]

    ranges = _ranges(values, choices)
    lines = caveats.Lines(table.lines, design)
    coverage, notes = caveats.survey(design, random)
    notes += caveats.repeat_notes(columns, positive_or(ranges), lines)
    notes += _error_notes({key: table[key] for key in outputs}, choices, folds, ranges, lines)
    for note in notes:
        warn(note)

    logs = {key for choice in choices for _, scale in choice.parts for key in scale.inputs}
    logarithmic = tuple(key for key in inputs if key in logs)
    return Surrogate(
        name=name,
        inputs=axes,
        outputs=tuple(Output(key, table.units.get(key, "")) for key in outputs),
        limits=(),
        _fit=combine(_parts(choices, axes, logarithmic)),
        validation=Validation(
            _error_sets(outputs, choices, folds, values * sizes, sizes=sizes, ranges=ranges),
            warnings=(*table.warnings, *notes),
            origin=_origin(design, folds),
        ),
        _withheld=_plotted(design, choices, folds, values, sizes),
        _logarithmic=logarithmic,
        _log_columns=tuple(k for k, choice in enumerate(choices) if choice.is_logarithmic),
        _coverage=coverage,
    )


def _axis(name: str, column: Array, unit: str) -> Variable:
    if not column.size or np.ptp(column) <= _LEAST_VARIATION * np.abs(column).max():
        raise InputError(f"The input {name!r} does not vary in the table. Leave it out.")
    return Variable(name, float(np.median(column)), float(column.min()), float(column.max()), unit)


def _ranges(values: Array, choices: Sequence[SelectedModel]) -> Array:
    """Jitter in the last digits of a constant is no range, and shows in that no fit explains it."""
    ranges = spans(values, np.full(len(choices), _ROUND_OFF))
    worst = np.array([np.abs(choice.errors).max() for choice in choices])
    return np.where((ranges < _LAST_DIGITS) & (worst > caveats.POOR * ranges), 0.0, ranges)


def _parts(
    choices: Sequence[SelectedModel], axes: Sequence[Variable], logarithmic: tuple[str, ...]
) -> list[Part]:
    """All outputs share one cube. A part that does without one of its logarithms undoes it."""
    parts = []
    for column, choice in enumerate(choices):
        for part, scale in choice.parts:
            undone = set(logarithmic) - set(scale.inputs)
            rates = [np.log(v.upper / v.lower) if v.name in undone else 0.0 for v in axes]
            warps = (np.array(rates), *part.warps) if undone else part.warps
            parts.append(replace(part, columns=(column,), warps=warps))
    return parts


def _origin(design: Design, folds: Folds) -> str:
    grid = design.grid
    layout = f"a {' x '.join(map(str, grid.shape))} grid" if grid else "scattered points"
    withheld = [kind.replace("levels", "grid levels") if grid else kind for kind in folds.kinds]
    return (
        f"{len(design.point_of_row):,} rows, {len(design.t):,} distinct, on {layout}; "
        f"validated by withholding {', '.join(withheld)}"
    )


def _error_sets(
    names: Sequence[str],
    choices: Sequence[SelectedModel],
    folds: Folds,
    values: Array,
    *,
    sizes: Array,
    ranges: Array,
) -> dict[str, ErrorSet]:
    """Errors at the edges are kept apart, as they would distort the mean."""
    at_edges = folds.kinds.get("edges", np.zeros(len(folds.tested), dtype=bool))
    sets = {}
    for label, own in (("cross-validation", ~at_edges), ("withholding edges", at_edges)):
        if not own.any():
            continue
        points, found = folds.tested[own], {}
        for name, choice, y, size, span in zip(names, choices, values.T, sizes, ranges):
            found[name] = Errors.between(
                y[points] + size * choice.errors[own], y[points], span * size
            )
        count = np.count_nonzero(np.bincount(points))
        sets[label] = ErrorSet(points=int(count), failed=0, total={}, fit=found, loss={})
    return sets


def _plotted(
    design: Design, choices: Sequence[SelectedModel], folds: Folds, values: Array, sizes: Array
) -> Pair:
    """Some of the withheld points, among them each output's worst."""
    some = np.random.default_rng(0).permutation(len(folds.tested))[:_MOST_PLOTTED]
    worst = [int(np.abs(choice.errors).argmax()) for choice in choices]
    shown = np.array(list(dict.fromkeys([*worst, *some.tolist()])))
    points, errors = folds.tested[shown], np.column_stack([c.errors[shown] for c in choices])
    reference = values[points] * sizes
    return Pair(design.domain.from_cube(design.t[points]), reference + errors * sizes, reference)


def _error_notes(
    columns: Mapping[str, Array],
    choices: Sequence[SelectedModel],
    folds: Folds,
    ranges: Array,
    lines: caveats.Lines,
) -> list[str]:
    design = lines.design
    notes, shares, culprits, worst_rows = [], {}, [], []
    for (name, column), choice, span in zip(columns.items(), choices, ranges):
        if not span:
            continue
        misses = np.abs(choice.residuals)
        np.maximum.at(misses, folds.tested, np.abs(choice.errors))
        shares[name] = float(np.abs(choice.errors).max() / span)
        size = np.abs(column).max()
        y = design.means(column / size)
        found = find_outliers(design, y, misses, tested=folds.tested, least=caveats.POOR * span)
        outliers = [
            (lines.of_point(point, column), size * y[point], size * expected)
            for point, expected in found.items()
        ]
        if outliers:
            notes.append(caveats.outlier_note(name, outliers))
            culprits += [line for line, _, _ in outliers]
        elif shares[name] > caveats.POOR:
            worst = np.argsort(-misses)[:3]
            worst_rows += [(misses[p] / span, lines.of_point(p, column)) for p in worst]
    blamed = culprits + [line for _, line in sorted(worst_rows, reverse=True)]
    return [*notes, *caveats.error_notes(shares, blamed), *caveats.scarcity_notes(design, shares)]
