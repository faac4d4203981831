"""Detection of extrapolation by the nearest-neighbour distance to a table's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.engines.layout import Variable
from surrogate.sampling.domain import Domain


@dataclass(frozen=True, eq=False)
class Projection:
    """A scaled linear projection of the unit cube, with a table's projected `rows`.

    A point t is far if t @ `matrix` is more than 1 from every row. With many inputs, every point is
    at some distance from every row, which hides a gap in two of the inputs. So a projection may
    leave inputs out.
    """

    matrix: Array
    rows: Array

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    def distances(self, t: Array) -> Array:
        """Return each point's distance to the nearest row in this projection."""
        return np.asarray(self._tree.query(t @ self.matrix)[0])


@renamed_attributes(views="projections")
@dataclass(frozen=True, eq=False)
class Coverage:
    """The projections in which a table's rows leave gaps.

    Their unit cube has the logarithms of the inputs named in `logarithmic`.
    """

    projections: tuple[Projection, ...]
    logarithmic: tuple[str, ...]

    def is_far(self, axes: Sequence[Variable], x: Array) -> Array:
        """Return True for each point that is far from all rows in any projection."""
        t = Domain(axes, logarithmic=self.logarithmic).to_cube(x)
        t = np.nan_to_num(t, nan=-1.0, neginf=-1.0)  # of a logarithm below zero
        return np.any([projection.distances(t) > 1 for projection in self.projections], axis=0)


View = Projection  # its name in earlier pickles
