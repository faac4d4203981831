"""The points that say most about a fit that has pieces or walls, chosen without solving any.

Such a fit is at its worst close to its borders, and it shows its own faults: two pieces that do not
meet, and places that two pieces claim, or none.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import Seams, find_seams, in_turns, owners, probes

# Shares of the points. The rest go to every border in turn.
_DISPUTED_SHARE, _MISFIT_SHARE, _REMOTE_SHARE = 0.2, 0.3, 0.2
_DISPUTED = 0.1  # times the blend's width, which is about where a dispute costs the tolerance
_REMOTE_TURNS = 4  # points for each piece
_STARTS_WITHIN = 3  # sets of starts from inside the pieces, for one set of new probes
_CLOSE = (0.05, 2.0)  # times the width of a rounding
_BEYOND = (2e-3, 0.2)  # how far past a wall to look, on the unit cube
_JUST_INSIDE = (1e-5, 0.02)


def telling_points(
    function: FittedFunction,
    sampled: Array,
    count: int,
    random: np.random.Generator,
    *,
    sweeps: int = 2,
) -> Array:
    """At most `count`, in the inputs' own units as the `sampled` points are.

    Each of the `sweeps` seeks borders from new probes, and from inside the pieces that the last one
    met. So a small piece is explored as well as a large one.
    """
    known = function.domain.to_cube(sampled)
    points = probes(known, random)
    seams = last = find_seams(function, points, random)
    for _ in range(sweeps - 1):
        starts = np.vstack(
            [probes(known, random), *(last.within(random) for _ in range(_STARTS_WITHIN))]
        )
        last = find_seams(function, starts, random)
        points, seams = np.vstack([points, starts]), seams + last
    points = np.vstack([points, seams.points])
    points = points[owners(function, points) >= 0]

    chosen = [_disputed(function, points, random)[: math.ceil(_DISPUTED_SHARE * count)]]
    if function.pieces is not None:
        chosen.append(_remote(function, points, known)[: int(_REMOTE_SHARE * count)])
    if len(seams):
        pairs = np.unique(np.c_[seams.here, seams.there], axis=0, return_inverse=True)[1].ravel()
        misfits = _misfits(function, seams)
        # Each border's worst place, from the worst border down, and so on.
        worst = in_turns(pairs, misfits)
        worst = worst[seams.there[worst] >= 0][: int(_MISFIT_SHARE * count)]
        chosen.append(_beside(function, seams, worst, random, close_share=1.0))
        rest = in_turns(pairs, random.random(len(seams)))[: max(count - sum(map(len, chosen)), 0)]
        chosen.append(_beside(function, seams, rest, random, close_share=0.5))
    return np.unique(function.domain.from_cube(np.clip(np.vstack(chosen), 0, 1)[:count]), axis=0)


def _remote(function: FittedFunction, points: Array, known: Array) -> Array:
    """Each piece's points that are farthest from its samples, the pieces with fewest first."""
    here, theirs = owners(function, points), owners(function, known)
    distances = np.full(len(points), np.inf)
    for piece in np.unique(theirs[theirs >= 0]):
        distances[here == piece] = KDTree(known[theirs == piece]).query(points[here == piece])[0]
    pieces = sorted(np.unique(here), key=lambda piece: (theirs == piece).sum())
    found = []
    for _ in range(_REMOTE_TURNS):
        for piece in pieces:
            rows = np.flatnonzero(here == piece)
            found.append(points[rows[distances[rows].argmax()]])
            apart = np.linalg.norm(points[rows] - found[-1], axis=1)
            distances[rows] = np.minimum(distances[rows], apart)
    return np.array(found).reshape(-1, points.shape[1])


def _disputed(function: FittedFunction, points: Array, random: np.random.Generator) -> Array:
    """Those that no piece claims, which hints at an unseen region, or that two do."""
    if function.pieces is None:
        return points[:0]
    depths = function.pieces_on_cube(points)[1]
    ranked = np.sort(np.c_[depths, np.full(len(points), np.inf)], axis=1)
    doubts = np.maximum(ranked[:, 0], -ranked[:, 1])
    rows = np.flatnonzero(doubts > _DISPUTED * function.pieces.width)
    groups = 2 * depths[rows].argmin(axis=1) + (ranked[rows, 0] > 0)
    return points[rows[in_turns(groups, doubts[rows] * random.uniform(0.5, 1, len(rows)))]]


def _misfits(function: FittedFunction, seams: Seams) -> Array:
    """How far the two pieces are apart at each seam, as a share of a column's range."""
    if function.pieces is None:
        return np.zeros(len(seams))
    values, each = function.pieces_on_cube(seams.points)[0], np.arange(len(seams))
    ranges = function.typical[1][: values.shape[2]].copy()
    ranges[list(function.log_columns)] = 1.0
    gaps = np.abs(values[each, seams.here] - values[each, np.maximum(seams.there, 0)]) / ranges
    return np.where(seams.there >= 0, gaps.max(axis=1), 0.0)


def _beside(
    function: FittedFunction,
    seams: Seams,
    rows: Array,
    random: np.random.Generator,
    *,
    close_share: float,
) -> Array:
    """For each of these seams a point close to it, or one further into its piece."""

    def distances(least: float, most: float) -> Array:
        return np.exp(random.uniform(np.log(least), np.log(most), len(rows)))

    points, starts = seams.points[rows], seams.starts[rows]
    is_wall, draws = seams.there[rows] < 0, random.random(len(rows))
    steps = np.where(draws < 0.5, distances(*_BEYOND), -distances(*_JUST_INSIDE))
    if function.pieces is not None:
        guards = [guard for piece in function.pieces.members for guard in piece.guards]
        widths = [function.pieces.width, *(guard.rounding for guard in guards if guard.rounding)]
        close = distances(_CLOSE[0] * min(widths), _CLOSE[1] * max(widths))
        further = np.linalg.norm(points - starts, axis=1) * random.random(len(rows)) ** 2
        steps = np.where(is_wall, steps, -np.where(draws < close_share, close, further))
    return points + steps[:, None] * seams.outwards[rows]
