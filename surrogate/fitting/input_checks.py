"""The points at which a user asks a Surrogate, and whether its answer holds there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array, is_frame, numbers
from surrogate.engines.layout import Limit, Variable, box
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.soc.controlled import ControlledVariables
from surrogate.tables.table import ready_rows

Points = Any  # a mapping from names to numbers or arrays, or a pandas.DataFrame

ON_THE_EDGE = 1e-7  # of an input's range: a solver's answer may be this far past a bound
ON_THE_LIMIT = 1e-5  # of the limited value's range: an optimizer's answer may be this far past
_SAME_VALUE = 1e-9  # of its size: a value that was printed and read again differs by less


@dataclass(frozen=True, eq=False)
class PointChecks:
    """The fields are the Surrogate's. Points `x` have a row each, and a column for each input."""

    name: str
    inputs: tuple[Variable, ...]
    constants: tuple[Variable, ...]
    limits: tuple[Limit, ...]
    controlled: ControlledVariables | None
    function: FittedFunction
    coverage: Coverage | None

    def in_own_units(self, points: Points) -> Points:
        """A table is converted, and a DataFrame loses the rows that lack a number."""
        return ready_rows(points, {v.name: v.unit for v in self.inputs + self.constants})

    def read(self, points: Points, *, extrapolate: bool) -> tuple[Array, tuple[int, ...]]:
        """x, and the shape that the given values broadcast to."""
        points = self.in_own_units(points)
        names = [v.name for v in self.inputs]
        if not (isinstance(points, Mapping) or is_frame(points)):
            raise InputError(f"Give the points as a mapping from {listing(names)} to values.")
        setpoints = self.controlled.setpoints if self.controlled else ()
        defaults = {v.name: v.value for v in setpoints}
        for name in points:
            if name not in names:
                self._check_other_name(name, points, defaults)
        left_out = [name for name in names if name not in points]
        if missing := [name for name in left_out if name not in defaults]:
            raise InputError(f"{self.name!r} also needs values of {listing(missing)}.")
        columns = [numbers(points.get(name, defaults.get(name)), repr(name)) for name in names]
        try:
            shape = np.broadcast_shapes((1,), *(column.shape for column in columns))
        except ValueError:
            shapes = ", ".join(f"{name!r} {column.shape}" for name, column in zip(names, columns))
            raise InputError(f"The points' lengths do not match: {shapes}.") from None
        x = np.array([np.broadcast_to(column, shape).ravel() for column in columns]).T
        for message in self._departures(x):
            if not extrapolate:
                raise InputError(f"{message}. Sample a wider range, or allow extrapolation.")
            warn(f"{message}; the validated errors do not apply there.")
        self._check_coverage(x)
        self._check_setpoints(x, left_out)
        return x, shape

    def check_walls(self, x: Array, *, extrapolate: bool) -> None:
        walls = self.function.walls
        if walls is None:
            return
        distances = walls.fit.evaluate(self.function.domain.to_cube(x))
        beyond = (distances > ON_THE_LIMIT).any(axis=1)
        if not beyond.any():
            return
        first = int(beyond.argmax())
        wall = walls.members[int(distances[first].argmax())]
        message = (
            f"{beyond.sum()} of {len(x)} points lie outside the feasible region of {self.name!r}. "
            f"{self._point(x, first)} is beyond its limit {wall.name!r}, where {wall.reason}."
        )
        if not extrapolate:
            raise InputError(f"{message} Keep to the points at which `margins` is negative.")
        warn(f"{message} The outputs there are no possible state.")

    def check_limits(self, x: Array, values: Array) -> None:
        """Those of the model. The walls, which are the last of the limits, have their own check."""
        walls = self.function.walls
        limits = self.limits[: -len(walls.members)] if walls else self.limits
        if not limits:
            return
        margins = np.array([c.sign * (values[:, c.column] - c.bound) for c in limits])
        _, ranges = self.function.typical
        broken = margins > ON_THE_LIMIT * ranges[[c.column for c in limits], None]
        if not broken.any():
            return
        first = int(broken.any(axis=0).argmax())
        k = int(broken[:, first].argmax())
        warn(
            f"{broken.any(axis=0).sum()} of {len(x)} points break the limits of {self.name!r}, so "
            f"their outputs are no possible state. {self._point(x, first)} breaks "
            f"{limits[k].name!r} by {margins[k, first]:.3g}. `margins` shows every point."
        )

    def is_far_from_rows(self, x: Array) -> Array:
        if self.coverage is None:
            return np.zeros(len(x), dtype=bool)
        return self.coverage.is_far(self.inputs, x)

    def _check_other_name(self, name: str, points: Points, setpoints: Mapping[str, float]) -> None:
        """What is no input may be given at its one value. A DataFrame may have further columns."""
        constants = {v.name: v for v in self.constants}
        if name in constants:
            given, constant = numbers(points[name], repr(name)), constants[name]
            if ((given < constant.lower) | (given > constant.upper)).any():
                raise InputError(
                    f"{self.name!r} was built with {name} constant at {constant.value:.8g}. "
                    "To vary it, build it in a flowsheet whose disturbances move it."
                )
        elif name in setpoints:
            if not _is_same(numbers(points[name], repr(name)), setpoints[name]):
                raise InputError(
                    f"The setpoint {name!r} is fixed at {setpoints[name]:.12g}. To vary it, "
                    "generate the surrogate with a range for it in `setpoints`."
                )
        elif not is_frame(points):
            raise unknown(f"input of {self.name!r}:", name, [v.name for v in self.inputs])

    def _check_setpoints(self, x: Array, left_out: list[str]) -> None:
        """A self-optimizing c is near its best at nominal. Any other is so only at that point."""
        if self.controlled and self.controlled.method != "given":
            left_out = [name for name in left_out if name in self.controlled.chosen]
        if left_out and not _is_same(x, box(self.inputs)[0]):
            warn(
                f"The setpoints {listing(left_out)} of {self.name!r} are there for an optimizer to "
                "choose. They were left out and taken as nominal, so this is not the optimum that "
                "the error figures refer to. Give their values, or optimize them in a Flowsheet."
            )

    def _check_coverage(self, x: Array) -> None:
        is_far = self.is_far_from_rows(x)
        if is_far.any():
            warn(
                f"{is_far.sum()} of {len(x)} points are far from every row that {self.name!r} was "
                "fitted to, so its error figures do not hold there. "
                f"{self._point(x, int(is_far.argmax()))} is one. Add runs near it."
            )

    def _departures(self, x: Array) -> Iterator[str]:
        """For each input that leaves the domain, the first point at which it does."""
        for v, column in zip(self.inputs, x.T):
            slack = ON_THE_EDGE * (v.upper - v.lower)
            outside = (column < v.lower - slack) | (column > v.upper + slack)
            if outside.any():
                yield (
                    f"{v.name} = {column[outside][0]:.8g} (point {outside.argmax() + 1}) is "
                    f"outside the sampled range {v.lower:.8g} to {v.upper:.8g} of {self.name!r}"
                )
        domain = self.function.domain
        if domain.slant is None:
            return
        for v, coordinate, weights in zip(self.inputs, domain.to_cube(x).T, domain.matrix.T):
            follows_others = np.count_nonzero(weights) > 1
            outside = np.abs(coordinate - 0.5) > 0.5 + ON_THE_LIMIT
            if follows_others and outside.any():
                yield (
                    f"At point {outside.argmax() + 1}, {v.name} does not go with the other inputs "
                    f"of {self.name!r} as in its flowsheet, which is outside the sampled range"
                )

    def _point(self, x: Array, row: int) -> str:
        values = ", ".join(f"{v.name} = {value:.6g}" for v, value in zip(self.inputs, x[row]))
        return f"Point {row + 1} ({values})"


def _is_same(values: Array, wanted: Array | float) -> bool:
    return np.allclose(values, wanted, rtol=_SAME_VALUE, atol=0)
