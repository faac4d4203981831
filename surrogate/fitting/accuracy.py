"""Validation error statistics of a surrogate, which are stored in its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from surrogate._arrays import Array

# An output whose error is this many times its range counts as constant, whatever its resolution.
_MAX_ERROR_RATIO = 1e3
_NEAR_ZERO = 1e-6  # of an output's range: nearer to zero, a relative error is meaningless
_FLAT_FRACTION = 1e-7  # of a stored error's divisor: an output that varies less is constant


@dataclass(frozen=True)
class Errors:
    """The error statistics of one output on one set of points.

    Attributes
    ----------
    max, mean
        The largest and the mean absolute error.
    max_relative, mean_relative
        The same for the error divided by the reference value. None for an output that comes
        close to zero.
    max_of_range
        The largest error as a fraction of the output's range. For a constant output, the
        absolute error.
    constant
        True if the output has no range to compare with.
    """

    max: float
    mean: float
    max_relative: float | None
    mean_relative: float | None
    max_of_range: float
    constant: bool = False

    @staticmethod
    def between(values: Array, reference: Array, span: float) -> "Errors":
        """Return the error statistics of `values` against `reference`.

        Parameters
        ----------
        values, reference
            The predicted and the true value at each point.
        span
            The output's range, or zero if the output is constant.

        Returns
        -------
        Errors
            The statistics over all points.
        """
        errors, magnitudes = np.abs(values - reference), np.abs(reference)
        crosses_zero = reference.min() <= 0 <= reference.max()
        if crosses_zero or magnitudes.min() < max(
            _NEAR_ZERO * span, errors.max() / _MAX_ERROR_RATIO
        ):
            max_relative = mean_relative = None
        else:
            max_relative, mean_relative = (
                float(max(errors / magnitudes)),
                float(np.mean(errors / magnitudes)),
            )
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
    """Predicted and reference outputs, as (points, outputs), at the same points."""

    points: Array
    values: Array
    reference: Array

    @property
    def largest(self) -> Array:
        """The largest absolute error of each output."""
        return np.abs(self.values - self.reference).max(axis=0, initial=0.0)

    def errors(self, names: list[str], ranges: Array) -> dict[str, Errors]:
        """Return the error statistics by output name, or nothing if there are no points."""
        columns = zip(names, self.values.T, self.reference.T, ranges)
        return {name: Errors.between(*rest) for name, *rest in columns} if len(self.points) else {}


@dataclass(frozen=True)
class ErrorSet:
    """The errors of every output on one validation set.

    Attributes
    ----------
    points
        The number of validation points.
    failed
        The number of points at which the model could not be solved.
    total
        By output, the surrogate against the optimal surface. It consists of `fit` and
        `loss`.
    fit
        By output, the surrogate against the model with c kept at its setpoint.
    loss
        By output, the model with c kept at its setpoint against the optimal surface.
    mean_cost_loss, max_cost_loss
        The mean and the largest increase of the cost over its optimum, if known.
    refused
        The number of further points that were refused as outside the feasible region.
    wrongly_refused
        The number of refused points at which the model could be solved.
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
    """An active set that occurs among the validated optima.

    Attributes
    ----------
    active
        The names of the active constraints.
    points
        The number of optima with this active set.
    where
        The location of those optima, in words.
    """

    active: tuple[str, ...]
    points: int
    where: str


@dataclass(frozen=True)
class Validation:
    """The errors of a surrogate at points that were not used to fit it.

    Attributes
    ----------
    sets
        The errors by validation set: "random" and "corners" for a model, "cross-validation"
        and "withholding edges" for a table. If refinement to a tolerance found kinks or an
        infeasible region, "borders" has points close to those.
    regions
        The active sets that occur among the optima.
    tolerance
        The tolerance that was asked for, by output, or None.
    tolerance_met
        None if no tolerance was asked for.
    warnings
        The warnings that were raised when the surrogate was made.
    origin
        A description of the table that the surrogate was fitted to, if any.
    """

    sets: dict[str, ErrorSet] = field(default_factory=dict)
    regions: tuple[Region, ...] = ()
    tolerance: dict[str, float] | None = None
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    origin: str = ""

    def largest(self, output: str) -> float | None:
        """Return the largest total or fit error of an output on any validation set.

        Parameters
        ----------
        output
            The output's name.

        Returns
        -------
        error
            A fraction of the output's range, or the absolute error if the output `is_constant`.
            None if no error is recorded under that name.
        """
        return max((errors.max_of_range for errors in self._errors(output)), default=None)

    def is_constant(self, output: str) -> bool:
        """Return True if an output varies too little to have a range.

        Parameters
        ----------
        output
            The output's name.

        Returns
        -------
        constant
            True if the variation is negligible compared with the output's scale or noise.
        """
        return any(errors.constant for errors in self._errors(output))

    def _errors(self, output: str) -> list[Errors]:
        parts = (part for errors in self.sets.values() for part in (errors.total, errors.fit))
        return [part[output] for part in parts if output in part]


def largest_absolute_error(validation: Validation, output: str) -> float | None:
    """Return an output's largest total or fit error in its unit of measure, if known."""
    return max((errors.max for errors in validation._errors(output)), default=None)


def describe_error(validation: Validation, output: str, unit: str = "") -> str:
    """Return an output's largest error as text that says if it is relative or absolute."""
    error = validation.largest(output)
    if error is None:
        return "unknown"
    if validation.is_constant(output):
        return f"{error:.2g} {unit}".rstrip() + " (absolute, as the output is constant)"
    return f"{error:.2g} of its range"


def output_ranges(values: Array, resolution: Array, errors: Array | float = 0.0) -> Array:
    """Return each column's range, or zero for a constant column.

    A column is constant if its range is within its `resolution`, or is negligible compared with the
    `errors` that would be divided by that range.
    """
    ranges = np.ptp(values, axis=0) if len(values) else np.zeros(values.shape[1])
    return np.where(ranges > np.maximum(resolution, errors / _MAX_ERROR_RATIO), ranges, 0.0)


def mark_constant_outputs(validation: Validation, fitted_ranges: Mapping[str, float]) -> Validation:
    """Mark as constant the outputs whose stored errors are not relative to a true range.

    Files of version 1 have no such mark. They divide by the output's magnitude or by round-off.
    """

    def is_constant_output(name: str) -> bool:
        worst = max(validation._errors(name), key=lambda errors: errors.max_of_range, default=None)
        if worst is None or worst.constant or not worst.max_of_range:
            return False
        divisor = worst.max / worst.max_of_range
        is_flat = max(fitted_ranges[name], worst.max) < _FLAT_FRACTION * divisor
        return is_flat or worst.max_of_range > _MAX_ERROR_RATIO

    constants = {name for name in fitted_ranges if is_constant_output(name)}

    def as_absolute(part: dict[str, Errors]) -> dict[str, Errors]:
        wrong = {name: errors for name, errors in part.items() if name in constants}
        return part | {k: replace(e, max_of_range=e.max, constant=True) for k, e in wrong.items()}

    sets = {
        name: replace(
            old, total=as_absolute(old.total), fit=as_absolute(old.fit), loss=as_absolute(old.loss)
        )
        for name, old in validation.sets.items()
    }
    return replace(validation, sets=sets)
