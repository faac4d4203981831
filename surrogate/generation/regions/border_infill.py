"""Infill sampling near the borders of a piecewise fit and near its feasibility boundaries.

Such a fit has its largest errors close to its borders. It also shows its own defects without any
solve: discontinuities between two pieces, and points that belong to two pieces or to none.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.piecewise.border_points import (
    BorderPoints,
    find_border_points,
    piece_indices,
    probe_points,
    round_robin_order,
)

# Fractions of the infill points. The rest go to every border in turn.
_AMBIGUOUS_FRACTION, _DISCONTINUITY_FRACTION, _MAXIMIN_FRACTION = 0.2, 0.3, 0.2
# Times the blending width: about where an overlap or a gap costs the tolerance.
_MIN_AMBIGUITY = 0.1
_MAXIMIN_POINTS = 4  # points for each piece
_INTERIOR_STARTS = 3  # sets of starts from inside the pieces, for one set of new probes
_BORDER_DISTANCES = (0.05, 2.0)  # times the width of a rounding
_OUTSIDE_DISTANCES = (2e-3, 0.2)  # past a feasibility boundary, on the unit cube
_INSIDE_DISTANCES = (1e-5, 0.02)


def border_infill_points(
    function: FittedFunction,
    sampled: Array,
    count: int,
    random: np.random.Generator,
    *,
    sweeps: int = 2,
) -> Array:
    """Return at most `count` infill points, in the same units of measure as the `sampled` points.

    Each of the `sweeps` searches for borders from new probe points, and from inside the pieces that
    the previous sweep found. So a small piece is explored as well as a large one.
    """
    known = function.domain.to_cube(sampled)
    points = probe_points(known, random)
    borders = last = find_border_points(function, points, random)
    for _ in range(sweeps - 1):
        starts = np.vstack(
            [
                probe_points(known, random),
                *(last.interior_points(random) for _ in range(_INTERIOR_STARTS)),
            ]
        )
        last = find_border_points(function, starts, random)
        points, borders = np.vstack([points, starts]), borders + last
    points = np.vstack([points, borders.points])
    points = points[piece_indices(function, points) >= 0]

    chosen = [_ambiguous_points(function, points, random)[: math.ceil(_AMBIGUOUS_FRACTION * count)]]
    if function.pieces is not None:
        chosen.append(_maximin_points(function, points, known)[: int(_MAXIMIN_FRACTION * count)])
    if len(borders):
        pairs = np.unique(np.c_[borders.piece, borders.neighbour], axis=0, return_inverse=True)[
            1
        ].ravel()
        discontinuities = _discontinuities(function, borders)
        # Take each border's largest discontinuity, the worst border first, then each one's second.
        worst = round_robin_order(pairs, discontinuities)
        worst = worst[borders.neighbour[worst] >= 0][: int(_DISCONTINUITY_FRACTION * count)]
        chosen.append(_offset_points(function, borders, worst, random, close_fraction=1.0))
        rest = round_robin_order(pairs, random.random(len(borders)))[
            : max(count - sum(map(len, chosen)), 0)
        ]
        chosen.append(_offset_points(function, borders, rest, random, close_fraction=0.5))
    return np.unique(function.domain.from_cube(np.clip(np.vstack(chosen), 0, 1)[:count]), axis=0)


def _maximin_points(function: FittedFunction, points: Array, known: Array) -> Array:
    """Return each piece's points farthest from its samples, the least sampled pieces first."""
    point_pieces, sample_pieces = piece_indices(function, points), piece_indices(function, known)
    distances = np.full(len(points), np.inf)
    for piece in np.unique(sample_pieces[sample_pieces >= 0]):
        distances[point_pieces == piece] = KDTree(known[sample_pieces == piece]).query(
            points[point_pieces == piece]
        )[0]
    pieces = sorted(np.unique(point_pieces), key=lambda piece: (sample_pieces == piece).sum())
    chosen = []
    for _ in range(_MAXIMIN_POINTS):
        for piece in pieces:
            rows = np.flatnonzero(point_pieces == piece)
            chosen.append(points[rows[distances[rows].argmax()]])
            apart = np.linalg.norm(points[rows] - chosen[-1], axis=1)
            distances[rows] = np.minimum(distances[rows], apart)
    return np.array(chosen).reshape(-1, points.shape[1])


def _ambiguous_points(
    function: FittedFunction, points: Array, random: np.random.Generator
) -> Array:
    """Return the points in two pieces, or in none, which suggests a region not yet sampled."""
    if function.pieces is None:
        return points[:0]
    depths = function.pieces_on_cube(points)[1]
    ranked = np.sort(np.c_[depths, np.full(len(points), np.inf)], axis=1)
    ambiguities = np.maximum(ranked[:, 0], -ranked[:, 1])
    rows = np.flatnonzero(ambiguities > _MIN_AMBIGUITY * function.pieces.width)
    groups = 2 * depths[rows].argmin(axis=1) + (ranked[rows, 0] > 0)
    return points[
        rows[round_robin_order(groups, ambiguities[rows] * random.uniform(0.5, 1, len(rows)))]
    ]


def _discontinuities(function: FittedFunction, borders: BorderPoints) -> Array:
    """Return the jump between two pieces at each border point, relative to a column's range."""
    if function.pieces is None:
        return np.zeros(len(borders))
    values, each = function.pieces_on_cube(borders.points)[0], np.arange(len(borders))
    fitted = [c.column for c in function.structure.fitted] if function.structure else None
    ranges = function.typical[1][fitted or list(range(values.shape[2]))]
    ranges[list(function.log_columns)] = 1.0
    gaps = (
        np.abs(values[each, borders.piece] - values[each, np.maximum(borders.neighbour, 0)])
        / ranges
    )
    return np.where(borders.neighbour >= 0, gaps.max(axis=1), 0.0)


def _offset_points(
    function: FittedFunction,
    borders: BorderPoints,
    rows: Array,
    random: np.random.Generator,
    *,
    close_fraction: float,
) -> Array:
    """Return a point for each of these border points: close to it, or further inside its piece."""

    def distances(lower: float, upper: float) -> Array:
        return np.exp(random.uniform(np.log(lower), np.log(upper), len(rows)))

    points, starts = borders.points[rows], borders.starts[rows]
    is_boundary, draws = borders.neighbour[rows] < 0, random.random(len(rows))
    steps = np.where(draws < 0.5, distances(*_OUTSIDE_DISTANCES), -distances(*_INSIDE_DISTANCES))
    if function.pieces is not None:
        guards = [guard for piece in function.pieces.members for guard in piece.guards]
        widths = [function.pieces.width, *(guard.rounding for guard in guards if guard.rounding)]
        close = distances(_BORDER_DISTANCES[0] * min(widths), _BORDER_DISTANCES[1] * max(widths))
        further = np.linalg.norm(points - starts, axis=1) * random.random(len(rows)) ** 2
        steps = np.where(is_boundary, steps, -np.where(draws < close_fraction, close, further))
    return points + steps[:, None] * borders.outwards[rows]
