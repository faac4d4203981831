"""Recognizing a grid among points, and filling its holes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from surrogate._arrays import Array

_LEAST_FILLED = 0.6
_MOST_HOLES = 20_000


@dataclass(frozen=True)
class Grid:
    """Row i of `indices` has the level of point i on each axis."""

    levels: list[Array]
    indices: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(sites) for sites in self.levels)

    @property
    def holes(self) -> Array:
        """For each node in C order, whether no point lies on it."""
        return np.bincount(self._places, minlength=math.prod(self.shape)) == 0

    @property
    def _places(self) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(self.indices.T), self.shape))

    def nodes(self) -> Array:
        return np.stack(np.meshgrid(*self.levels, indexing="ij"), -1).reshape(-1, len(self.shape))

    def fill(self, values: Array) -> Array:
        """The values at all nodes. Holes take those that keep the surface smoothest."""
        holes = self.holes
        full = np.tile(values.mean(axis=0), (len(holes), 1))
        full[self._places] = values
        if holes.any():
            roughness = self._roughness().tocsc()
            free = roughness[:, holes]
            factors = splu(sparse.csc_array(free.T @ free))
            for _ in range(2):  # the second pass recovers digits lost to the normal equations
                full[holes] -= factors.solve(free.T @ (roughness @ full))
        return full

    def _roughness(self) -> sparse.sparray:
        """Fourth differences along each axis, and faint lower ones to settle what those leave."""
        parts = []
        for axis, sites in enumerate(self.levels):
            before, after = math.prod(self.shape[:axis]), math.prod(self.shape[axis + 1 :])
            top = min(4, len(sites) - 1)
            for order, weight in {1: 1e-6, min(2, top): 1e-4, top: 10.0 ** (top - 4)}.items():
                along = sparse.kron(weight * _differences(sites, order), sparse.eye_array(after))
                parts.append(sparse.kron(sparse.eye_array(before), along))
        return sparse.vstack(parts)


def _differences(sites: Array, order: int) -> sparse.sparray:
    """Divided differences, each row of unit length."""
    matrix = sparse.eye_array(len(sites), format="csr")
    for k in range(1, order + 1):
        matrix = sparse.diags_array(1 / (sites[k:] - sites[:-k])) @ (matrix[1:] - matrix[:-1])
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix


def find_grid(t: Array) -> Grid | None:
    """The grid of distinct points, if they fill most of one."""
    found = [np.unique(column, return_inverse=True) for column in t.T]
    size = math.prod(len(levels) for levels, _ in found)
    if not (_LEAST_FILLED * size <= len(t) and size - len(t) <= _MOST_HOLES):
        return None
    grid = Grid([levels for levels, _ in found], np.array([index for _, index in found]).T)
    return grid if size - grid.holes.sum() == len(t) else None


def snap(column: Array) -> Array:
    """Values that differ only as if rounded differently, moved to one level."""
    values, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    gaps = np.diff(values)
    ordered = np.sort(gaps)
    breaks = np.flatnonzero(
        (ordered[1:] > 20 * ordered[:-1]) & (ordered[:-1] < 5e-3 * np.ptp(values))
    )
    if not breaks.size:
        return column
    cluster = np.r_[0, np.cumsum(gaps > ordered[breaks[-1]])]
    starts = np.flatnonzero(np.diff(cluster, prepend=-1))
    widths = np.maximum.reduceat(values, starts) - values[starts]
    sizes = np.bincount(cluster, counts)
    # Real levels that merely lie close together would leave one cluster far fuller than the rest.
    if widths.max() > 0.1 * ordered[breaks[-1] + 1] or sizes.max() > 1.9 * np.median(sizes):
        return column
    return (np.bincount(cluster, values * counts) / sizes)[cluster[index]]
