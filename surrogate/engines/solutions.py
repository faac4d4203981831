"""Records of a model's solutions at many points, with failures, kinks and ends of branches."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, Self

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Layout
from surrogate.errors import listing

ActiveSet = tuple[int, ...]


class FailureKind(Enum):
    """The causes of a failed point that a caller treats apart."""

    UNDEFINED = auto()  # the equations were solved, but a signal is not a finite number
    SETPOINT = auto()  # the simulator ran, but c did not reach its setpoint
    OTHER = auto()


class Failure(str):
    """The reason for a failed point, in words, with its `kind`. A journal keeps only the words."""

    kind: FailureKind

    def __new__(cls, reason: str, kind: FailureKind = FailureKind.OTHER) -> Self:
        failure = super().__new__(cls, reason)
        failure.kind = kind
        return failure


def kind_of(reason: str) -> FailureKind:
    """Return the kind of an entry of `Solutions.failures`."""
    return reason.kind if isinstance(reason, Failure) else FailureKind.OTHER


@dataclass(frozen=True)
class Solutions:
    """The solutions of a model, with one row for each point.

    `values` has the columns of the model's layout, and NaN where `failures` gives a reason.
    `gradients[i, j, k]` is d values[i, j] / d points[i, k]. For optima, `active` lists the active
    constraints. `calls` counts the runs of a black-box simulator.
    """

    points: Array
    values: Array
    failures: tuple[str, ...]
    active: tuple[ActiveSet, ...]
    gradients: Array | None = None
    calls: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    @property
    def solved(self) -> Array:
        """The mask of the points that did not fail."""
        return np.array([not reason for reason in self.failures], dtype=bool)

    def take(self, rows: Array | Sequence[int]) -> "Solutions":
        """Return the solutions in `rows`, which are indices or a mask."""
        index = np.arange(len(self))[np.asarray(rows)] if len(rows) else np.zeros(0, dtype=int)
        return Solutions(
            self.points[index],
            self.values[index],
            tuple(self.failures[i] for i in index),
            tuple(self.active[i] for i in index),
            None if self.gradients is None else self.gradients[index],
            tuple(self.calls[i] for i in index) if self.calls else (),
        )

    @staticmethod
    def join(parts: Sequence["Solutions"]) -> "Solutions":
        """Concatenate solutions. Gradients are kept only if every part has them."""
        gradients = [part.gradients for part in parts if part.gradients is not None]
        return Solutions(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.values for part in parts]),
            tuple(reason for part in parts for reason in part.failures),
            tuple(active for part in parts for active in part.active),
            np.concatenate(gradients) if len(gradients) == len(parts) else None,
            tuple(count for part in parts for count in part.calls),
        )


@dataclass(frozen=True)
class Kink:
    """A switch between two formulas of a model, where a switching variable a changes its sign.

    With a `rounding` eps, the model has sqrt(a^2 + eps^2) in place of abs(a).
    """

    name: str
    rounding: float


@dataclass(frozen=True)
class PointQuantities:
    """Further quantities of solved points: (points, quantities), and their gradients if known."""

    values: Array
    gradients: Array | None


@dataclass(frozen=True)
class BranchEnd:
    """The end of a branch of solutions, at this `fraction` of the way to a failed point.

    At a "limit", the first of the `limits` can no longer be met together with the others. At a
    "shutdown" they are the bounds at zero that the optimum runs into.
    """

    fraction: float
    kind: Literal["limit", "fold", "shutdown", "jump", "undefined"]
    limits: tuple[int, ...] = ()

    def describe(self, layout: Layout) -> str:
        """Return the cause as a clause for a message."""
        if self.kind == "limit":
            first, *others = layout.limit_names(self.limits)
            condition = f" while {listing(others)} must be met" if others else ""
            return f"{first!r} cannot be met{condition}"
        if self.kind == "shutdown":
            inputs = [layout.inputs[layout.limits[j].column].name for j in self.limits]
            return f"the optimum is to shut down, with {listing(inputs)} at the bound 0"
        return {
            "fold": "the steady states end at a fold",
            "jump": "the optimum jumps to another branch, or sits on a kink of the model",
            "undefined": "the model's formulas are not defined",
        }[self.kind]
