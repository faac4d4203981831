"""Small plots. Each is an SVG image of its own, so that the page can fit them to its width."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from surrogate.reporting.document import Picture, Plot, shortened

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
# A logarithmic axis that spans less than these factors has too few powers of ten to read by. It
# labels its minor ticks: those at 2 and 5, or on the narrowest axes all.
_NARROW, _NARROWEST = 50, 4
_MANY_DOTS = 100
_ROUND_OFF = 1e-6  # of its values: a narrower axis shows a constant, and a solver's noise
_LETTERS_PER_INCH = 13


def panels(
    items: Sequence[T], draw: Callable[[Axes, T], None], caption: str, *, columns: int = 3
) -> Picture:
    """One plot for each item. The first gets the legend."""
    import matplotlib
    from matplotlib.figure import Figure

    width, height = _PAGE_WIDTH / columns, _PANEL_HEIGHT
    left, right, bottom, top = _MARGINS
    # Fixed margins, because matplotlib's layout engines take longer than the drawing.
    place = left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height
    plots: list[Plot] = []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text with its own fonts
        for item in items:
            axes = Figure((width, height)).add_axes(place)
            draw(axes, item)
            _flatten_round_off(axes)
            for axis in (axes.xaxis, axes.yaxis):
                _set_ticks(axis, most=round((width - left - right) * _TICKS_PER_INCH))
            if not plots and axes.get_legend_handles_labels()[1]:
                axes.legend()
            plots.append(_embedded(axes))
    return Picture(plots, caption, columns)


def _embedded(axes: Axes) -> Plot:
    description = _describe(axes)
    for axis, inches in zip((axes.xaxis, axes.yaxis), axes.figure.get_size_inches()):
        room = round((inches - _MARGINS[2] / 2) * _LETTERS_PER_INCH)
        axis.set_label_text(shortened(axis.get_label_text(), room))
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator")))
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Plot(f"data:image/svg+xml;base64,{encoded}", description, description != _describe(axes))


def _describe(axes: Axes) -> str:
    return " against ".join(filter(None, (axes.get_ylabel(), axes.get_xlabel())))


def _flatten_round_off(axes: Axes) -> None:
    for limits, set_limits in ((axes.get_xlim(), axes.set_xlim), (axes.get_ylim(), axes.set_ylim)):
        low, high = limits
        if high - low < _ROUND_OFF * abs(high):
            set_limits(high - abs(high) / 100, high + abs(high) / 100)


def panel(draw: Callable[[Axes], None], caption: str) -> Picture:
    """One plot, half as wide as the page."""
    return panels([draw], lambda axes, only: only(axes), caption, columns=2)


def _set_ticks(axis: Any, *, most: int) -> None:
    from matplotlib.ticker import AutoLocator, LogLocator

    if axis.get_scale() == "log":  # the usual labels are mathematical text
        low, high = axis.get_view_interval()
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}" if high < _NARROW * low else "")
        if _NARROWEST * low < high < _NARROW * low:
            axis.set_minor_locator(LogLocator(subs=(2, 5)))
    elif isinstance(locator := axis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=most)


def dots(axes: Axes, x: Any, y: Any, colour: str = BLUE, label: str | None = None) -> None:
    """A scatter that stays small in the file however many points it has."""
    many = len(x) > _MANY_DOTS
    size, alpha = (2.5, 0.5) if many else (5, 0.9)
    axes.plot(x, y, ".", color=colour, ms=size, alpha=alpha, label=label, rasterized=many)
