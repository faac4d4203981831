"""The region in which a surrogate's inputs are sampled: a box, or a slanted box inside one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Variable, box


@dataclass(frozen=True)
class AffineTransform:
    """For inputs that move together. With each input scaled to s in 0..1 by its own range, the
    region is where every element of `offset` + s @ `matrix` lies in 0..1 too."""

    matrix: tuple[tuple[float, ...], ...]
    offset: tuple[float, ...]


@dataclass(frozen=True)
class Domain:
    """Fits and designs live on the unit cube, which this maps to the `axes`.

    Each input is first scaled to 0..1 by its range, in its logarithm if it is named in
    `logarithmic`. The `slant` then mixes those.
    """

    axes: Sequence[Variable]
    slant: AffineTransform | None = None
    logarithmic: tuple[str, ...] = ()

    @cached_property
    def is_log(self) -> Array:
        return np.array([v.name in self.logarithmic for v in self.axes], dtype=bool)

    @cached_property
    def lower(self) -> Array:
        """Of each input, or of its logarithm."""
        return self._warp(box(self.axes)[1])

    @cached_property
    def widths(self) -> Array:
        return self._warp(box(self.axes)[2]) - self.lower

    @cached_property
    def matrix(self) -> Array:
        return np.eye(len(self.axes)) if self.slant is None else np.array(self.slant.matrix)

    def to_cube(self, x: Array) -> Array:
        scaled = (self._warp(x) - self.lower) / self.widths
        return scaled if self.slant is None else self.slant.offset + scaled @ self.matrix

    def from_cube(self, t: Array) -> Array:
        """A corner of a slanted box may pass a physical limit, and is then moved onto it."""
        if self.slant is not None:
            t = np.linalg.solve(self.matrix.T, (t - self.slant.offset).T).T
        _, lower, upper = box(self.axes)
        return np.clip(self._unwarp(self.lower * (1 - t) + self._warp(upper) * t), lower, upper)

    def respace(self, design: Array) -> Array:
        """A design on the box, spread alike over the logarithms of the logarithmic axes."""
        if not self.logarithmic:
            return design
        return np.where(self.is_log, self.from_cube(Domain(self.axes).to_cube(design)), design)

    def input_gradients(self, x: Array, gradients: Array) -> Array:
        """Slopes on the cube at the points x, as (points, columns, axes), as slopes in x."""
        return gradients @ self.matrix.T / self._lengths(x)[:, None]

    def input_hessians(self, x: Array, gradients: Array, hessians: Array) -> Array:
        """The same for second derivatives."""
        lengths = self._lengths(x)[:, None]
        found = (
            self.matrix @ hessians @ self.matrix.T / (lengths[..., None] * lengths[..., None, :])
        )
        logs = np.flatnonzero(self.is_log)
        found[..., logs, logs] -= self.input_gradients(x, gradients)[..., logs] / x[:, None, logs]
        return found

    def cube_gradients(self, x: Array, gradients: Array) -> Array:
        """The inverse of `input_gradients`."""
        scaled = gradients * self._lengths(x)[:, None]
        return scaled if self.slant is None else scaled @ np.linalg.inv(self.matrix).T

    def reach(self, x: Array, axis: int) -> tuple[Array, Array]:
        """How low and how high one input can go from each point, while the others stay."""
        t, slopes = self.to_cube(x), self.matrix[axis] / self.widths[axis]
        moving = slopes != 0
        ends = np.array([-t[:, moving], 1 - t[:, moving]]) / slopes[moving]
        moves = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
        v, here = self.axes[axis], x[:, axis]
        low, high = (here * np.exp(move) if self.is_log[axis] else here + move for move in moves)
        return np.maximum(low, v.lower), np.minimum(high, v.upper)

    def _lengths(self, x: Array) -> Array:
        """The change of each input for a unit change of its scaled value, at the points x."""
        return np.where(self.is_log, x, 1.0) * self.widths

    def _warp(self, x: Array) -> Array:
        if not self.logarithmic:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_log, np.log(x), x)

    def _unwarp(self, warped: Array) -> Array:
        return np.where(self.is_log, np.exp(np.where(self.is_log, warped, 0.0)), warped)


Slant = AffineTransform  # its name in earlier pickles
