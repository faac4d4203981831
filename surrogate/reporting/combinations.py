"""The report's chapter on a measurement combination c = H y that was estimated from data."""

from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Heading,
    PagePart,
    TablePart,
    chapter,
    format_value,
    warning_findings,
)
from surrogate.reporting.figures import BLUE, ORANGE, Axes, panels
from surrogate.soc.data_combination import DataCombination

_LOG_AXIS_FLOOR = 1e-16  # of the largest value, since a logarithmic axis has no zero


class _Curve(NamedTuple):
    """A series of values at 1, 2, ..., of which one may be marked as chosen."""

    x_label: str
    y_label: str
    values: Array
    chosen: int | None = None


@chapter.register
def _combination_chapter(combination: DataCombination) -> Chapter:
    parts: list[PagePart] = [
        "A weight is a coefficient for measurements scaled to equal variance, so weights can be "
        "compared. The interval contains 95 % of the bootstrap estimates. The interval shows the "
        "effect of noise, but not the effect of the plant's nonlinearity."
    ]
    for i, setpoint in enumerate(combination.setpoints):
        columns = (
            combination.H[i],
            combination.H_low[i],
            combination.H_high[i],
            combination.weights[i],
        )
        parts += [
            Heading(f"c{i + 1}, with the setpoint {format_value(setpoint, 8)}"),
            TablePart(
                ("Measurement", "H", "From", "To", "Weight"),
                list(zip(combination.measurements, *columns)),
            ),
        ]
    curves = [_Curve("direction", "singular value of the scaled data", combination.singular_values)]
    caption = "Singular values."
    if combination.cost_errors is not None:
        label = "cross-validated cost error"
        curves.append(
            _Curve("PLS components", label, combination.cost_errors, combination.components)
        )
        caption += " The chosen number of components is marked."
    parts += [Heading("What the data show"), panels(curves, _draw_curve, caption, columns=2)]
    text = (
        f"H from {combination.method}, {combination.rows:,} rows: "
        f"{len(combination.H)} c of {len(combination.measurements)} measurements. "
        f"Resampling rotates H by up to {combination.angle:.2g} degrees."
    )
    verdict = Finding("ok" if combination.determined else "warning", text)
    findings = [verdict, *warning_findings([*combination.doubts, *combination.warnings])]
    return Chapter("Controlled variables from data", findings, parts, {"combination": combination})


def _draw_curve(axes: Axes, curve: _Curve) -> None:
    values = curve.values
    shown = np.maximum(values, _LOG_AXIS_FLOOR * values.max())
    axes.semilogy(np.arange(len(values)) + 1, shown, "o-", color=BLUE)
    if curve.chosen:
        axes.plot(curve.chosen, values[curve.chosen - 1], "o", color=ORANGE, ms=9)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel=curve.x_label, ylabel=curve.y_label)
