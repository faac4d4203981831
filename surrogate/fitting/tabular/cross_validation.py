"""Withholding from a table what a user's next point will lack (Stone's cross-validation).

A random row is often given away by its neighbours: by those on the same level of an input that has
few, or by a near repeat. And the next point may lie in a corner, with rows on one side only. So
whole levels are withheld, near repeats go together, and so do the outermost rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.fitting.tabular.design import Design, distinct_rows

_ROW_FOLDS = 10
_LEVEL_FOLDS = 4  # for each axis
MANY_POINTS = 20_000  # there are then rows to spare, and one fold of them is enough
_MOST_TESTED = 5000  # of a level fold's points, except on a grid, where all cost as little
_MOST_WITHHELD = 0.6  # of the points, in one fold
_MOST_AT_EDGES = 0.12  # of the points beside gaps; of the outermost, twice as many
_NEAR = 0.25  # of the spacing that even points would have
_PROBES = 500

# Errors on a level count far less than those between levels, but not for nothing.
_ROWS_WEIGHT = 0.4
_LEAST_ROWS_SCORE = 0.03  # of the levels' score

Withheld = Literal["rows", "whole levels", "edges"]


@dataclass(frozen=True, eq=False)
class Fold:
    """`withheld` marks the points that the fit does not see, and `tested` lists those of them that
    it is judged on. A fold of levels has their `axis`, and marks them in `levels`."""

    kind: Withheld
    withheld: Array
    tested: Array
    axis: int = 0
    levels: Array | None = None


@dataclass(frozen=True, eq=False)
class Folds:
    """Errors on withheld points come as one vector, fold after fold."""

    members: list[Fold]

    @cached_property
    def tested(self) -> Array:
        return np.concatenate([fold.tested for fold in self.members])

    @cached_property
    def kinds(self) -> dict[Withheld, Array]:
        """Marks the errors of each kind of fold."""
        sizes = [len(fold.tested) for fold in self.members]
        return {
            kind: np.repeat([fold.kind == kind for fold in self.members], sizes)
            for kind in dict.fromkeys(fold.kind for fold in self.members)
        }

    def score(self, errors: Array) -> float:
        """A root mean square by which fits are compared. The edges are too few to count."""
        found = {kind: math.sqrt(np.mean(errors[own] ** 2)) for kind, own in self.kinds.items()}
        levels = found.get("whole levels")
        if levels is None:
            return found["rows"]
        rows = max(found.get("rows", levels), _LEAST_ROWS_SCORE * levels)
        return float(levels ** (1 - _ROWS_WEIGHT) * rows**_ROWS_WEIGHT)


def make_folds(design: Design, random: np.random.Generator) -> Folds:
    levels = list(_level_folds(design, random))
    if design.is_full_grid and levels:
        return Folds(levels)
    edges = [] if design.is_full_grid else _edge_folds(design, random)
    return Folds([*_row_folds(design, random), *levels, *edges])


def _fold(kind: Withheld, withheld: Array) -> Fold:
    return Fold(kind, withheld, np.flatnonzero(withheld))


def _level_folds(design: Design, random: np.random.Generator) -> Iterator[Fold]:
    """Inner levels only, as the next point lies between two. A base case's level stays, since the
    other inputs' sweeps all lie on it."""
    for axis, (sites, index) in design.levels.items():
        places = np.arange(len(sites))
        is_spare = np.bincount(index) <= len(index) / 2
        is_spare[[0, -1]] = False
        for turn in range(_LEVEL_FOLDS):
            levels = is_spare & ((places - 1) % _LEVEL_FOLDS == turn)
            withheld = levels[index]
            if 0 < withheld.mean() <= _MOST_WITHHELD:
                tested = np.flatnonzero(withheld)
                if not design.grid:
                    tested = random.permutation(tested)[:_MOST_TESTED]
                yield Fold("whole levels", withheld, tested, axis, levels)


def neighbourhoods(t: Array) -> Array:
    """A number for each point, which near repeats share."""
    count, axes = t.shape
    cells = distinct_rows(np.floor(t / (_NEAR * count ** (-1 / axes))))[1]
    return cells if cells.max() >= 2 * axes + _ROW_FOLDS else np.arange(count)


def _row_folds(design: Design, random: np.random.Generator) -> Iterator[Fold]:
    count = len(design.t)
    groups = np.arange(count) if design.grid else neighbourhoods(design.t)
    order = random.permutation(groups.max() + 1)[groups]
    if count > MANY_POINTS:
        yield _fold("rows", order <= order.max() * min(MANY_POINTS / count, 1 / _ROW_FOLDS))
        return
    for turn in range(min(_ROW_FOLDS, count)):
        yield _fold("rows", order % _ROW_FOLDS == turn)


def _edge_folds(design: Design, random: np.random.Generator) -> list[Fold]:
    """The rows beside the emptiest places, and unless they make a grid, the outermost ones."""
    t = design.t
    count, axes = t.shape
    most = max(1, min(2 ** (axes + 1), int(_MOST_AT_EDGES * count)))
    if design.grid:
        probes = design.grid.nodes_at(random.permutation(design.grid.hole_places)[:_PROBES])
    else:
        probes = random.random((_PROBES, axes))
        probes = np.vstack([probes, probes.round()])
    gaps, nearest = KDTree(t, balanced_tree=False).query(probes, k=2)
    rim = list(dict.fromkeys(nearest[np.argsort(-gaps[:, 0])].ravel().tolist()))
    chosen = [rim[:most]]
    if not design.grid:
        chosen.append(np.argsort(-np.linalg.norm(t - 0.5, axis=1))[: 2 * most].tolist())
    if 0 < len(design.levels) < axes:  # the outer levels would hide the other inputs' edges
        others = np.delete(t, list(design.levels), axis=1)
        chosen.append(np.argsort(-np.linalg.norm(others - 0.5, axis=1))[: 2 * most].tolist())
    return [_fold("edges", np.isin(np.arange(count), points)) for points in chosen]
