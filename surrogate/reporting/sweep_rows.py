"""What a report reads from a sweep's rows: which are solved, and how they are arranged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.optimization.sweeps.columns import DOUBTFUL, OPTIMAL
from surrogate.optimization.sweeps.table import Sweep
from surrogate.reporting.document import format_label


@dataclass(frozen=True)
class SweepRows:
    """The rows of a sweep, as a path, a grid or a sample of scenarios."""

    sweep: Sweep

    def __len__(self) -> int:
        return len(self["status"])

    def __getitem__(self, key: str) -> Array:
        return self.sweep.columns[key]

    def title(self, key: str) -> str:
        """Return a column's name with its unit of measure."""
        return format_label(key, self.sweep.units.get(key))

    def matrix(self, keys: Sequence[str], rows: Array) -> Array:
        """Return some rows of some numeric columns."""
        return np.column_stack([self[key][rows] for key in keys]).astype(float)

    @cached_property
    def is_solved(self) -> Array:
        """Whether each row has a solution. Only the status tells: there may be no objective."""
        return (self["status"] == OPTIMAL) | (self["status"] == DOUBTFUL)

    @cached_property
    def has_objective(self) -> bool:
        """False for a simulation, and for a sweep in which no row was solved."""
        return bool(np.isfinite(self["objective"].astype(float)).any())

    @property
    def answer(self) -> str:
        """The word for what a solved row has."""
        return "optimum" if self.has_objective else "solution"

    @property
    def results(self) -> list[str]:
        """The columns to plot. The outputs precede the decisions, since the user asked for them."""
        objective = ["objective"] if self.has_objective else []
        return [*objective, *self.sweep.outputs, *self.sweep.distinct_decisions]

    @cached_property
    def complete(self) -> Array:
        """The indices of the rows that have a number for every given value, solved or not."""
        is_complete = np.ones(len(self), dtype=bool)
        for key in self.sweep.given:
            is_complete &= np.isfinite(self[key])
        return np.flatnonzero(is_complete)

    @cached_property
    def varied(self) -> list[str]:
        """The given values that differ between the solved rows."""
        return self.varied_in(np.flatnonzero(self.is_solved))

    @cached_property
    def solved(self) -> Array:
        """The indices of the solved rows, in the order of the first varied value."""
        rows = np.flatnonzero(self.is_solved)
        return rows[np.argsort(self[self.varied[0]][rows], kind="stable")] if self.varied else rows

    @cached_property
    def is_path(self) -> bool:
        """Whether the solved rows form a path."""
        return self.is_path_in(self.solved)

    @cached_property
    def is_grid(self) -> bool:
        """Whether the complete rows have each combination of their levels exactly once."""
        if not (keys := self.varied_in(self.complete)):
            return False
        points = self.matrix(keys, self.complete)
        combinations = math.prod(len(np.unique(column)) for column in points.T)
        return combinations == len(points) and len(np.unique(points, axis=0)) == len(points)

    def varied_in(self, rows: Array) -> list[str]:
        """Return the given values that differ between some rows."""
        return [key for key in self.sweep.given if len(rows) and np.ptp(self[key][rows]) > 0]

    def is_path_in(self, rows: Array) -> bool:
        """Return True if, in some rows, all given values vary monotonically with the first."""
        if not (keys := self.varied_in(rows)):
            return True
        points = self.matrix(keys, rows)
        steps = np.diff(points[np.argsort(points[:, 0], kind="stable")], axis=0)
        is_monotonic = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        return bool(is_monotonic.all() and not steps[steps[:, 0] == 0].any())
