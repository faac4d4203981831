"""The map of a sweep's regimes over the plane of two given values."""

from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.reporting.document import PagePart, shorten
from surrogate.reporting.figures import GREY, PALETTE, Axes, panel
from surrogate.reporting.sweep_plots import COLOURS, is_many, thinned
from surrogate.reporting.sweep_regimes import Regimes
from surrogate.reporting.sweep_rows import SweepRows

_MAX_POINTS = 5000
_LABEL_LENGTH = 70
_MAP_HEIGHT, _AXIS_HEIGHT, _LEGEND_LINE, _TOP_MARGIN = 3.0, 0.6, 0.18, 0.25  # inches
_HATCH = "xxx"
_COVERAGE = 115  # a marker's size in points, times the square root of the number of markers


def regime_map(rows: SweepRows, regimes: Regimes) -> PagePart | None:
    """Return the map, or None unless the rows cover a plane and there is something to show."""
    keys = rows.varied_in(rows.complete)
    if len(keys) != 2 or rows.is_path_in(rows.complete):
        return None
    x, y = rows.matrix(keys, rows.complete).T
    colours = np.minimum(regimes.indices[rows.complete], len(PALETTE))
    if not rows.has_objective and not colours.any():
        return None

    def draw(axes: Axes) -> None:
        (_draw_cells if rows.is_grid else _draw_points)(axes, x, y, colours)
        axes.set(xlabel=rows.title(keys[0]), ylabel=rows.title(keys[1]))
        _add_legend(axes, _legend_entries(rows, regimes, has_failures=colours.min() < 0))

    subject = "The active set" if rows.has_objective else "The solved region"
    caption = f"{subject} over {keys[0]} and {keys[1]}."
    if rows.is_grid:
        caption += " Each cell is one scenario."
    elif len(x) > _MAX_POINTS:
        caption += f" About {_MAX_POINTS:,} of the {len(x):,} rows are drawn."
    return panel(draw, caption)


def _draw_cells(axes: Axes, x: Array, y: Array, colours: Array) -> None:
    from matplotlib.colors import ListedColormap

    (x_levels, column), (y_levels, row) = (np.unique(v, return_inverse=True) for v in (x, y))
    cells = np.empty((len(y_levels), len(x_levels)))
    cells[row, column] = colours
    # The hatched background shows through the cells that are not solved.
    axes.patch.set(hatch=_HATCH, edgecolor=GREY, linewidth=0)
    axes.pcolormesh(
        x_levels,
        y_levels,
        np.ma.masked_less(cells, 0),
        shading="nearest",
        cmap=ListedColormap(COLOURS),
        vmin=-0.5,
        vmax=len(COLOURS) - 0.5,
        rasterized=True,
    )


def _draw_points(axes: Axes, x: Array, y: Array, colours: Array) -> None:
    size = np.clip(_COVERAGE / np.sqrt(min(len(x), _MAX_POINTS)), 2, 6)
    for k in np.unique(colours):
        at = thinned(np.flatnonzero(colours == k), _MAX_POINTS / len(x))
        style = _marker(k) | {"ms": size, "mew": size / 6, "rasterized": is_many(at)}
        axes.plot(x[at], y[at], **style)


def _marker(colour: int) -> dict[str, Any]:
    marker, ink = ("x", "k") if colour < 0 else ("o", COLOURS[colour])
    return {"marker": marker, "color": ink, "ls": "none"}


def _legend_entries(rows: SweepRows, regimes: Regimes, *, has_failures: bool) -> list[Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    labels = {
        k: shorten(f"regime {k + 1}: {', '.join(entries) or 'none'}", _LABEL_LENGTH)
        for k, entries in enumerate(regimes.entries[: len(PALETTE)])
    }
    if len(regimes.entries) == 1:
        labels[0] = "one active set" if rows.has_objective else "solved"
    if len(regimes.entries) > len(PALETTE):
        labels[len(PALETTE)] = "rarer regimes"
    if has_failures:
        labels[-1] = f"no {rows.answer}"
    if not rows.is_grid:
        return [Line2D([], [], label=label, **_marker(k)) for k, label in labels.items()]
    hatched: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "hatch": _HATCH}
    return [
        Patch(label=label, **(hatched if k < 0 else {"color": COLOURS[k]}))
        for k, label in labels.items()
    ]


def _add_legend(axes: Axes, entries: list[Any]) -> None:
    """Make the figure taller, and put the legend below the map, where it hides no scenario."""
    figure, box = axes.figure, axes.get_position()
    below = _AXIS_HEIGHT + _LEGEND_LINE * len(entries)
    height = below + _MAP_HEIGHT + _TOP_MARGIN
    figure.set_figheight(height)
    axes.set_position((box.x0, below / height, box.width, _MAP_HEIGHT / height))
    figure.legend(handles=entries, loc="lower left", bbox_to_anchor=(box.x0 / 2, 0))
