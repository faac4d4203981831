"""The map from a surrogate's inputs to the unit cube: ratios, logarithms and an affine map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate._tolerances import SAME_POINT
from surrogate.engines.layout import Variable, box

_LINE_POINTS = 129  # at which an interval is sought if it has no closed form


@dataclass(frozen=True)
class FlowRatios:
    """A change of coordinates for a unit that scales with its flow.

    The total flow is the sum of the inputs `summed`, and takes the place of the first of those.
    Each other `extensive` input is divided by it. `ranges` has the new range of each extensive one.
    """

    extensive: tuple[int, ...]
    summed: tuple[int, ...]
    ranges: tuple[tuple[float, float], ...] = ()

    @property
    def total_axis(self) -> int:
        return self.summed[0]

    def forward(self, x: Array) -> Array:
        """Return the coordinates of the inputs x."""
        r, total = x.astype(float), x[..., self.summed].sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            r[..., self.extensive] /= total[..., None]
        r[..., self.total_axis] = total
        return r

    def backward(self, r: Array) -> Array:
        """Return the inputs at the coordinates r."""
        x, total = r.copy(), r[..., self.total_axis]
        x[..., self.extensive] *= total[..., None]
        x[..., self.total_axis] = total - x[..., self.summed[1:]].sum(axis=-1)
        return x

    def coordinate_gradients(self, x: Array, gradients: Array) -> Array:
        """Convert gradients (points, columns, axes) in x to gradients in the coordinates."""
        total, converted = x[:, self.summed].sum(axis=1)[:, None, None], gradients.copy()
        converted[..., self.summed] -= gradients[..., [self.total_axis]]
        converted[..., self.extensive] *= total
        along_ray = (gradients * x[:, None] / total)[..., self.extensive].sum(axis=-1)
        converted[..., self.total_axis] = along_ray
        return converted


@dataclass(frozen=True)
class AffineTransform:
    """An affine map that fits the sampled region to correlated inputs.

    Let s be the inputs, each scaled to 0..1 by its own range. The region is the parallelepiped in
    which every element of `offset` + s @ `matrix` also lies in 0..1.
    """

    matrix: tuple[tuple[float, ...], ...]
    offset: tuple[float, ...]


@renamed_attributes(slant="transform")
@dataclass(frozen=True)
class Domain:
    """The region of a surrogate's inputs, mapped to the unit cube on which fits and designs work.

    Each of the `axes` is first scaled to 0..1 by its range, in its logarithm if it is named in
    `logarithmic`. The affine transform, if there is one, is applied next. With `ratios`, both apply
    to those coordinates in place of the inputs themselves.
    """

    axes: Sequence[Variable]
    transform: AffineTransform | None = None
    logarithmic: tuple[str, ...] = ()
    ratios: FlowRatios | None = None

    @cached_property
    def coordinates(self) -> list[Variable]:
        """The axes, each with the range of the coordinate that stands for it."""
        ranges = dict(zip(self.ratios.extensive, self.ratios.ranges)) if self.ratios else {}
        return [
            replace(v, lower=ranges[k][0], upper=ranges[k][1]) if k in ranges else v
            for k, v in enumerate(self.axes)
        ]

    @cached_property
    def confined(self) -> list[int]:
        """The axes whose cube coordinates the inputs' own ranges do not keep within 0..1."""
        mixed = np.flatnonzero(np.count_nonzero(self.matrix, axis=0) > 1).tolist()
        return sorted({*mixed, *(self.ratios.extensive if self.ratios else ())})

    @cached_property
    def is_log(self) -> Array:
        return np.array([v.name in self.logarithmic for v in self.axes], dtype=bool)

    @cached_property
    def lower(self) -> Array:
        """The lower bound of each input, or of its logarithm."""
        return self._log(box(self.coordinates)[1])

    @cached_property
    def widths(self) -> Array:
        """The width of each input's range, or of the range of its logarithm."""
        return self._log(box(self.coordinates)[2]) - self.lower

    @cached_property
    def matrix(self) -> Array:
        return np.eye(len(self.axes)) if self.transform is None else np.array(self.transform.matrix)

    def to_cube(self, x: Array) -> Array:
        """Map inputs x to coordinates t on the unit cube."""
        scaled = (
            self._log(self.ratios.forward(x) if self.ratios else x) - self.lower
        ) / self.widths
        return scaled if self.transform is None else self.transform.offset + scaled @ self.matrix

    def from_cube(self, t: Array) -> Array:
        """Map cube coordinates t to inputs, clipped to the bounds, which a corner may exceed."""
        if self.transform is not None:
            t = np.linalg.solve(self.matrix.T, (t - self.transform.offset).T).T
        r = self._exp(self.lower * (1 - t) + self._log(box(self.coordinates)[2]) * t)
        return np.clip(self.ratios.backward(r) if self.ratios else r, *box(self.axes)[1:])

    def respace(self, design: Array) -> Array:
        """Return a design on the box, with geometric spacing on the logarithmic axes."""
        if not self.logarithmic:
            return design
        return np.where(self.is_log, self.from_cube(Domain(self.axes).to_cube(design)), design)

    def input_gradients(self, x: Array, gradients: Array) -> Array:
        """Convert gradients (points, columns, axes) on the cube to gradients in x, at points x."""
        assert self.ratios is None
        return gradients @ self.matrix.T / self._scale_factors(x)[:, None]

    def input_hessians(self, x: Array, gradients: Array, hessians: Array) -> Array:
        """Convert Hessians on the cube to Hessians in x, by the chain rule."""
        lengths = self._scale_factors(x)[:, None]
        transformed = (
            self.matrix @ hessians @ self.matrix.T / (lengths[..., None] * lengths[..., None, :])
        )
        logs = np.flatnonzero(self.is_log)
        transformed[..., logs, logs] -= (
            self.input_gradients(x, gradients)[..., logs] / x[:, None, logs]
        )
        return transformed

    def cube_gradients(self, x: Array, gradients: Array) -> Array:
        """Convert gradients in x to gradients on the cube: the inverse of `input_gradients`."""
        if self.ratios:
            x, gradients = self.ratios.forward(x), self.ratios.coordinate_gradients(x, gradients)
        scaled = gradients * self._scale_factors(x)[:, None]
        return scaled if self.transform is None else scaled @ np.linalg.inv(self.matrix).T

    def axis_interval(self, x: Array, axis: int) -> tuple[Array, Array]:
        """Return the interval of one input inside the domain, with the others fixed at each x."""
        if self.ratios and axis in self.ratios.extensive:
            v = self.axes[axis]
            return self._last_inside(x, axis, v.lower), self._last_inside(x, axis, v.upper)
        t, dt_dx = self.to_cube(x), self.matrix[axis] / self.widths[axis]
        moving = dt_dx != 0
        ends = np.array([-t[:, moving], 1 - t[:, moving]]) / dt_dx[moving]
        steps = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
        v, current = self.axes[axis], x[:, axis]
        low, high = (
            current * np.exp(step) if self.is_log[axis] else current + step for step in steps
        )
        return np.maximum(low, v.lower), np.minimum(high, v.upper)

    def _last_inside(self, x: Array, axis: int, end: float) -> Array:
        lines = np.repeat(x[:, None], _LINE_POINTS, axis=1)
        lines[..., axis] = (
            x[:, [axis]] + (end - x[:, [axis]]) * np.linspace(0, 1, _LINE_POINTS) ** 2
        )
        is_outside = ~(np.abs(self.to_cube(lines[:, 1:]) - 0.5) <= 0.5 + SAME_POINT).all(axis=2)
        return np.asarray(lines[np.arange(len(x)), (is_outside.cumsum(axis=1) == 0).sum(1), axis])

    def _scale_factors(self, x: Array) -> Array:
        """Return the derivative of each input with respect to its scaled value, at the points x."""
        return np.where(self.is_log, x, 1.0) * self.widths

    def _log(self, x: Array) -> Array:
        if not self.logarithmic:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_log, np.log(x), x)

    def _exp(self, warped: Array) -> Array:
        return np.where(self.is_log, np.exp(np.where(self.is_log, warped, 0.0)), warped)


Slant = AffineTransform  # its name in earlier pickles
