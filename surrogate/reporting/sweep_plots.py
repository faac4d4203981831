"""Plots of a sweep's results against its given values, coloured by regime."""

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.sweeps.columns import DOUBTFUL
from surrogate.reporting.document import PagePart
from surrogate.reporting.figures import GREY, PALETTE, Axes, panels, scatter_plot
from surrogate.reporting.sweep_regimes import Regimes
from surrogate.reporting.sweep_rows import SweepRows

COLOURS = (*PALETTE, GREY)  # the last is shared by the rarest regimes

_MAX_PLOTS = 18
_MAX_POINTS = 2000  # in one plot: more only hide each other, and cost time and space
_MIN_POINTS = 50  # of any one kind, so that thinning hides no rare regime or failure


def colour_indices(rows: SweepRows, regimes: Regimes) -> Array:
    """Return each row's index in COLOURS, or -1 for a row that is not solved."""
    indices = regimes.indices
    if rows.is_path:  # colours may repeat, since only neighbours have to differ
        return np.where(indices < 0, -1, indices % len(PALETTE))
    return np.minimum(indices, len(PALETTE))


def thinned(members: Array, fraction: float) -> Array:
    """Return about a `fraction` of some rows, in their order. The choice is repeatable."""
    count = max(round(fraction * len(members)), _MIN_POINTS)
    # At random, because a stride would pick the same level of a grid again and again.
    return members[np.sort(np.random.default_rng(0).permutation(len(members))[:count])]


def result_plots(rows: SweepRows, regimes: Regimes) -> list[PagePart]:
    """Plot the results along a path, or else against the given values that matter most."""
    if not rows.varied or not rows.results:
        return []
    x_keys = rows.varied[:1] if rows.is_path else rows.varied
    first, *others = rows.results
    count = len(x_keys) + len(others)
    pairs = [(first, key) for key in x_keys]
    pairs += [(name, _most_correlated(rows, name, x_keys)) for name in others[:_MAX_PLOTS]]

    fraction, colours = _MAX_POINTS / len(rows), colour_indices(rows, regimes)
    groups = {k: thinned(np.flatnonzero(colours == k), fraction) for k in np.unique(colours)}
    failed = groups.pop(-1, np.zeros(0, dtype=int))
    doubtful = thinned(np.flatnonzero(rows["status"] == DOUBTFUL), fraction)
    drawn = np.concatenate([*groups.values(), failed])
    has_legend = 1 < len(regimes.entries) <= len(PALETTE)

    def draw(axes: Axes, pair: tuple[str, str]) -> None:
        y, x = (rows[key] for key in pair)
        if rows.is_path:
            line = drawn[np.argsort(x[drawn], kind="stable")]  # it breaks at a failed row
            axes.plot(x[line], y[line], color=GREY, lw=0.8)
            for a, b in regimes.changes(rows.solved):
                axes.axvline((x[a] + x[b]) / 2, color=GREY, ls="--", lw=0.8)
        for k, members in groups.items():
            label = f"regime {k + 1}" if has_legend else None
            scatter_plot(axes, x[members], y[members], COLOURS[k], label)
        if len(doubtful):
            ring = {"mfc": "none", "mec": "k", "mew": 0.5, "rasterized": is_many(doubtful)}
            axes.plot(x[doubtful], y[doubtful], "o", label="uncertain", **ring)
        if len(at := x[failed][np.isfinite(x[failed])]):
            edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            label = f"no {rows.answer}"
            axes.plot(at, 0 * at, "kx", ms=4, label=label, rasterized=is_many(at), **edge)
        axes.set(xlabel=rows.title(pair[1]), ylabel=rows.title(pair[0]))

    caption = f"The {rows.answer} in each scenario."
    if len(x_keys) > 1 and others:
        caption += (
            " Each further result is plotted against the given value with the highest correlation."
        )
    if len(regimes.entries) > 1:
        caption += " The colour changes with the active set"
        caption += ", at the dashed lines." if rows.is_path else "."
    if len(drawn) < len(rows):
        caption += f" {len(drawn):,} of the {len(rows):,} rows are drawn."
    if count > _MAX_PLOTS:
        caption += f" These are the first {_MAX_PLOTS} of {count} plots."
    return [panels(pairs[:_MAX_PLOTS], draw, caption)]


def is_many(points: Array) -> bool:
    """Return True if markers at these points would take more space than their image."""
    return len(points) > _MIN_POINTS


def _most_correlated(rows: SweepRows, name: str, given: list[str]) -> str:
    """Return the given value with which a result correlates most."""
    # A unit that is not chosen has no settings.
    known = np.flatnonzero(rows.is_solved & np.isfinite(rows[name]))

    def correlation(key: str) -> float:
        x = rows[key][known]
        if not len(x) or not np.ptp(x):
            return 0.0
        return abs(float((x - x.mean()) @ rows[name][known] / x.std()))

    return max(given, key=correlation)
