"""Recognizing a grid among points, and filling its holes.

Holes take the values that minimize the grid's squared high differences, with the known nodes held.
That is Whittaker's smoother used as an interpolator (Eilers, A Perfect Smoother).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from surrogate._arrays import Array

_LEAST_FILLED = 0.6  # of the nodes; with fewer, the points count as scattered
_MOST_FACTORIZED = 3000  # holes
_MOST_STEPS = 1000  # of conjugate gradients

_ROUGHNESS_ORDER = 4  # leaves a cubic untouched
_FAINT_SLOPE, _FAINT_BEND = 1e-6, 1e-4  # the weights of first and second differences

# Gaps come from rounding if they are small, and the next larger gaps are of another order.
_LARGEST_ROUNDING = 5e-3  # of the column's range
_GAP_CONTRAST = 20
_WIDEST_LEVEL = 0.1  # of the smallest gap between levels
_ROUND_OFF = 1e-12  # of the column's range
_FULLEST_LEVEL = 1.9  # times the median; two real levels taken for one would make it 2


@dataclass(frozen=True)
class Grid:
    """Row i of `indices` has the level of point i on each axis."""

    levels: list[Array]
    indices: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(sites) for sites in self.levels)

    @cached_property
    def holes(self) -> Array:
        """For each node in C order, whether no point lies on it."""
        return np.bincount(self.places, minlength=math.prod(self.shape)) == 0

    @cached_property
    def places(self) -> Array:
        """Each point's node, counted in C order."""
        return np.asarray(np.ravel_multi_index(tuple(self.indices.T), self.shape))

    @property
    def hole_places(self) -> Array:
        return np.flatnonzero(self.holes)

    def nodes(self) -> Array:
        return self.nodes_at(np.arange(math.prod(self.shape)))

    def nodes_at(self, places: Array) -> Array:
        indices = np.unravel_index(places, self.shape)
        return np.column_stack([sites[index] for sites, index in zip(self.levels, indices)])

    def fill(self, values: Array) -> Array:
        """The values at all nodes. Holes take those that keep the surface smoothest."""
        holes = self.holes
        full = np.tile(values.mean(axis=0), (len(holes), 1))
        full[self.places] = values
        if holes.any():
            roughness = [_roughness(sites) for sites in self.levels]
            solve = self._solver(self._among_holes(roughness))
            for _ in range(2):  # the second pass recovers digits lost to the normal equations
                tensor = full.reshape(*self.shape, -1)
                slopes = np.zeros_like(tensor)
                for axis, matrix in enumerate(roughness):
                    slopes += along(matrix.T.dot, along(matrix.dot, tensor, axis), axis)
                full[holes] -= solve(slopes.reshape(full.shape)[holes])
        return full

    def _among_holes(self, roughness: Sequence[sparse.sparray]) -> sparse.sparray:
        """The normal equations' matrix. Only holes on one line, a few levels apart, are coupled."""
        places = self.hole_places
        number = np.cumsum(self.holes) - 1
        entries = []
        for axis, level in enumerate(np.unravel_index(places, self.shape)):
            stride = math.prod(self.shape[axis + 1 :])
            coupled = sparse.csr_array(roughness[axis].T @ roughness[axis])[level].tocoo()
            others = places[coupled.row] + (coupled.col - level[coupled.row]) * stride
            is_hole = self.holes[others]
            entries.append((coupled.data[is_hole], coupled.row[is_hole], number[others[is_hole]]))
        data, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_array((data, (rows, columns)), shape=(len(places), len(places)))

    def _solver(self, matrix: sparse.sparray) -> Callable[[Array], Array]:
        """In more than two dimensions, the factors of many holes would fill the memory."""
        count = matrix.shape[0]
        if count <= _MOST_FACTORIZED or len(self.shape) <= 2:
            return splu(sparse.csc_array(matrix)).solve
        scaling = sparse.diags_array(1 / matrix.diagonal())

        def solve(columns: Array) -> Array:
            found = (cg(matrix, b, M=scaling, rtol=1e-6, maxiter=_MOST_STEPS) for b in columns.T)
            return np.column_stack([x for x, _ in found])

        return solve


def along(operation: Callable[[Array], Array], tensor: Array, axis: int) -> Array:
    """Apply to each line along the axis an operation on the columns of a matrix."""
    moved = np.moveaxis(tensor, axis, 0)
    found = operation(moved.reshape(len(moved), -1))
    return np.moveaxis(found.reshape(len(found), *moved.shape[1:]), 0, axis)


def _roughness(sites: Array) -> sparse.sparray:
    """Fourth differences along an axis, and faint lower ones to settle what those leave."""
    weights = _difference_weights(len(sites))
    return sparse.vstack([w * _differences(sites, order) for order, w in weights.items()]).tocsr()


def _difference_weights(levels: int) -> dict[int, float]:
    """By order. An axis too short for the full order counts a tenth for each that it lacks."""
    top = min(_ROUGHNESS_ORDER, levels - 1)
    weights = {1: _FAINT_SLOPE}
    if top > 2:
        weights[2] = _FAINT_BEND
    weights[top] = 10.0 ** (top - _ROUGHNESS_ORDER)
    return weights


def _differences(sites: Array, order: int) -> sparse.sparray:
    """Divided differences, each row of unit length."""
    matrix = sparse.eye_array(len(sites), format="csr")
    for k in range(1, order + 1):
        matrix = sparse.diags_array(1 / (sites[k:] - sites[:-k])) @ (matrix[1:] - matrix[:-1])
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix


def grid_of(t: Array) -> Grid:
    """The grid on whose nodes the points lie, however few of them they fill."""
    found = [np.unique(column, return_inverse=True) for column in t.T]
    return Grid([levels for levels, _ in found], np.array([index for _, index in found]).T)


def find_grid(t: Array) -> Grid | None:
    """The grid of distinct points, if they fill most of one."""
    grid = grid_of(t)
    size = math.prod(grid.shape)
    if len(t) < _LEAST_FILLED * size:
        return None
    has_repeats = size - grid.holes.sum() != len(t)
    return None if has_repeats else grid


def snap(column: Array) -> Array:
    """Values that differ only as if rounded differently, moved to one level."""
    values, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    gaps = np.diff(values)
    ordered = np.sort(gaps)
    smaller, larger = ordered[:-1], ordered[1:]
    is_small = smaller < _LARGEST_ROUNDING * np.ptp(values)
    jumps = np.flatnonzero(is_small & (larger > _GAP_CONTRAST * smaller))
    if not jumps.size:
        return column
    rounding_gap, level_gap = smaller[jumps[-1]], larger[jumps[-1]]

    cluster = np.r_[0, np.cumsum(gaps > rounding_gap)]
    starts = np.flatnonzero(np.diff(cluster, prepend=-1))
    widths = np.maximum.reduceat(values, starts) - values[starts]
    sizes = np.bincount(cluster, counts)
    usual = np.median(np.sort(sizes)[:-1])
    is_crowded = (sizes[widths > _ROUND_OFF * np.ptp(values)] > _FULLEST_LEVEL * usual).any()
    if widths.max() > _WIDEST_LEVEL * level_gap or is_crowded:
        return column
    means = np.bincount(cluster, values * counts) / sizes
    return means[cluster[index]]
