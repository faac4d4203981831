"""Grouped k-fold cross-validation (Stone) that withholds rows, whole levels and edges.

A random row is often easy to predict from its neighbours: from rows on the same level of an input
with few levels, or from a near duplicate. And a user's next point may lie in a corner, with rows on
one side only. So whole levels are withheld, near duplicates are withheld together, and so are the
outermost rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.fitting.tabular.design import TableDesign, distinct_rows

_ROW_FOLDS = 10
_LEVEL_FOLDS = 4  # for each axis
MANY_POINTS = 20_000  # there are then rows to spare, and one fold of them is enough
_MAX_TESTED = 5000  # of a level fold's points, except on a grid, where all cost as little
_MAX_WITHHELD = 0.6  # of the points, in one fold
_MAX_AT_EDGES = 0.12  # of the points beside gaps; of the outermost, twice as many
_DUPLICATE_DISTANCE = 0.25  # of the spacing that even points would have
_PROBES = 500

# Errors on a level count far less than those between levels, but not for nothing.
_ROWS_WEIGHT = 0.4
_MIN_ROWS_SCORE = 0.03  # of the levels' score


class FoldKind(Enum):
    """The points that a fold withholds: random rows, whole levels of an input, or edge points."""

    ROWS = auto()
    LEVELS = auto()
    EDGES = auto()


@dataclass(frozen=True, eq=False)
class Fold:
    """A split of the points into a training set and a validation set.

    `withheld` masks the points that are not fitted, and `tested` lists those among them at which
    the error is measured. A fold of whole levels has their `axis`, and masks them in `levels`.
    """

    kind: FoldKind
    withheld: Array
    tested: Array
    axis: int = 0
    levels: Array | None = None


@dataclass(frozen=True, eq=False)
class Folds:
    """All folds of a table. Their errors form one vector, fold after fold."""

    members: list[Fold]

    @cached_property
    def tested(self) -> Array:
        """The index of the point of each entry in the vector of errors."""
        return np.concatenate([fold.tested for fold in self.members])

    @cached_property
    def kinds(self) -> dict[FoldKind, Array]:
        """A mask of the vector of errors for each kind of fold."""
        sizes = [len(fold.tested) for fold in self.members]
        return {
            kind: np.repeat([fold.kind is kind for fold in self.members], sizes)
            for kind in dict.fromkeys(fold.kind for fold in self.members)
        }

    def score(self, errors: Array) -> float:
        """Return the root-mean-square error that ranks models. The few edge points do not count."""
        rms = {kind: math.sqrt(np.mean(errors[own] ** 2)) for kind, own in self.kinds.items()}
        levels = rms.get(FoldKind.LEVELS)
        if levels is None:
            return rms[FoldKind.ROWS]
        rows = max(rms.get(FoldKind.ROWS, levels), _MIN_ROWS_SCORE * levels)
        return float(levels ** (1 - _ROWS_WEIGHT) * rows**_ROWS_WEIGHT)


def make_folds(design: TableDesign, random: np.random.Generator) -> Folds:
    """Return the folds that suit the design. A full grid needs only folds of whole levels."""
    levels = list(_level_folds(design, random))
    if design.is_full_grid and levels:
        return Folds(levels)
    edges = [] if design.is_full_grid else _edge_folds(design, random)
    return Folds([*_row_folds(design, random), *levels, *edges])


def _fold(kind: FoldKind, withheld: Array) -> Fold:
    return Fold(kind, withheld, np.flatnonzero(withheld))


def _level_folds(design: TableDesign, random: np.random.Generator) -> Iterator[Fold]:
    """Yield folds of inner levels, since a new point lies between two levels.

    The level of a base case is never withheld, since all sweeps of the other inputs lie on it.
    """
    for axis, (sites, index) in design.levels.items():
        indices = np.arange(len(sites))
        can_withhold = np.bincount(index) <= len(index) / 2
        can_withhold[[0, -1]] = False
        for fold_index in range(_LEVEL_FOLDS):
            levels = can_withhold & ((indices - 1) % _LEVEL_FOLDS == fold_index)
            withheld = levels[index]
            if 0 < withheld.mean() <= _MAX_WITHHELD:
                tested = np.flatnonzero(withheld)
                if not design.grid:
                    tested = random.permutation(tested)[:_MAX_TESTED]
                yield Fold(FoldKind.LEVELS, withheld, tested, axis, levels)


def near_duplicate_groups(t: Array) -> Array:
    """Return a group index for each point, which near duplicates share."""
    count, axes = t.shape
    cells = distinct_rows(np.floor(t / (_DUPLICATE_DISTANCE * count ** (-1 / axes))))[1]
    return cells if cells.max() >= 2 * axes + _ROW_FOLDS else np.arange(count)


def _row_folds(design: TableDesign, random: np.random.Generator) -> Iterator[Fold]:
    count = len(design.t)
    groups = np.arange(count) if design.grid else near_duplicate_groups(design.t)
    order = random.permutation(groups.max() + 1)[groups]
    if count > MANY_POINTS:
        yield _fold(FoldKind.ROWS, order <= order.max() * min(MANY_POINTS / count, 1 / _ROW_FOLDS))
        return
    for fold_index in range(min(_ROW_FOLDS, count)):
        yield _fold(FoldKind.ROWS, order % _ROW_FOLDS == fold_index)


def _edge_folds(design: TableDesign, random: np.random.Generator) -> list[Fold]:
    """Return folds of the rows beside the largest gaps and, if scattered, the outermost rows."""
    t = design.t
    count, axes = t.shape
    most = max(1, min(2 ** (axes + 1), int(_MAX_AT_EDGES * count)))
    if design.grid:
        probes = design.grid.nodes_at(random.permutation(design.grid.hole_indices)[:_PROBES])
    else:
        probes = random.random((_PROBES, axes))
        probes = np.vstack([probes, probes.round()])
    gaps, nearest = KDTree(t, balanced_tree=False).query(probes, k=2)
    beside_gaps = list(dict.fromkeys(nearest[np.argsort(-gaps[:, 0])].ravel().tolist()))
    chosen = [beside_gaps[:most]]
    if not design.grid:
        chosen.append(np.argsort(-np.linalg.norm(t - 0.5, axis=1))[: 2 * most].tolist())
    if 0 < len(design.levels) < axes:  # the outer levels would hide the other inputs' edges
        others = np.delete(t, list(design.levels), axis=1)
        chosen.append(np.argsort(-np.linalg.norm(others - 0.5, axis=1))[: 2 * most].tolist())
    return [_fold(FoldKind.EDGES, np.isin(np.arange(count), points)) for points in chosen]
