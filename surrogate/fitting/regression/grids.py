"""Detection of tensor grids, and filling of missing nodes by Whittaker smoothing.

The missing nodes (holes) take the values that minimize the squared high-order differences, with the
known nodes fixed. That is Whittaker's smoother used as an interpolator (Eilers, A Perfect
Smoother).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._tolerances import ROUND_OFF

_MIN_FILLED = 0.6  # of the nodes; with fewer, the points count as scattered
_MAX_FACTORIZED = 3000  # holes
_MAX_ITERATIONS = 1000  # of conjugate gradients

_ROUGHNESS_ORDER = 4  # leaves a cubic untouched
_FIRST_DIFFERENCE_WEIGHT, _SECOND_DIFFERENCE_WEIGHT = 1e-6, 1e-4  # weak, but not zero

# Gaps come from rounding if they are small, and the next larger gaps are of another order.
_LARGEST_ROUNDING = 5e-3  # of the column's range
_GAP_CONTRAST = 20
_WIDEST_LEVEL = 0.1  # of the smallest gap between levels
_FULLEST_LEVEL = 1.9  # times the median; two real levels taken for one would make it 2


@dataclass(frozen=True)
class TensorGrid:
    """A tensor grid with points on its nodes. Row i of `indices` has the levels of point i."""

    levels: list[Array]
    indices: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(sites) for sites in self.levels)

    @cached_property
    def holes(self) -> Array:
        """A mask of the nodes, in C order, on which no point lies."""
        return np.bincount(self.node_indices, minlength=math.prod(self.shape)) == 0

    @cached_property
    def node_indices(self) -> Array:
        """The index of each point's node, in C order."""
        return np.asarray(np.ravel_multi_index(tuple(self.indices.T), self.shape))

    @property
    def hole_indices(self) -> Array:
        """The indices of the holes, in C order."""
        return np.flatnonzero(self.holes)

    def nodes(self) -> Array:
        """Return the coordinates of all nodes, in C order."""
        return self.nodes_at(np.arange(math.prod(self.shape)))

    def nodes_at(self, node_indices: Array) -> Array:
        """Return the coordinates of the nodes with these indices."""
        indices = np.unravel_index(node_indices, self.shape)
        return np.column_stack([sites[index] for sites, index in zip(self.levels, indices)])

    def fill(self, values: Array) -> Array:
        """Return the values at all nodes, with the holes filled by the smoothest surface."""
        holes = self.holes
        full = np.tile(values.mean(axis=0), (len(holes), 1))
        full[self.node_indices] = values
        if holes.any():
            roughness = [_roughness(sites) for sites in self.levels]
            solve = self._solver(self._normal_matrix(roughness))
            for _ in range(2):  # the second pass recovers digits lost to the normal equations
                tensor = full.reshape(*self.shape, -1)
                gradient = np.zeros_like(tensor)
                for axis, matrix in enumerate(roughness):
                    gradient += apply_along_axis(
                        matrix.T.dot, apply_along_axis(matrix.dot, tensor, axis), axis
                    )
                full[holes] -= solve(gradient.reshape(full.shape)[holes])
        return full

    def _normal_matrix(self, roughness: Sequence[sparse.sparray]) -> sparse.sparray:
        """Return the normal equations' matrix, which couples only nearby holes on one grid line."""
        node_indices = self.hole_indices
        number = np.cumsum(self.holes) - 1
        entries = []
        for axis, level in enumerate(np.unravel_index(node_indices, self.shape)):
            stride = math.prod(self.shape[axis + 1 :])
            coupled = sparse.csr_array(roughness[axis].T @ roughness[axis])[level].tocoo()
            others = node_indices[coupled.row] + (coupled.col - level[coupled.row]) * stride
            is_hole = self.holes[others]
            entries.append((coupled.data[is_hole], coupled.row[is_hole], number[others[is_hole]]))
        data, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_array(
            (data, (rows, columns)), shape=(len(node_indices), len(node_indices))
        )

    def _solver(self, matrix: sparse.sparray) -> Callable[[Array], Array]:
        """Return a solver by sparse LU, or by conjugate gradients if LU needs too much memory."""
        count = matrix.shape[0]
        if count <= _MAX_FACTORIZED or len(self.shape) <= 2:
            return splu(sparse.csc_array(matrix)).solve
        scaling = sparse.diags_array(1 / matrix.diagonal())

        def solve(columns: Array) -> Array:
            solutions = (
                cg(matrix, b, M=scaling, rtol=1e-6, maxiter=_MAX_ITERATIONS) for b in columns.T
            )
            return np.column_stack([x for x, _ in solutions])

        return solve


def apply_along_axis(operation: Callable[[Array], Array], tensor: Array, axis: int) -> Array:
    """Apply an operation on matrix columns to every line of the tensor along an axis."""
    moved = np.moveaxis(tensor, axis, 0)
    applied = operation(moved.reshape(len(moved), -1))
    return np.moveaxis(applied.reshape(len(applied), *moved.shape[1:]), 0, axis)


def _roughness(sites: Array) -> sparse.sparray:
    """Return fourth differences along an axis, and weak lower ones that make the fill unique."""
    weights = _difference_weights(len(sites))
    return sparse.vstack([w * _differences(sites, order) for order, w in weights.items()]).tocsr()


def _difference_weights(levels: int) -> dict[int, float]:
    """Return the weights by order. A short axis is weighted by 0.1 for each order that it lacks."""
    top = min(_ROUGHNESS_ORDER, levels - 1)
    weights = {1: _FIRST_DIFFERENCE_WEIGHT}
    if top > 2:
        weights[2] = _SECOND_DIFFERENCE_WEIGHT
    weights[top] = 10.0 ** (top - _ROUGHNESS_ORDER)
    return weights


def _differences(sites: Array, order: int) -> sparse.sparray:
    """Return the matrix of divided differences, with each row normalized."""
    matrix = sparse.eye_array(len(sites), format="csr")
    for k in range(1, order + 1):
        matrix = sparse.diags_array(1 / (sites[k:] - sites[:-k])) @ (matrix[1:] - matrix[:-1])
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix


def grid_of(t: Array) -> TensorGrid:
    """Return the grid on whose nodes the points lie, however few nodes they fill."""
    by_axis = [np.unique(column, return_inverse=True) for column in t.T]
    return TensorGrid(
        [levels for levels, _ in by_axis], np.array([index for _, index in by_axis]).T
    )


def find_grid(t: Array) -> TensorGrid | None:
    """Return the grid of the points if they are distinct and fill most of it, or else None."""
    grid = grid_of(t)
    size = math.prod(grid.shape)
    if len(t) < _MIN_FILLED * size:
        return None
    has_repeats = size - grid.holes.sum() != len(t)
    return None if has_repeats else grid


def snap_to_levels(column: Array) -> Array:
    """Replace values that differ only by rounding with their mean."""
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
    populations = np.bincount(cluster, counts)
    usual = np.median(np.sort(populations)[:-1])
    is_crowded = (populations[widths > ROUND_OFF * np.ptp(values)] > _FULLEST_LEVEL * usual).any()
    if widths.max() > _WIDEST_LEVEL * level_gap or is_crowded:
        return column
    means = np.bincount(cluster, values * counts) / populations
    return means[cluster[index]]
