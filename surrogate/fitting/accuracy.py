"""The figures that say how accurate a surrogate is. They are stored in its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from surrogate._arrays import Array

# Beside an error this many times its range an output is constant, whatever its resolution.
_DWARFED = 1e3
_NEAR_ZERO = 1e-6  # of its range: a relative error there would say nothing
_ROUND_OFF = 1e-7  # of what an error was divided by


@dataclass(frozen=True)
class Errors:
    """Absolute errors of one output, then the same as shares of its value and of its range.

    The shares of the value are None for an output that comes close to zero. A `constant` output
    has no range to compare with, so its `max_of_range` repeats the absolute error.
    """

    max: float
    mean: float
    max_relative: float | None
    mean_relative: float | None
    max_of_range: float
    constant: bool = False

    @staticmethod
    def between(values: Array, reference: Array, span: float) -> "Errors":
        """`span` is the output's range, or zero if it is constant."""
        errors, sizes = np.abs(values - reference), np.abs(reference)
        crosses_zero = reference.min() <= 0 <= reference.max()
        if crosses_zero or sizes.min() < max(_NEAR_ZERO * span, errors.max() / _DWARFED):
            max_relative = mean_relative = None
        else:
            max_relative, mean_relative = float(max(errors / sizes)), float(np.mean(errors / sizes))
        return Errors(
            max=float(errors.max()),
            mean=float(errors.mean()),
            max_relative=max_relative,
            mean_relative=mean_relative,
            max_of_range=float(errors.max() / (span or 1.0)),
            constant=not span,
        )


@dataclass(frozen=True)
class Pair:
    """Two sets of outputs (points, outputs) at the same points."""

    points: Array
    values: Array
    reference: Array

    @property
    def largest(self) -> Array:
        """Each output's largest absolute error."""
        return np.abs(self.values - self.reference).max(axis=0, initial=0.0)

    def errors(self, names: list[str], ranges: Array) -> dict[str, Errors]:
        columns = zip(names, self.values.T, self.reference.T, ranges)
        return {name: Errors.between(*rest) for name, *rest in columns} if len(self.points) else {}


@dataclass(frozen=True)
class ErrorSet:
    """Errors by output on one set of points, of which `failed` could not be solved.

    `total` compares the surrogate with the optimal surface. It is made of `fit`, the surrogate
    against the model with c held, and `loss`, that model against the optimal surface.

    Further points were `refused` as outside the feasible region, and of those, some were
    `wrongly_refused`, since the model could be solved there.
    """

    points: int
    failed: int
    total: dict[str, Errors]
    fit: dict[str, Errors]
    loss: dict[str, Errors]
    mean_cost_loss: float | None = None
    max_cost_loss: float | None = None
    refused: int = 0
    wrongly_refused: int = 0


@dataclass(frozen=True)
class Region:
    """The limits that bind at `points` of the optima checked, and where those lie."""

    active: tuple[str, ...]
    points: int
    where: str


@dataclass(frozen=True)
class Validation:
    """Errors on points that were not fitted: "random" and "corners", or "cross-validation".

    Where a tolerance met kinks or a region with no solution, "borders" has points close to those.

    `tolerance_met` is None if no tolerance was asked for. `warnings` repeats the caveats that were
    raised when the surrogate was made. `origin` describes the table that it was fitted to, if any.
    """

    sets: dict[str, ErrorSet] = field(default_factory=dict)
    regions: tuple[Region, ...] = ()
    tolerance: dict[str, float] | None = None
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    origin: str = ""

    def largest(self, output: str) -> float | None:
        """The largest total or fit error of an output on any set, as a share of its range.

        For an output that `is_constant`, it is the absolute error.
        """
        return max((errors.max_of_range for errors in self._errors(output)), default=None)

    def is_constant(self, output: str) -> bool:
        """Whether the output varies too little, beside its size or its noise, to have a range."""
        return any(errors.constant for errors in self._errors(output))

    def _errors(self, output: str) -> list[Errors]:
        parts = (part for errors in self.sets.values() for part in (errors.total, errors.fit))
        return [part[output] for part in parts if output in part]


def largest_absolute_error(validation: Validation, output: str) -> float | None:
    return max((errors.max for errors in validation._errors(output)), default=None)


def describe_error(validation: Validation, output: str, unit: str = "") -> str:
    """An output's largest error, with what it is measured in."""
    error = validation.largest(output)
    if error is None:
        return "unknown"
    if validation.is_constant(output):
        return f"{error:.2g} {unit}".rstrip() + " (absolute, as the output is constant)"
    return f"{error:.2g} of its range"


def spans(values: Array, resolution: Array, errors: Array | float = 0.0) -> Array:
    """Each column's range, or zero for one that is constant to its `resolution`, or beside the
    `errors` that are to be measured by it."""
    ranges = np.ptp(values, axis=0) if len(values) else np.zeros(values.shape[1])
    return np.where(ranges > np.maximum(resolution, errors / _DWARFED), ranges, 0.0)


def without_false_ranges(validation: Validation, fitted_ranges: Mapping[str, float]) -> Validation:
    """Mark as constant the outputs whose errors were stored as shares of something else.

    Files of version 1 have no such mark, and divide by the output's size or by round-off instead.
    """

    def is_false(name: str) -> bool:
        worst = max(validation._errors(name), key=lambda errors: errors.max_of_range, default=None)
        if worst is None or worst.constant or not worst.max_of_range:
            return False
        span = worst.max / worst.max_of_range
        is_flat = max(fitted_ranges[name], worst.max) < _ROUND_OFF * span
        return is_flat or worst.max_of_range > _DWARFED

    false = {name for name in fitted_ranges if is_false(name)}

    def mended(part: dict[str, Errors]) -> dict[str, Errors]:
        wrong = {name: errors for name, errors in part.items() if name in false}
        return part | {k: replace(e, max_of_range=e.max, constant=True) for k, e in wrong.items()}

    sets = {
        name: replace(old, total=mended(old.total), fit=mended(old.fit), loss=mended(old.loss))
        for name, old in validation.sets.items()
    }
    return replace(validation, sets=sets)
