"""Bisection for points on the borders between pieces and on feasibility boundaries.

Only the fit is evaluated. The model is not solved.
"""

from dataclasses import astuple, dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.function import FittedFunction

_PROBES = 3000
_CUBE_MARGIN = 0.15  # probes are drawn from a larger cube and clipped, so many lie on its faces
_JITTER = 0.03
_MAX_BORDER_POINTS = 400
_BISECTIONS = 22


def probe_points(near: Array, random: np.random.Generator) -> Array:
    """Return random points of the unit cube, and points at and around those in `near`.

    The points in `near` may mark a small region that random points would not find.
    """
    uniform = random.uniform(-_CUBE_MARGIN, 1 + _CUBE_MARGIN, (_PROBES, near.shape[1]))
    return np.clip(
        np.vstack([uniform, near, near + _JITTER * random.normal(size=near.shape)]), 0, 1
    )


def piece_indices(function: FittedFunction, t: Array) -> Array:
    """Return the index of the piece that each point is deepest in, or -1 - k beyond boundary k."""
    indices = np.zeros(len(t), dtype=int)
    if function.pieces is not None:
        indices = function.pieces_on_cube(t)[1].argmin(axis=1)
    if function.feasible_region is not None:
        distances = function.feasible_region.fit.evaluate(t)
        indices = np.where(distances.max(axis=1) > 0, -1 - distances.argmax(axis=1), indices)
    return indices


@dataclass(frozen=True)
class BorderPoints:
    """Points on the borders of pieces, each with the line on which it was found.

    The line runs from a row of `starts` in the direction `outwards`. At the row of `points` it
    leaves `piece` and enters `neighbour`. Both are indices as returned by `piece_indices`.
    """

    points: Array
    starts: Array
    outwards: Array
    piece: Array
    neighbour: Array

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: "BorderPoints") -> "BorderPoints":
        return BorderPoints(*map(np.concatenate, zip(astuple(self), astuple(other))))

    def interior_points(self, random: np.random.Generator) -> Array:
        """Return a random point on each line, inside its piece."""
        return self.points + random.random((len(self), 1)) * (self.starts - self.points)


def find_border_points(
    function: FittedFunction, starts: Array, random: np.random.Generator
) -> BorderPoints:
    """Find border points by bisection along the axes, shared equally among the pieces.

    A start on a face of the cube stays on that face unless it is searched across it.
    """
    ends = starts.copy()
    axes = random.integers(starts.shape[1], size=len(starts))
    ends[np.arange(len(starts)), axes] = random.integers(2, size=len(starts))
    here, there = piece_indices(function, starts), piece_indices(function, ends)
    # Each line is searched in both directions, since a piece may contain only its end.
    starts, ends = np.vstack([starts, ends]), np.vstack([ends, starts])
    here, there = np.r_[here, there], np.r_[there, here]
    crossing = np.flatnonzero((here != there) & (here >= 0))
    chosen = crossing[
        round_robin_order(here[crossing], random.random(len(crossing)))[:_MAX_BORDER_POINTS]
    ]
    starts, ends, here = starts[chosen], ends[chosen], here[chosen]

    low, high = starts, ends
    for _ in range(_BISECTIONS if len(chosen) else 0):
        middle = (low + high) / 2
        stays = (piece_indices(function, middle) == here)[:, None]
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    return BorderPoints(low, starts, np.sign(ends - starts), here, piece_indices(function, high))


def round_robin_order(groups: Array, scores: Array) -> Array:
    """Return a round-robin order of the groups, with each group's highest scores first."""
    order = np.argsort(-scores, kind="stable")
    ranks = np.zeros(len(order), dtype=int)
    for group in np.unique(groups):
        in_group = groups[order] == group
        ranks[in_group] = np.arange(in_group.sum())
    return order[np.argsort(ranks, kind="stable")]
