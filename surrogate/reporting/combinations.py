"""The chapter on an H that was estimated from data."""

from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Heading,
    Part,
    TablePart,
    caveats,
    chapter,
    show,
)
from surrogate.reporting.figures import BLUE, ORANGE, Axes, panels
from surrogate.soc.data_combination import DataCombination

_LOWEST_SHOWN = 1e-16  # of the largest value, since a logarithmic axis has no zero


class _Curve(NamedTuple):
    """Values at 1, 2, ..., of which one may be marked as chosen."""

    across: str
    up: str
    values: Array
    chosen: int | None = None


@chapter.register
def _combination(found: DataCombination) -> Chapter:
    parts: list[Part] = [
        "A weight is a coefficient for measurements scaled to equal variance, so weights can be "
        "compared. The interval holds 95 % of bootstrap estimates: it shows the effect of noise, "
        "not that of a nonlinear plant."
    ]
    for i, setpoint in enumerate(found.setpoints):
        columns = (found.H[i], found.H_low[i], found.H_high[i], found.weights[i])
        parts += [
            Heading(f"c{i + 1}, with the setpoint {show(setpoint, 8)}"),
            TablePart(
                ("Measurement", "H", "From", "To", "Weight"),
                list(zip(found.measurements, *columns)),
            ),
        ]
    curves = [_Curve("direction", "singular value of the scaled data", found.singular_values)]
    caption = "Singular values."
    if found.cost_errors is not None:
        label = "cross-validated cost error"
        curves.append(_Curve("PLS components", label, found.cost_errors, found.components))
        caption += " The chosen number of components is marked."
    parts += [Heading("What the data show"), panels(curves, _draw, caption, columns=2)]
    text = (
        f"H from {found.method}, {found.rows:,} rows: {len(found.H)} c of "
        f"{len(found.measurements)} measurements. Resampling turns it by up to {found.angle:.2g} "
        "degrees."
    )
    verdict = Finding("ok" if found.determined else "warning", text)
    findings = [verdict, *caveats([*found.doubts, *found.warnings])]
    return Chapter("Controlled variables from data", findings, parts, {"combination": found})


def _draw(axes: Axes, curve: _Curve) -> None:
    values = curve.values
    shown = np.maximum(values, _LOWEST_SHOWN * values.max())
    axes.semilogy(np.arange(len(values)) + 1, shown, "o-", color=BLUE)
    if curve.chosen:
        axes.plot(curve.chosen, values[curve.chosen - 1], "o", color=ORANGE, ms=9)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel=curve.across, ylabel=curve.up)
