"""Detection of a table's experimental design: replicates, grids and logarithmic spacing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.engines.layout import Variable
from surrogate.fitting.regression.grids import TensorGrid, find_grid, snap_to_levels
from surrogate.sampling.domain import Domain

_MAX_LEVELS = 200  # on one axis any points are a grid, however many and however unevenly spaced
_FEW_LEVELS = 30
_DECADE = 10.0
_MORE_EVEN = 0.6  # times the unevenness on the plain scale


@dataclass(frozen=True, eq=False)
class TableDesign:
    """A table's distinct points `t`, on the unit cube of the `domain` in which they lie evenly.

    `point_of_row` has the point of each of the table's rows.
    """

    domain: Domain
    t: Array
    grid: TensorGrid | None
    point_of_row: Array

    @cached_property
    def levels(self) -> dict[int, tuple[Array, Array]]:
        """The levels and each point's level index, for each axis with few distinct values."""
        if self.grid:
            return dict(enumerate(zip(self.grid.levels, self.grid.indices.T)))
        count, axes = self.t.shape
        most = min(count / 2, max(_FEW_LEVELS, 2 * count ** (1 / axes)))
        by_axis = (np.unique(column, return_inverse=True) for column in self.t.T)
        return {axis: pair for axis, pair in enumerate(by_axis) if len(pair[0]) <= most}

    @cached_property
    def is_full_grid(self) -> bool:
        return self.grid is not None and not self.grid.holes.any()

    def means(self, column: Array) -> Array:
        """Return the mean of the column over the replicates at each point."""
        return np.bincount(self.point_of_row, column) / np.bincount(self.point_of_row)

    def transformed_points(self, logarithmic: tuple[str, ...]) -> tuple[Array, TensorGrid | None]:
        """Return the points and their grid, with logarithms of exactly these inputs."""
        if logarithmic == self.domain.logarithmic:
            return self.t, self.grid
        other = Domain(self.domain.axes, logarithmic=logarithmic)
        t = other.to_cube(self.domain.from_cube(self.t))
        if not self.grid:
            return t, None
        levels = [np.empty_like(sites) for sites in self.grid.levels]
        for sites, index, column in zip(levels, self.grid.indices.T, t.T):
            sites[index] = column
        return t, TensorGrid(levels, self.grid.indices)


def find_design(axes: Sequence[Variable], x: Array) -> TableDesign:
    """Return the design. Points that differ only by rounding are merged if that gives a grid."""
    logarithmic = tuple(v.name for v, column in zip(axes, x.T) if _is_log_spaced(column))
    domain = Domain(axes, logarithmic=logarithmic)
    t = domain.to_cube(x)
    points, point_of_row = distinct_rows(
        np.column_stack([snap_to_levels(column) for column in t.T])
    )
    if not (grid := find_grid(points)):
        points, point_of_row = distinct_rows(t)
        grid = find_grid(points)
    if len(axes) == 1 and len(points) > _MAX_LEVELS:
        grid = None
    return TableDesign(domain, points, grid, point_of_row)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and each row's index among them.

    Rows are encoded as integers, which are far quicker to sort.
    """
    code = np.zeros(len(rows), dtype=int)
    for column in rows.T:
        values, index = np.unique(column, return_inverse=True)
        longer = code * len(values) + index
        _, first, code = np.unique(longer, return_index=True, return_inverse=True)
    return rows[first], code


def _is_log_spaced(column: Array) -> bool:
    values = np.unique(column)
    if len(values) < 3 or values[0] <= 0 or values[-1] < _DECADE * values[0]:
        return False

    def unevenness(sites: Array) -> float:
        even = np.linspace(sites[0], sites[-1], len(sites))
        return float(np.abs(sites - even).mean() / np.ptp(sites))

    return unevenness(np.log(values)) < _MORE_EVEN * unevenness(values)
