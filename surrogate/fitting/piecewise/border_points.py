"""Where the pieces of a fit meet each other and its walls, found without solving the model."""

from dataclasses import astuple, dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.function import FittedFunction

_PROBES = 3000
_OVERHANG = 0.15  # probes are drawn from a larger cube and clipped, so many lie on its faces
_JITTER = 0.03
_MOST_SEAMS = 400
_HALVINGS = 22


def probes(near: Array, random: np.random.Generator) -> Array:
    """Points all over the unit cube, and at and `near` others, which may mark a small region."""
    spread = random.uniform(-_OVERHANG, 1 + _OVERHANG, (_PROBES, near.shape[1]))
    return np.clip(np.vstack([spread, near, near + _JITTER * random.normal(size=near.shape)]), 0, 1)


def owners(function: FittedFunction, t: Array) -> Array:
    """The number of the piece that each point is deepest in, or beyond wall k, -1 - k."""
    found = np.zeros(len(t), dtype=int)
    if function.pieces is not None:
        found = function.pieces_on_cube(t)[1].argmin(axis=1)
    if function.walls is not None:
        distances = function.walls.fit.evaluate(t)
        found = np.where(distances.max(axis=1) > 0, -1 - distances.argmax(axis=1), found)
    return found


@dataclass(frozen=True)
class Seams:
    """Each of the `points` is where a line from its row of `starts` leaves the piece `here`, in the
    direction `outwards`, for the owner `there`."""

    points: Array
    starts: Array
    outwards: Array
    here: Array
    there: Array

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: "Seams") -> "Seams":
        return Seams(*map(np.concatenate, zip(astuple(self), astuple(other))))

    def within(self, random: np.random.Generator) -> Array:
        """A point on each line, inside its piece."""
        return self.points + random.random((len(self), 1)) * (self.starts - self.points)


def find_seams(function: FittedFunction, starts: Array, random: np.random.Generator) -> Seams:
    """By bisection along the axes, which keeps a start on its face. The pieces take turns."""
    ends = starts.copy()
    axes = random.integers(starts.shape[1], size=len(starts))
    ends[np.arange(len(starts)), axes] = random.integers(2, size=len(starts))
    here, there = owners(function, starts), owners(function, ends)
    # A piece that touches no probe's line at its start may still do so at its end.
    starts, ends = np.vstack([starts, ends]), np.vstack([ends, starts])
    here, there = np.r_[here, there], np.r_[there, here]
    crossing = np.flatnonzero((here != there) & (here >= 0))
    chosen = crossing[in_turns(here[crossing], random.random(len(crossing)))[:_MOST_SEAMS]]
    starts, ends, here = starts[chosen], ends[chosen], here[chosen]

    low, high = starts, ends
    for _ in range(_HALVINGS if len(chosen) else 0):
        middle = (low + high) / 2
        stays = (owners(function, middle) == here)[:, None]
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    return Seams(low, starts, np.sign(ends - starts), here, owners(function, high))


def in_turns(groups: Array, merits: Array) -> Array:
    """An order in which the groups take turns, each with its best that is left."""
    order = np.argsort(-merits, kind="stable")
    turns = np.zeros(len(order), dtype=int)
    for group in np.unique(groups):
        members = groups[order] == group
        turns[members] = np.arange(members.sum())
    return order[np.argsort(turns, kind="stable")]
