"""Solved design points, each with a status."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array, numbers
from surrogate.engines.layout import Layout, Variable, box
from surrogate.engines.solutions import Solutions
from surrogate.errors import InputError, SolveError, explained_algebra, listing
from surrogate.model.declarations import Model, engine_of
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface
from surrogate.soc.controlled import ControlledVariables

# Saying where some points lie, in shares of an axis's range.
_CLEAR_OF_END = 0.25  # points so far from one end keep to the other side
_LEANING = 0.1  # from the middle to their mean
_MOST_SIDES = 6  # that one message names


@dataclass(frozen=True, repr=False)
class Samples:
    """The rigorous model's answers at `points`, whose columns are `axes`.

    For a model with derivatives, `growth_rates` has the largest real part of each point's
    eigenvalues with the inputs fixed, which is positive where the point is open-loop unstable.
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
        return self._solutions.points

    @property
    def outputs(self) -> dict[str, Array]:
        """Each output and real input; NaN at failed points."""
        values = self._solutions.values
        return {name: values[:, signal.column] for name, signal in self._layout.responses.items()}

    @property
    def status(self) -> list[str]:
        """For each point, "converged", "infeasible" or "failed"."""
        solved = np.where(self._violated.any(axis=1), "infeasible", "converged")
        return list(np.where(self._solutions.solved, solved, "failed").tolist())

    @property
    def reasons(self) -> list[str]:
        """Why a point failed, or the limits that an infeasible one breaks."""
        return [
            failure or "; ".join(self._layout.limit_names(np.flatnonzero(broken).tolist()))
            for failure, broken in zip(self._solutions.failures, self._violated)
        ]

    def table(self) -> dict[str, Any]:
        """Columns by name, as `pandas.DataFrame` takes them. A repeated name gets a suffix."""
        verdicts: dict[str, Any] = {"status": self.status, "reason": self.reasons}
        if self.growth_rates is not None:
            verdicts["growth rate"] = self.growth_rates
        columns: dict[str, Any] = {a.name: x for a, x in zip(self.axes, self.points.T)}
        for name, values in [*self.outputs.items(), *verdicts.items()]:
            columns[f"{name} (result)" if name in columns else name] = values
        return columns


class SamplingError(SolveError):
    """Some points could not be solved. `samples` holds all of them, the good ones too."""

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
    """Solve the model at `points`, whose columns are `axes(model, controlled)`."""
    surface = Surface(engine_of(model), controlled, runner)
    points = numbers(points, "The points")
    if points.ndim != 2 or points.shape[1] != len(surface.axes):
        names = listing(axis.name for axis in surface.axes)
        raise InputError(f"The points have shape {points.shape}; they need the columns {names}.")
    return label(surface, surface.solve(points, "sampling", gradients=gradients))


def axes(model: Model, controlled: ControlledVariables) -> tuple[Variable, ...]:
    """The surrogate's inputs: the disturbances, then the gridded setpoints."""
    return engine_of(model).layout.disturbances + controlled.gridded


@dataclass(frozen=True)
class Solved:
    """All that is known of some samples. `violated` is (points, limits)."""

    layout: Layout
    solutions: Solutions
    violated: Array


def contents_of(samples: Samples) -> Solved:
    """For the library's other folders, without making it public."""
    return Solved(samples._layout, samples._solutions, samples._violated)


def label(surface: Surface, solutions: Solutions) -> Samples:
    violated = surface.engine.violations(solutions.values)
    return Samples(surface.axes, surface.controlled, surface.layout, solutions, violated)


def subset(samples: Samples, rows: Array) -> Samples:
    solutions, violated = samples._solutions.take(rows), samples._violated[rows]
    return Samples(samples.axes, samples.controlled, samples._layout, solutions, violated)


def locate(axes: Sequence[Variable], points: Array, marked: Array) -> str:
    """Where the marked points lie, by the axes on which they keep to one side."""
    _, lower, upper = box(axes)
    unit = (points[marked] - lower) / (upper - lower)
    sides = []
    for axis, column, values in zip(axes, unit.T, points[marked].T):
        if column.min() > _CLEAR_OF_END and column.min() >= 1 - column.max():
            sides.append((column.min(), f"{axis.name} >= {values.min():.6g}"))
        elif column.max() < 1 - _CLEAR_OF_END:
            sides.append((1 - column.max(), f"{axis.name} <= {values.max():.6g}"))
    if sides:
        return "at " + ", ".join(text for _, text in sorted(sides, reverse=True)[:_MOST_SIDES])
    lean = unit.mean(axis=0) - 0.5
    trends = [
        f"{'high' if x > 0 else 'low'} {a.name}" for a, x in zip(axes, lean) if abs(x) > _LEANING
    ]
    first = ", ".join(f"{a.name} = {x:.6g}" for a, x in zip(axes, points[marked][0]))
    return (f"mostly at {', '.join(trends)}" if trends else "all over") + f", such as at {first}"


def describe_failures(samples: Samples) -> str:
    failed = ~samples._solutions.solved
    return (
        f"{failed.sum()} of {len(samples)} samples of {samples._layout.name!r} failed. They lie "
        f"{locate(samples.axes, samples.points, failed)}. At the first, "
        f"{samples.reasons[int(failed.argmax())]}."
    )


def describe_unstable(samples: Samples) -> str | None:
    if samples.growth_rates is None or not (unstable := samples.growth_rates > 0).any():
        return None
    return (
        f"{unstable.sum()} of {np.isfinite(samples.growth_rates).sum()} samples of "
        f"{samples._layout.name!r} that were checked are open-loop unstable. They lie "
        f"{locate(samples.axes, samples.points, unstable)}. There the inputs cannot simply be set: "
        "they need feedback."
    )


def describe_infeasible(samples: Samples) -> str:
    broken = samples._violated
    names = samples._layout.limit_names(np.flatnonzero(broken.any(axis=0)).tolist())
    return (
        f"{broken.any(axis=1).sum()} of {len(samples)} samples of {samples._layout.name!r} are "
        f"infeasible: they break {listing(names)}. They lie "
        f"{locate(samples.axes, samples.points, np.any(broken, axis=1))}. They are fitted, and the "
        "Pyomo block carries these limits, so an optimizer stays out of that region."
    )
