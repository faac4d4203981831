"""Fitting of a table of runs, with model selection by cross-validation for each output."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import EVALUATION_ERROR, ROUND_OFF
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, unknown, warn
from surrogate.fitting.accuracy import Errors, ErrorSet, Pair, Validation, output_ranges
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.regression.mixture import Part, combine
from surrogate.fitting.surrogate import Surrogate
from surrogate.fitting.tabular import caveats
from surrogate.fitting.tabular.candidates import RegressionTask, TableKind
from surrogate.fitting.tabular.cross_validation import FoldKind, Folds, make_folds
from surrogate.fitting.tabular.design import TableDesign, find_design
from surrogate.fitting.tabular.model_selection import STAGES, SelectedModel, select_model
from surrogate.fitting.tabular.outliers import find_outliers
from surrogate.model.declarations import check_name
from surrogate.tables.table import as_table

_JITTER_RANGE = 1e-6  # of an output's magnitude: a smaller range may be jitter in the last digits
_MAX_PLOTTED = 20_000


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
    """Fit a surrogate to a table of existing runs.

    Rows that lack a number are left out, and repeated points are averaged. For each output,
    splines, sparse polynomials and kernel fits (kriging) are tried, with logarithms where they
    help. The model with the smallest cross-validation error is kept, and that error is reported.
    Outliers, gaps between the rows and large errors give warnings.

    Parameters
    ----------
    table
        A result of `read_table`, a dict of columns, or a DataFrame.
    inputs, outputs
        Lists of column names.
    name
        The surrogate's name.
    kind
        "polynomial", "spline" or "kernel", to try only that kind of model.
    seed
        The seed of the random cross-validation folds.
    progress
        A function that is called with a label, the number of steps done, and their total.

    Returns
    -------
    Surrogate
        The fit, with its cross-validation errors in `validation`.

    Raises
    ------
    InputError
        If an option is invalid, a column is missing, an input does not vary, or the
        distinct points are too few to determine a fit.

    Examples
    --------
    >>> flow = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]
    >>> s = fit_table({"flow": flow, "duty": [3 * f + 1 for f in flow]}, ["flow"], ["duty"])
    >>> s.predict({"flow": 2.5})["duty"].round(6).tolist()
    [8.5]
    >>> s.validation.largest("duty") < 1e-9
    True
    """
    if kind not in (None, *get_args(TableKind)):
        raise unknown("kind of fit", kind, get_args(TableKind))
    if isinstance(inputs, str) or isinstance(outputs, str) or not (len(inputs) and len(outputs)):
        raise InputError("Give a list of at least one input, and a list of at least one output.")
    name = check_name(name, "a surrogate")
    table = as_table(table, [*inputs, *outputs])
    axes = tuple(_input_variable(key, table[key], table.units.get(key, "")) for key in inputs)
    design = find_design(axes, np.column_stack([table[key] for key in inputs]))
    if len(design.t) < (least := 2 * len(axes) + 3):
        raise InputError(
            f"The table has {len(design.t)} distinct points; these inputs need {least}."
        )

    random = np.random.default_rng(seed)
    folds, order = make_folds(design, random), random.permutation(len(design.t))
    scales = positive_or(np.array([np.abs(table[key]).max() for key in outputs]))
    columns = {key: table[key] / scale for key, scale in zip(outputs, scales)}
    values = np.column_stack([design.means(column) for column in columns.values()])
    steps = itertools.count(1)

    def advance() -> None:
        if progress:
            progress("Fitting", next(steps), STAGES * len(outputs))

    tasks = (RegressionTask(design, folds, y, scale, order) for y, scale in zip(values.T, scales))
    models = [select_model(task, kind, advance) for task in tasks]

    ranges = _ranges(values, models)
    lines = caveats.LineNumbers(table.lines, design)
    coverage, notes = caveats.check_coverage(design, random)
    notes += caveats.repeat_notes(columns, positive_or(ranges), lines)
    notes += _error_notes({key: table[key] for key in outputs}, models, folds, ranges, lines)
    for note in notes:
        warn(note)

    logs = {key for model in models for _, transform in model.parts for key in transform.inputs}
    logarithmic = tuple(key for key in inputs if key in logs)
    return Surrogate(
        name=name,
        inputs=axes,
        outputs=tuple(Output(key, table.units.get(key, "")) for key in outputs),
        limits=(),
        _fit=combine(_parts(models, axes, logarithmic)),
        validation=Validation(
            _error_sets(outputs, models, folds, values * scales, scales=scales, ranges=ranges),
            warnings=(*table.warnings, *notes),
            origin=_describe_origin(design, folds),
        ),
        _withheld=_points_to_plot(design, models, folds, values, scales),
        _logarithmic=logarithmic,
        _log_columns=tuple(k for k, model in enumerate(models) if model.is_logarithmic),
        _coverage=coverage,
    )


def _input_variable(name: str, column: Array, unit: str) -> Variable:
    if not column.size or np.ptp(column) <= ROUND_OFF * np.abs(column).max():
        raise InputError(f"The input {name!r} does not vary in the table. Leave it out.")
    return Variable(name, float(np.median(column)), float(column.min()), float(column.max()), unit)


def _ranges(values: Array, models: Sequence[SelectedModel]) -> Array:
    """Return each output's range, or zero if it is only jitter that no fit explains."""
    ranges = output_ranges(values, np.full(len(models), EVALUATION_ERROR))
    worst = np.array([np.abs(model.errors).max() for model in models])
    return np.where((ranges < _JITTER_RANGE) & (worst > caveats.LARGE_ERROR * ranges), 0.0, ranges)


def _parts(
    models: Sequence[SelectedModel], axes: Sequence[Variable], logarithmic: tuple[str, ...]
) -> list[Part]:
    """Return all outputs' parts on one cube. A warp undoes each logarithm that a part omits."""
    parts = []
    for column, model in enumerate(models):
        for part, transform in model.parts:
            undone = set(logarithmic) - set(transform.inputs)
            rates = [np.log(v.upper / v.lower) if v.name in undone else 0.0 for v in axes]
            warps = (np.array(rates), *part.warps) if undone else part.warps
            parts.append(replace(part, columns=(column,), warps=warps))
    return parts


def _describe_origin(design: TableDesign, folds: Folds) -> str:
    grid = design.grid
    layout = f"a {' x '.join(map(str, grid.shape))} grid" if grid else "scattered points"
    labels = {
        FoldKind.ROWS: "rows",
        FoldKind.LEVELS: "whole grid levels" if grid else "whole levels",
        FoldKind.EDGES: "edges",
    }
    withheld = [labels[kind] for kind in folds.kinds]
    return (
        f"{len(design.point_of_row):,} rows, {len(design.t):,} distinct, on {layout}; "
        f"validated by withholding {', '.join(withheld)}"
    )


def _error_sets(
    names: Sequence[str],
    models: Sequence[SelectedModel],
    folds: Folds,
    values: Array,
    *,
    scales: Array,
    ranges: Array,
) -> dict[str, ErrorSet]:
    """Return the error sets. Errors at the edges form their own, as they would distort the mean."""
    at_edges = folds.kinds.get(FoldKind.EDGES, np.zeros(len(folds.tested), dtype=bool))
    sets = {}
    for label, in_set in (("cross-validation", ~at_edges), ("withholding edges", at_edges)):
        if not in_set.any():
            continue
        points, by_output = folds.tested[in_set], {}
        for name, model, y, scale, span in zip(names, models, values.T, scales, ranges):
            by_output[name] = Errors.between(
                y[points] + scale * model.errors[in_set], y[points], span * scale
            )
        count = np.count_nonzero(np.bincount(points))
        sets[label] = ErrorSet(points=int(count), failed=0, total={}, fit=by_output, loss={})
    return sets


def _points_to_plot(
    design: TableDesign, models: Sequence[SelectedModel], folds: Folds, values: Array, scales: Array
) -> Pair:
    """Return a subset of the withheld points that includes each output's worst."""
    subset = np.random.default_rng(0).permutation(len(folds.tested))[:_MAX_PLOTTED]
    worst = [int(np.abs(model.errors).argmax()) for model in models]
    shown = np.array(list(dict.fromkeys([*worst, *subset.tolist()])))
    points, errors = folds.tested[shown], np.column_stack([c.errors[shown] for c in models])
    reference = values[points] * scales
    return Pair(design.domain.from_cube(design.t[points]), reference + errors * scales, reference)


def _error_notes(
    columns: Mapping[str, Array],
    models: Sequence[SelectedModel],
    folds: Folds,
    ranges: Array,
    lines: caveats.LineNumbers,
) -> list[str]:
    design = lines.design
    notes, relative_errors, outlier_lines, worst_rows = [], {}, [], []
    for (name, column), model, span in zip(columns.items(), models, ranges):
        if not span:
            continue
        point_errors = np.abs(model.residuals)
        np.maximum.at(point_errors, folds.tested, np.abs(model.errors))
        relative_errors[name] = float(np.abs(model.errors).max() / span)
        scale = np.abs(column).max()
        y = design.means(column / scale)
        expected_values = find_outliers(
            design, y, point_errors, tested=folds.tested, threshold=caveats.LARGE_ERROR * span
        )
        outliers = [
            (lines.of_point(point, column), scale * y[point], scale * expected)
            for point, expected in expected_values.items()
        ]
        if outliers:
            notes.append(caveats.outlier_note(name, outliers))
            outlier_lines += [line for line, _, _ in outliers]
        elif relative_errors[name] > caveats.LARGE_ERROR:
            worst = np.argsort(-point_errors)[:3]
            worst_rows += [(point_errors[p] / span, lines.of_point(p, column)) for p in worst]
    suspect_lines = outlier_lines + [line for _, line in sorted(worst_rows, reverse=True)]
    return [
        *notes,
        *caveats.error_notes(relative_errors, suspect_lines),
        *caveats.scarcity_notes(design, relative_errors),
    ]
