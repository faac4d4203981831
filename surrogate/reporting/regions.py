"""A surrogate's pieces and its feasible region, as tables and as a map."""

from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.fitting.accuracy import Validation
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import owners
from surrogate.fitting.surrogate import Surrogate, function_of, walls_of
from surrogate.reporting.document import Heading, Part, Picture, TablePart, labelled, percent
from surrogate.reporting.figures import GREY, Axes, panel

_PROBES, _PIXELS, _LINE_POINTS = 4000, 150, 201
_PALETTE = "tab20"


def region_parts(surrogate: Surrogate) -> list[Part]:
    data, parts = region_data(surrogate), list[Part]()
    if walls := data["feasible_region"]:
        rows = [(w["limit"], w["beyond"], percent(w["share"])) for w in walls]
        parts += [
            Heading("Feasible region"),
            f"Points beyond these limits are refused.{_describe_check(surrogate)}",
            TablePart(("Limit", "Beyond it", "Share of the box"), rows),
        ]
    if pieces := data["pieces"]:
        table = [(k, piece["on"], percent(piece["share"])) for k, piece in enumerate(pieces, 1)]
        parts += [Heading("Pieces"), TablePart(("Piece", "Switches on", "Share of the box"), table)]
    return [*parts, _map(surrogate)] if parts else []


def region_data(surrogate: Surrogate) -> dict[str, list[dict[str, Any]]]:
    function = function_of(surrogate)
    pieces = function.pieces.members if function.pieces else ()
    found = owners(function, _probes(function))
    return {
        "feasible_region": [
            {"limit": wall.name, "beyond": wall.reason, "share": float(np.mean(found == -1 - k))}
            for k, wall in enumerate(walls_of(surrogate))
        ],
        "pieces": [
            {"on": piece.name, "share": float(np.mean(found == k))}
            for k, piece in enumerate(pieces if len(pieces) > 1 else ())
        ],
    }


def feasible_reach(function: FittedFunction, x: Array, axis: int) -> tuple[Array, Array]:
    """How low and how high one input can go from each point, before a bound or a wall."""
    low, high = function.domain.reach(x, axis)
    if function.walls is None:
        return low, high
    ends = []
    for end in (low, high):
        lines = np.repeat(x[:, None], _LINE_POINTS, axis=1)
        lines[:, :, axis] = np.linspace(x[:, axis], end, _LINE_POINTS).T
        beyond = function.is_beyond(lines.reshape(-1, x.shape[1])).reshape(len(x), -1)
        last = np.maximum((np.cumsum(beyond, axis=1) == 0).sum(axis=1) - 1, 0)
        ends.append(lines[np.arange(len(x)), last, axis])
    return ends[0], ends[1]


def _probes(function: FittedFunction) -> Array:
    return np.random.default_rng(0).random((_PROBES, len(function.domain.axes)))


def _describe_check(surrogate: Surrogate) -> str:
    errors = (surrogate.validation or Validation()).sets.get("random")
    if errors is None:
        return ""
    return (
        f" Of {errors.points + errors.refused:,} random points, {errors.wrongly_refused} were "
        f"refused although they have a solution, and {errors.failed} were taken without one."
    )


def _map(surrogate: Surrogate) -> Picture:
    function, inputs = function_of(surrogate), surrogate.inputs
    shown, through = _plane(function)
    levels = np.linspace(0, 1, _PIXELS)
    t = np.tile(through, (_PIXELS, _PIXELS, 1))
    for axis, values in zip(shown, np.meshgrid(levels, levels)):
        t[:, :, axis] = values
    flat = t.reshape(-1, len(inputs))
    found, x = owners(function, flat).reshape(t.shape[:2]), function.domain.from_cube(flat)
    across = x[:, shown[0]].reshape(found.shape)
    up = x[:, shown[1]].reshape(found.shape) if len(shown) > 1 else np.meshgrid(levels, levels)[1]

    def draw(axes: Axes) -> None:
        inside = np.ma.masked_less(found, 0)
        axes.set_facecolor(GREY)
        axes.pcolormesh(across, up, inside % 20, cmap=_PALETTE, vmin=0, vmax=19, rasterized=True)
        for piece in np.unique(found):
            rows, columns = np.nonzero(found == piece)
            middle = rows[len(rows) // 2]
            place = middle, int(np.median(columns[rows == middle]))
            text = "refused" if piece < 0 else str(piece + 1)
            axes.text(across[place], up[place], text, ha="center", va="center", clip_on=True)
        for axis, name in zip(shown, "xy"):
            v, scale = inputs[axis], "log" if function.domain.is_log[axis] else "linear"
            axes.set(**{f"{name}scale": scale, f"{name}label": labelled(v.name, v.unit)})
        if len(shown) == 1:
            axes.yaxis.set_visible(False)

    rest = [f"{v.name} = {x[0, k]:.5g}" for k, v in enumerate(inputs) if k not in shown]
    place = f", at {', '.join(rest)}" if rest else ""
    return panel(draw, f"Where each piece holds, with any refused part in grey{place}.")


def _plane(function: FittedFunction) -> tuple[list[int], Array]:
    """The two axes along which most borders are crossed, and a point for the others.

    That is the nominal one, unless its plane would miss the walls.
    """
    t, count = _probes(function), len(function.domain.axes)
    found = owners(function, t)
    crossings = []
    for axis in range(count):
        moved = owners(function, np.where(np.arange(count) == axis, 1 - t, t))
        crossings.append((((moved < 0) != (found < 0)).sum(), (moved != found).sum()))
    shown = sorted(sorted(range(count), key=crossings.__getitem__)[-2:])
    nominal = function.domain.to_cube(box(function.domain.axes)[0][None])[0]
    in_plane = np.where(np.isin(np.arange(count), shown), t, nominal)
    if function.walls is None or function.walls.is_beyond(in_plane).any():
        return shown, nominal
    return shown, t[function.walls.fit.evaluate(t).max(axis=1).argmax()]
