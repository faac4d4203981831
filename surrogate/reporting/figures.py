"""Matplotlib plots, each embedded as its own SVG image so that the page can rearrange them."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from surrogate.reporting.document import Picture, Plot, shorten

T = TypeVar("T")
Axes = Any

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#7a7f87"
PALETTE = (BLUE, ORANGE, "#2a8a57", "#9b4dca", "#c0392b", "#17a2b8", "#8c6d31", "#e377c2")
_STYLE: Any = {
    "font.size": 9,
    "font.family": "sans-serif",
    "svg.fonttype": "none",
    "svg.hashsalt": "surrogate",
    "text.parse_math": False,  # a user's "$" is a currency
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.offset_threshold": 5,  # with more leading digits alike, labels would not fit
    "axes.formatter.limits": (-4, 6),
    "legend.edgecolor": "none",
    "legend.fontsize": 8,
}
_PAGE_WIDTH, _PANEL_HEIGHT = 3 * 3.3, 2.5  # inches
_MARGINS = (0.8, 0.15, 0.5, 0.25)  # left, right, bottom, top
_TICKS_PER_INCH = 1.6
# A logarithmic axis that spans less than these factors has too few powers of ten to read by.
# Its minor ticks are labelled too: those at 2 and 5, or all of them on the narrowest axes.
_NARROW_LOG_RATIO, _NARROWEST_LOG_RATIO = 50, 4
_MANY_DOTS = 100
_CONSTANT_AXIS = 1e-6  # relative: a narrower axis shows only a solver's noise on a constant
_LETTERS_PER_INCH = 13


def panels(
    items: Sequence[T], draw: Callable[[Axes, T], None], caption: str, *, columns: int = 3
) -> Picture:
    """Draw one plot for each item. Only the first plot gets a legend."""
    import matplotlib
    from matplotlib.figure import Figure

    width, height = _PAGE_WIDTH / columns, _PANEL_HEIGHT
    left, right, bottom, top = _MARGINS
    # Fixed margins, because matplotlib's layout engines take longer than the drawing.
    rectangle = (
        left / width,
        bottom / height,
        1 - (left + right) / width,
        1 - (bottom + top) / height,
    )
    plots: list[Plot] = []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text with its own fonts
        for item in items:
            axes = Figure((width, height)).add_axes(rectangle)
            draw(axes, item)
            _widen_constant_axes(axes)
            for axis in (axes.xaxis, axes.yaxis):
                _set_ticks(axis, max_ticks=round((width - left - right) * _TICKS_PER_INCH))
            if not plots and axes.get_legend_handles_labels()[1]:
                axes.legend()
            plots.append(_embed_svg(axes))
    return Picture(plots, caption, columns)


def _embed_svg(axes: Axes) -> Plot:
    description = _describe(axes)
    for axis, inches in zip((axes.xaxis, axes.yaxis), axes.figure.get_size_inches()):
        max_length = round((inches - _MARGINS[2] / 2) * _LETTERS_PER_INCH)
        axis.set_label_text(shorten(axis.get_label_text(), max_length))
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator")))
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Plot(f"data:image/svg+xml;base64,{encoded}", description, description != _describe(axes))


def _describe(axes: Axes) -> str:
    return " against ".join(filter(None, (axes.get_ylabel(), axes.get_xlabel())))


def _widen_constant_axes(axes: Axes) -> None:
    """Widen an axis that would magnify numerical noise to 1 % on each side of its value."""
    for limits, set_limits in ((axes.get_xlim(), axes.set_xlim), (axes.get_ylim(), axes.set_ylim)):
        low, high = limits
        if high - low < _CONSTANT_AXIS * abs(high):
            set_limits(high - abs(high) / 100, high + abs(high) / 100)


def panel(draw: Callable[[Axes], None], caption: str) -> Picture:
    """Draw one plot, half as wide as the page."""
    return panels([draw], lambda axes, only: only(axes), caption, columns=2)


def _set_ticks(axis: Any, *, max_ticks: int) -> None:
    from matplotlib.ticker import AutoLocator, LogLocator

    if axis.get_scale() == "log":  # the usual labels are mathematical text
        low, high = axis.get_view_interval()
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}" if high < _NARROW_LOG_RATIO * low else "")
        if _NARROWEST_LOG_RATIO * low < high < _NARROW_LOG_RATIO * low:
            axis.set_minor_locator(LogLocator(subs=(2, 5)))
    elif isinstance(locator := axis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=max_ticks)


def scatter_plot(axes: Axes, x: Any, y: Any, colour: str = BLUE, label: str | None = None) -> None:
    """Draw a scatter plot, rasterized if it has many points so that the file stays small."""
    many = len(x) > _MANY_DOTS
    size, alpha = (2.5, 0.5) if many else (5, 0.9)
    axes.plot(x, y, ".", color=colour, ms=size, alpha=alpha, label=label, rasterized=many)
