"""Tables and a map of a piecewise surrogate's pieces and of its feasible region."""

from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.fitting.accuracy import Validation
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import piece_indices
from surrogate.fitting.surrogate import Surrogate, boundaries_of, function_of
from surrogate.reporting.document import (
    Heading,
    PagePart,
    Picture,
    TablePart,
    format_label,
    format_percent,
)
from surrogate.reporting.figures import GREY, Axes, panel

_PROBES, _PIXELS, _LINE_POINTS = 4000, 150, 201
_PALETTE = "tab20"


def region_parts(surrogate: Surrogate) -> list[PagePart]:
    """Return the sections on feasibility boundaries and pieces, if the surrogate has any."""
    data, parts = region_data(surrogate), list[PagePart]()
    if boundaries := data["feasible_region"]:
        rows = [(b["limit"], b["beyond"], format_percent(b["share"])) for b in boundaries]
        parts += [
            Heading("Feasible region"),
            f"Points beyond these limits are refused.{_describe_check(surrogate)}",
            TablePart(("Limit", "Beyond the limit", "Fraction of the domain"), rows),
        ]
    if pieces := data["pieces"]:
        table = [
            (k, piece["on"], format_percent(piece["share"])) for k, piece in enumerate(pieces, 1)
        ]
        parts += [
            Heading("Pieces"),
            TablePart(("Piece", "Switches on", "Fraction of the domain"), table),
        ]
    return [*parts, _region_map(surrogate)] if parts else []


def region_data(surrogate: Surrogate) -> dict[str, list[dict[str, Any]]]:
    """Estimate by Monte Carlo the domain's fraction in each piece and beyond each boundary."""
    function = function_of(surrogate)
    pieces = function.pieces.members if function.pieces else ()
    indices = piece_indices(function, _probe_points(function))
    return {
        "feasible_region": [
            {
                "limit": boundary.name,
                "beyond": boundary.reason,
                "share": float(np.mean(indices == -1 - k)),
            }
            for k, boundary in enumerate(boundaries_of(surrogate))
        ],
        "pieces": [
            {"on": piece.name, "share": float(np.mean(indices == k))}
            for k, piece in enumerate(pieces if len(pieces) > 1 else ())
        ],
    }


def feasible_interval(function: FittedFunction, x: Array, axis: int) -> tuple[Array, Array]:
    """Return the ends of the feasible interval of one input around each point x.

    The interval ends at a bound of the domain or at the first feasibility boundary.
    """
    low, high = function.domain.axis_interval(x, axis)
    if function.feasible_region is None:
        return low, high
    ends = []
    for end in (low, high):
        lines = np.repeat(x[:, None], _LINE_POINTS, axis=1)
        lines[:, :, axis] = np.linspace(x[:, axis], end, _LINE_POINTS).T
        beyond = function.is_infeasible(lines.reshape(-1, x.shape[1])).reshape(len(x), -1)
        last = np.maximum((np.cumsum(beyond, axis=1) == 0).sum(axis=1) - 1, 0)
        ends.append(lines[np.arange(len(x)), last, axis])
    return ends[0], ends[1]


def _probe_points(function: FittedFunction) -> Array:
    return np.random.default_rng(0).random((_PROBES, len(function.domain.axes)))


def _describe_check(surrogate: Surrogate) -> str:
    errors = (surrogate.validation or Validation()).sets.get("random")
    if errors is None:
        return ""
    return (
        f" Of {errors.points + errors.refused:,} random points, {errors.wrongly_refused} were "
        f"refused although the model has a solution, and {errors.failed} were accepted although "
        "the model has none."
    )


def _region_map(surrogate: Surrogate) -> Picture:
    """Draw the pieces and the infeasible region in a plane of at most two inputs."""
    function, inputs = function_of(surrogate), surrogate.inputs
    shown, base_point = _map_plane(function)
    levels = np.linspace(0, 1, _PIXELS)
    t = np.tile(base_point, (_PIXELS, _PIXELS, 1))
    for axis, values in zip(shown, np.meshgrid(levels, levels)):
        t[:, :, axis] = values
    flat = t.reshape(-1, len(inputs))
    indices, x = piece_indices(function, flat).reshape(t.shape[:2]), function.domain.from_cube(flat)
    horizontal = x[:, shown[0]].reshape(indices.shape)
    vertical = (
        x[:, shown[1]].reshape(indices.shape) if len(shown) > 1 else np.meshgrid(levels, levels)[1]
    )

    def draw(axes: Axes) -> None:
        inside = np.ma.masked_less(indices, 0)
        axes.set_facecolor(GREY)
        axes.pcolormesh(
            horizontal, vertical, inside % 20, cmap=_PALETTE, vmin=0, vmax=19, rasterized=True
        )
        for piece in np.unique(indices):
            rows, columns = np.nonzero(indices == piece)
            middle = rows[len(rows) // 2]
            pixel = middle, int(np.median(columns[rows == middle]))
            text = "refused" if piece < 0 else str(piece + 1)
            axes.text(
                horizontal[pixel], vertical[pixel], text, ha="center", va="center", clip_on=True
            )
        for axis, name in zip(shown, "xy"):
            v, scale = inputs[axis], "log" if function.domain.is_log[axis] else "linear"
            axes.set(**{f"{name}scale": scale, f"{name}label": format_label(v.name, v.unit)})
        if len(shown) == 1:
            axes.yaxis.set_visible(False)

    rest = [f"{v.name} = {x[0, k]:.5g}" for k, v in enumerate(inputs) if k not in shown]
    location = f", at {', '.join(rest)}" if rest else ""
    return panel(draw, f"Where each piece applies, with any refused part in grey{location}.")


def _map_plane(function: FittedFunction) -> tuple[list[int], Array]:
    """Return the two axes along which most borders are crossed, and a point for the other axes.

    The point is the nominal one, unless that plane would show no feasibility boundary.
    """
    t, count = _probe_points(function), len(function.domain.axes)
    indices = piece_indices(function, t)
    crossings = []
    for axis in range(count):
        mirrored = piece_indices(function, np.where(np.arange(count) == axis, 1 - t, t))
        crossings.append((((mirrored < 0) != (indices < 0)).sum(), (mirrored != indices).sum()))
    shown = sorted(sorted(range(count), key=crossings.__getitem__)[-2:])
    nominal = function.domain.to_cube(box(function.domain.axes)[0][None])[0]
    in_plane = np.where(np.isin(np.arange(count), shown), t, nominal)
    if function.feasible_region is None or function.feasible_region.is_infeasible(in_plane).any():
        return shown, nominal
    return shown, t[function.feasible_region.fit.evaluate(t).max(axis=1).argmax()]
