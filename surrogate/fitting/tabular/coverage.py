"""Where a table had rows, so that a point far from all of them can be pointed out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate.engines.layout import Variable
from surrogate.sampling.domain import Domain


@dataclass(frozen=True, eq=False)
class View:
    """A point t of the unit cube is far if t @ `matrix` is more than 1 from all the `rows`.

    In many inputs every point is some way from every row, which hides a gap in two of them. So a
    view may leave inputs out.
    """

    matrix: Array
    rows: Array

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    def distances(self, t: Array) -> Array:
        return np.asarray(self._tree.query(t @ self.matrix)[0])


@dataclass(frozen=True, eq=False)
class Coverage:
    """The cube of its `views` has the logarithms of the inputs in `logarithmic`."""

    views: tuple[View, ...]
    logarithmic: tuple[str, ...]

    def is_far(self, axes: Sequence[Variable], x: Array) -> Array:
        t = Domain(axes, logarithmic=self.logarithmic).to_cube(x)
        t = np.nan_to_num(t, nan=-1.0, neginf=-1.0)  # of a logarithm below zero
        return np.any([view.distances(t) > 1 for view in self.views], axis=0)
