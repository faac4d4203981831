"""Samples: a model's solutions at design points, and the descriptions of those that failed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array, as_floats
from surrogate.engines.layout import Layout, Variable, box
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, explained_algebra, listing
from surrogate.model.declarations import Model, engine_of
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

# Thresholds for describing where points lie, as fractions of an axis's range.
_MIN_END_DISTANCE = 0.25  # points this far from one end count as on the other side
_MIN_MEAN_OFFSET = 0.1  # from the middle to their mean
_MAX_SIDES = 6  # that one message names


@dataclass(frozen=True, repr=False)
class Samples:
    """The rigorous model's solutions at the points of a design.

    Attributes
    ----------
    axes
        The variables in the columns of `points`.
    controlled
        The controlled variables that were kept at their setpoints.
    growth_rates
        The largest real part of each point's eigenvalues with the inputs fixed, which is positive
        where the point is open-loop unstable. Only `build` computes it, for a model with time
        derivatives; otherwise it is None.
    """

    axes: tuple[Variable, ...]
    controlled: ControlledVariables
    _layout: Layout
    _solutions: Solutions
    _violated: Array
    growth_rates: Array | None = None

    def __len__(self) -> int:
        return len(self._solutions)

    def __repr__(self) -> str:
        return f"Samples({self._layout.name!r}, {dict(Counter(self.status))})"

    @property
    def points(self) -> Array:
        """The design, with a row for each point and a column for each axis."""
        return self._solutions.points

    @property
    def outputs(self) -> dict[str, Array]:
        """The values of each output and manipulated input, by name; NaN at failed points."""
        values = self._solutions.values
        return {name: values[:, signal.column] for name, signal in self._layout.responses.items()}

    @property
    def status(self) -> list[str]:
        """The status of each point: "converged", "infeasible" or "failed"."""
        solved = np.where(self._violated.any(axis=1), "infeasible", "converged")
        return list(np.where(self._solutions.solved, solved, "failed").tolist())

    @property
    def reasons(self) -> list[str]:
        """The cause of each point's failure, or the limits that it violates; otherwise empty."""
        return [
            failure or "; ".join(self._layout.limit_names(np.flatnonzero(violated).tolist()))
            for failure, violated in zip(self._solutions.failures, self._violated)
        ]

    def table(self) -> dict[str, Any]:
        """Return the samples as columns, in the form that `pandas.DataFrame` takes.

        Returns
        -------
        dict
            The axes, the outputs, "status", "reason" and any "growth rate". A repeated name gets
            the suffix " (result)".
        """
        diagnostics: dict[str, Any] = {"status": self.status, "reason": self.reasons}
        if self.growth_rates is not None:
            diagnostics["growth rate"] = self.growth_rates
        columns: dict[str, Any] = {a.name: x for a, x in zip(self.axes, self.points.T)}
        for name, values in [*self.outputs.items(), *diagnostics.items()]:
            columns[f"{name} (result)" if name in columns else name] = values
        return columns


class SamplingError(SolveError):
    """The error raised when failed samples prevent a fit.

    Attributes
    ----------
    samples
        All samples, including the solved ones.
    """

    def __init__(self, message: str, samples: Samples) -> None:
        super().__init__(message)
        self.samples = samples


@explained_algebra()
def sample(
    model: Model,
    controlled: ControlledVariables,
    points: Array,
    *,
    gradients: bool = False,
    runner: Runner | None = None,
) -> Samples:
    """Solve a model at the points of a design, with c kept at its setpoints.

    Parameters
    ----------
    model
        A `Submodel`, a `BlackBox` or the result of `from_pyomo`.
    controlled
        The result of `controlled_variables`.
    points
        A row for each point. The columns are `axes(model, controlled)`.
    gradients
        If True, also compute the derivatives along the axes, which a polynomial fit can use.
    runner
        Where solves run and are recorded.

    Returns
    -------
    Samples
        The solution and status of every point. A point that fails raises no exception.

    Raises
    ------
    InputError
        If `points` is not an array of numbers with one column for each axis, or `controlled` names
        a signal that the model does not have.
    SolveError
        If the model has no nominal optimum.

    Examples
    --------
    >>> from surrogate import Submodel
    >>> from surrogate.generation import controlled_variables
    >>> from surrogate.sampling import grid
    >>> model = Submodel("mixer")
    >>> u = model.input("u", guess=0)
    >>> d = model.disturbance("d", nominal=1, bounds=(0, 2))
    >>> model.measurement("total", u + d, noise=0.01)
    >>> model.minimize((u - 2 * d) ** 2 + u**2)
    >>> c = controlled_variables(model)
    >>> samples = sample(model, c, grid(axes(model, c), 3))
    >>> samples.points.shape, set(samples.status)
    ((3, 1), {'converged'})
    """
    surface = Surface(engine_of(model), controlled, runner)
    points = as_floats(points, "The points")
    if points.ndim != 2 or points.shape[1] != len(surface.axes):
        names = listing(axis.name for axis in surface.axes)
        raise InputError(f"The points have shape {points.shape}; they need the columns {names}.")
    return as_samples(surface, surface.solve(points, "sampling", gradients=gradients))


def axes(model: Model, controlled: ControlledVariables) -> tuple[Variable, ...]:
    """Return a surrogate's inputs: the disturbances, and then the setpoints that have a range.

    Parameters
    ----------
    model
        A `Submodel`, a `BlackBox` or the result of `from_pyomo`.
    controlled
        The result of `controlled_variables`.

    Returns
    -------
    tuple
        One variable for each column of a design, with its name, nominal value and bounds.

    Raises
    ------
    InputError
        If the model's declarations are incomplete.
    """
    return engine_of(model).layout.disturbances + controlled.gridded


@dataclass(frozen=True)
class SampleContents:
    """The private contents of Samples. `violated` has the shape (points, limits)."""

    layout: Layout
    solutions: Solutions
    violated: Array


def contents_of(samples: Samples) -> SampleContents:
    """Return the private contents of samples, for the library's other folders."""
    return SampleContents(samples._layout, samples._solutions, samples._violated)


def as_samples(surface: Surface, solutions: Solutions) -> Samples:
    """Return the solutions as Samples, marked with the limits that each point violates."""
    violated = surface.engine.violations(solutions.values)
    return Samples(surface.axes, surface.controlled, surface.layout, solutions, violated)


def subset(samples: Samples, rows: Array) -> Samples:
    """Return the samples in these rows, without their growth rates."""
    solutions, violated = samples._solutions.take(rows), samples._violated[rows]
    return Samples(samples.axes, samples.controlled, samples._layout, solutions, violated)


def describe_location(axes: Sequence[Variable], points: Array, marked: Array) -> str:
    """Describe where the marked points lie, by the axes on which they are all on one side."""
    _, lower, upper = box(axes)
    scaled = (points[marked] - lower) / (upper - lower)
    sides = []
    for axis, column, values in zip(axes, scaled.T, points[marked].T):
        if column.min() > _MIN_END_DISTANCE and column.min() >= 1 - column.max():
            sides.append((column.min(), f"{axis.name} >= {values.min():.6g}"))
        elif column.max() < 1 - _MIN_END_DISTANCE:
            sides.append((1 - column.max(), f"{axis.name} <= {values.max():.6g}"))
    if sides:
        return "at " + ", ".join(text for _, text in sorted(sides, reverse=True)[:_MAX_SIDES])
    offsets = scaled.mean(axis=0) - 0.5
    trends = [
        f"{'high' if x > 0 else 'low'} {a.name}"
        for a, x in zip(axes, offsets)
        if abs(x) > _MIN_MEAN_OFFSET
    ]
    first = ", ".join(f"{a.name} = {x:.6g}" for a, x in zip(axes, points[marked][0]))
    return (f"mostly at {', '.join(trends)}" if trends else "all over") + f", such as at {first}"


def describe_failures(samples: Samples) -> str:
    """Describe how many samples failed, where they lie, and why the first one failed."""
    failed = ~samples._solutions.solved
    return (
        f"{failed.sum()} of {len(samples)} samples of {samples._layout.name!r} failed. They lie "
        f"{describe_location(samples.axes, samples.points, failed)}. At the first, "
        f"{samples.reasons[int(failed.argmax())]}."
    )


def describe_unstable(samples: Samples) -> str | None:
    """Describe the samples that are open-loop unstable, or return None if there are none."""
    if samples.growth_rates is None or not (unstable := samples.growth_rates > 0).any():
        return None
    return (
        f"{unstable.sum()} of {np.isfinite(samples.growth_rates).sum()} samples of "
        f"{samples._layout.name!r} that were checked are open-loop unstable. They lie "
        f"{describe_location(samples.axes, samples.points, unstable)}. There the inputs cannot "
        "simply be set: they need feedback."
    )


def describe_infeasible(samples: Samples) -> str:
    """Describe the samples that violate a limit."""
    violated = samples._violated
    names = samples._layout.limit_names(np.flatnonzero(violated.any(axis=0)).tolist())
    return (
        f"{violated.any(axis=1).sum()} of {len(samples)} samples of {samples._layout.name!r} are "
        f"infeasible: they violate {listing(names)}. They lie "
        f"{describe_location(samples.axes, samples.points, np.any(violated, axis=1))}. They are "
        "fitted, and the Pyomo block carries these limits, so an optimizer stays out of that "
        "region."
    )
