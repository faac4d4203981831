"""The figures that say how accurate a surrogate is. They are stored in its file."""

from dataclasses import dataclass, field

import numpy as np

from surrogate._arrays import Array


@dataclass(frozen=True)
class Errors:
    """Absolute errors of one output, then the same as shares of its value and of its range.

    The shares of the value are None for an output that comes close to zero.
    """

    max: float
    mean: float
    max_relative: float | None
    mean_relative: float | None
    max_of_range: float

    @staticmethod
    def between(values: Array, reference: Array, span: float) -> "Errors":
        errors, sizes = np.abs(values - reference), np.abs(reference)
        signed = reference.min() <= 0 <= reference.max() or sizes.min() < 1e-6 * span
        relative = None if signed else errors / sizes
        return Errors(
            float(errors.max()),
            float(errors.mean()),
            None if relative is None else float(relative.max()),
            None if relative is None else float(relative.mean()),
            float(errors.max() / span),
        )


@dataclass(frozen=True)
class Pair:
    """Two sets of outputs (points, outputs) at the same points."""

    points: Array
    values: Array
    reference: Array

    def errors(self, names: list[str], ranges: Array) -> dict[str, Errors]:
        columns = zip(names, self.values.T, self.reference.T, ranges)
        return {name: Errors.between(*rest) for name, *rest in columns} if len(self.points) else {}


@dataclass(frozen=True)
class ErrorSet:
    """Errors by output on one set of points, of which `failed` could not be solved.

    `total` compares the surrogate with the optimal surface. It is made of `fit`, the surrogate
    against the model with c held, and `loss`, that model against the optimal surface.
    """

    points: int
    failed: int
    total: dict[str, Errors]
    fit: dict[str, Errors]
    loss: dict[str, Errors]
    mean_cost_loss: float | None = None
    max_cost_loss: float | None = None


@dataclass(frozen=True)
class Region:
    """The limits that bind at `points` of the optima checked, and where those lie."""

    active: tuple[str, ...]
    points: int
    where: str


@dataclass(frozen=True)
class Validation:
    """Errors on points that were not fitted: "random" and "corners", or "cross-validation".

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
        """The largest total or fit error of an output on any set, as a share of its range."""
        parts = (part for errors in self.sets.values() for part in (errors.total, errors.fit))
        return max((part[output].max_of_range for part in parts if output in part), default=None)


def spans(values: Array, scales: Array) -> Array:
    """Each column's range. One that is constant to round-off gets its scale instead."""
    ranges = np.ptp(values, axis=0) if len(values) else np.zeros(values.shape[1])
    return np.where(ranges > 1e-8 * scales, ranges, scales)
