"""The chapter on an H that was estimated from data."""

import numpy as np

from surrogate.reporting.document import (
    Chapter,
    Finding,
    Grid,
    Heading,
    Part,
    caveats,
    chapter,
    show,
)
from surrogate.reporting.figures import BLUE, ORANGE, Axes, panels
from surrogate.soc.estimates import DataCombination

Curve = tuple[str, str, np.ndarray, int | None]  # two labels, the values, and one to mark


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
            Grid(
                ("Measurement", "H", "From", "To", "Weight"),
                list(zip(found.measurements, *columns)),
            ),
        ]
    curves: list[Curve] = [
        ("direction", "singular value of the scaled data", found.singular_values, None)
    ]
    if found.cost_errors is not None:
        curves.append(
            ("PLS components", "cross-validated cost error", found.cost_errors, found.components)
        )

    def draw(axes: Axes, curve: Curve) -> None:
        across, up, values, chosen = curve
        axes.semilogy(
            np.arange(len(values)) + 1, np.maximum(values, 1e-16 * values.max()), "o-", color=BLUE
        )
        if chosen:
            axes.plot(chosen, values[chosen - 1], "o", color=ORANGE, ms=9)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel=across, ylabel=up)

    caption = "Singular values." + " The chosen number of components is marked." * (len(curves) > 1)
    parts += [Heading("What the data show"), panels(curves, draw, caption, columns=2)]
    text = (
        f"H from {found.method}, {found.rows:,} rows: {len(found.H)} c of "
        f"{len(found.measurements)} measurements. Resampling turns it by up to {found.angle:.2g} "
        "degrees."
    )
    findings = [Finding("ok", text), *caveats([*found.doubts, *found.warnings])]
    return Chapter("Controlled variables from data", findings, parts, {"combination": found})
