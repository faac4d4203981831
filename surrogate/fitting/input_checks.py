"""Checks of the points at which a Surrogate is evaluated: names, ranges and feasibility."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array, as_floats, is_frame
from surrogate._tolerances import OPTIMUM_ACCURACY, SAME_POINT
from surrogate.engines.layout import Limit, Variable, box
from surrogate.errors import InputError, listing, unknown, warn
from surrogate.fitting.function import FittedFunction
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.soc.controlled import ControlledVariables
from surrogate.tables.table import prepare_rows

Points = Any  # a mapping from names to numbers or arrays, or a pandas.DataFrame

_REPRINT_TOLERANCE = 1e-9  # relative: a value that was printed and read again differs by less


@dataclass(frozen=True, eq=False)
class PointChecks:
    """The argument checks of one Surrogate, whose fields these are.

    Points `x` are arrays of (points, inputs).
    """

    name: str
    inputs: tuple[Variable, ...]
    constants: tuple[Variable, ...]
    limits: tuple[Limit, ...]
    controlled: ControlledVariables | None
    function: FittedFunction
    coverage: Coverage | None

    def convert_units(self, points: Points) -> Points:
        """Convert a table to the surrogate's units of measure, and drop incomplete rows.

        A row of a DataFrame is incomplete if it lacks a number for any input.
        """
        return prepare_rows(points, {v.name: v.unit for v in self.inputs + self.constants})

    def read(self, points: Points, *, extrapolate: bool) -> tuple[Array, tuple[int, ...]]:
        """Return the checked points x, and the shape that the given values broadcast to."""
        points = self.convert_units(points)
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
        columns = [as_floats(points.get(name, defaults.get(name)), repr(name)) for name in names]
        try:
            shape = np.broadcast_shapes((1,), *(column.shape for column in columns))
        except ValueError:
            shapes = ", ".join(f"{name!r} {column.shape}" for name, column in zip(names, columns))
            raise InputError(f"The points' lengths do not match: {shapes}.") from None
        x = np.array([np.broadcast_to(column, shape).ravel() for column in columns]).T
        for message in self._range_violations(x):
            if not extrapolate:
                raise InputError(f"{message}. Sample a wider range, or allow extrapolation.")
            warn(f"{message}; the validated errors do not apply there.")
        self._check_coverage(x)
        self._check_setpoints(x, left_out)
        return x, shape

    def check_feasibility(self, x: Array, *, extrapolate: bool) -> None:
        """Refuse a point, or with `extrapolate` only warn, if it is outside the feasible region."""
        feasible_region = self.function.feasible_region
        if feasible_region is None:
            return
        distances = feasible_region.fit.evaluate(self.function.domain.to_cube(x))
        beyond = (distances > SAME_POINT).any(axis=1)
        if not beyond.any():
            return
        first = int(beyond.argmax())
        boundary = feasible_region.members[int(distances[first].argmax())]
        message = (
            f"{beyond.sum()} of {len(x)} points lie outside the feasible region of {self.name!r}. "
            f"{self._describe_point(x, first)} is beyond its limit {boundary.name!r}, "
            f"where {boundary.reason}."
        )
        if not extrapolate:
            raise InputError(f"{message} Keep to the points at which `margins` is negative.")
        warn(f"{message} The outputs there are no possible state.")

    def check_limits(self, x: Array, values: Array) -> None:
        """Warn if a point violates a limit of the model, other than a feasibility boundary."""
        feasible_region = self.function.feasible_region
        limits = self.limits[: -len(feasible_region.members)] if feasible_region else self.limits
        if not limits:
            return
        margins = np.array([c.sign * (values[:, c.column] - c.bound) for c in limits])
        _, ranges = self.function.typical
        violated = margins > SAME_POINT * ranges[[c.column for c in limits], None]
        if not violated.any():
            return
        first = int(violated.any(axis=0).argmax())
        k = int(violated[:, first].argmax())
        warn(
            f"{violated.any(axis=0).sum()} of {len(x)} points violate the limits of {self.name!r}, "
            f"so their outputs are no possible state. {self._describe_point(x, first)} violates "
            f"{limits[k].name!r} by {margins[k, first]:.3g}. `margins` shows every point."
        )

    def is_far_from_rows(self, x: Array) -> Array:
        """Return True for each point that is far from every run of the fitted table."""
        if self.coverage is None:
            return np.zeros(len(x), dtype=bool)
        return self.coverage.is_far(self.inputs, x)

    def _check_other_name(self, name: str, points: Points, setpoints: Mapping[str, float]) -> None:
        """Accept a name that is no input only at its fixed value, or as a DataFrame's column."""
        constants = {v.name: v for v in self.constants}
        if name in constants:
            given, constant = as_floats(points[name], repr(name)), constants[name]
            if ((given < constant.lower) | (given > constant.upper)).any():
                raise InputError(
                    f"{self.name!r} was built with {name} constant at {constant.value:.8g}. "
                    "To vary it, build it in a flowsheet whose disturbances change it."
                )
        elif name in setpoints:
            if not _is_same(as_floats(points[name], repr(name)), setpoints[name]):
                raise InputError(
                    f"The setpoint {name!r} is fixed at {setpoints[name]:.12g}. To vary it, "
                    "generate the surrogate with a range for it in `setpoints`."
                )
        elif not is_frame(points):
            raise unknown(f"input of {self.name!r}:", name, [v.name for v in self.inputs])

    def _check_setpoints(self, x: Array, left_out: list[str]) -> None:
        """Warn about omitted setpoints whose nominal values are optimal only at the nominal point.

        The nominal setpoint of a self-optimizing c is nearly optimal everywhere.
        """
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
                "fitted to, so its error figures do not apply there. "
                f"{self._describe_point(x, int(is_far.argmax()))} is one. Add runs near it."
            )

    def _range_violations(self, x: Array) -> Iterator[str]:
        """Yield a message for each input that leaves the domain, with the first such point."""
        for v, column in zip(self.inputs, x.T):
            tolerance = OPTIMUM_ACCURACY * (v.upper - v.lower)
            outside = (column < v.lower - tolerance) | (column > v.upper + tolerance)
            if outside.any():
                yield (
                    f"{v.name} = {column[outside][0]:.8g} (point {outside.argmax() + 1}) is "
                    f"outside the sampled range {v.lower:.8g} to {v.upper:.8g} of {self.name!r}"
                )
        domain = self.function.domain
        t = domain.to_cube(x)
        for v, coordinate in ((self.inputs[k], t[:, k]) for k in domain.confined):
            if (outside := ~(np.abs(coordinate - 0.5) <= 0.5 + SAME_POINT)).any():
                yield (
                    f"At point {outside.argmax() + 1}, {v.name} does not go with the other inputs "
                    f"of {self.name!r} as in its flowsheet, which is outside the sampled range"
                )

    def _describe_point(self, x: Array, row: int) -> str:
        values = ", ".join(f"{v.name} = {value:.6g}" for v, value in zip(self.inputs, x[row]))
        return f"Point {row + 1} ({values})"


def _is_same(values: Array, wanted: Array | float) -> bool:
    return np.allclose(values, wanted, rtol=_REPRINT_TOLERANCE, atol=0)
