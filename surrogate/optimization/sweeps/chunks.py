"""A chunk of a sweep as a task for the Runner, and the compact record of its rows.

A chunk starts from the same solved rows wherever it runs, so its result depends on it alone. Only
what the table reports is kept: whole solutions of a long sweep would not fit in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import casadi_lock, evaluate
from surrogate.numerics.nlp.optimum_family import ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.optimization.sweeps.table_optima import RowStatus, TableOptima


@dataclass(frozen=True)
class RowRecords:
    """Each row's status, number of local `optima`, cost, reported `values` and `derivatives`.

    `multipliers` are those of the bounds and rows at `indices`, padded with zeros. They belong to
    the active constraints, or in an infeasible row to those that conflict, the largest first.
    """

    status: Array
    optima: Array
    costs: Array
    values: Array
    derivatives: Array
    indices: Array
    multipliers: Array

    def pack(self) -> Array:
        """Return one vector for the journal, which begins with the parts' shapes."""
        parts = [np.reshape(part, (len(self.status), -1)) for part in vars(self).values()]
        shapes = [len(self.status), *(part.shape[1] for part in parts[3:6])]
        return np.r_[shapes, np.hstack(parts).ravel()]

    @classmethod
    def unpack(cls, packed: Array) -> "RowRecords":
        """Return the records that were packed."""
        count, *widths = packed[:4].astype(int).tolist()
        table = packed[4:].reshape(count, -1)
        status, optima, costs, values, derivatives, indices, multipliers = np.hsplit(
            table, np.cumsum([1, 1, 1, *widths])
        )
        scalars = status[:, 0], optima[:, 0], costs[:, 0]
        return cls(*scalars, values, derivatives, indices.astype(int), multipliers)


@dataclass(frozen=True)
class ChunkSolver:
    """The job that solves chunks of a sweep from the `known` families in the rows `waypoints`.

    `report` gives the reported values from the first variables and the first parameters.
    """

    name: str
    problem: ParametricProblem
    specifications: Array
    report: ca.Function
    waypoints: Array
    known: Sequence[KKTPoints]
    parallel = True

    def can_run_concurrently(self) -> bool:
        return True

    def check_on_worker(self) -> None:
        """Do nothing: a worker finds no optimum of its own that could differ."""

    def __call__(self, values: Array) -> Array:
        """Return the packed records of the rows with these values of the varying parameters."""
        with casadi_lock():
            table = self.table_for(values)
            table.spread()
            table.complete(confirm=False)
            table.compare_neighbours()
            return self.records_of(table).pack()

    def table_for(self, values: Array) -> TableOptima:
        """Return the unsolved table of these rows, after the waypoints."""
        everything = np.vstack([self.waypoints, values])
        return TableOptima(self.problem, self.specifications, everything, self.known)

    def records_of(self, table: TableOptima) -> RowRecords:
        """Return the records of a table's own rows."""
        rows, functions, (status, optima) = table.rows, self.problem.functions, table.best()
        status, optima, p = status[rows], optima[rows], self.problem.parameters(table.values[rows])
        size = optima.x.shape[1]
        (costs,) = evaluate(functions.objective, optima.x, p)
        first = optima.x[:, : self.report.numel_in(0)], p[:, : self.report.numel_in(1)]
        (values,) = evaluate(self.report, *first)
        (L_p,) = evaluate(functions.parameter_gradient, optima.x, p, optima.multipliers[:, size:])
        is_active = optima.sides != 0
        is_active[:, size + self.specifications] = True
        multipliers = np.where(is_active & optima.ok[:, None], optima.multipliers, 0.0)
        for k in np.flatnonzero(status == RowStatus.INFEASIBLE).tolist():
            multipliers[k] = table.conflict(int(rows[k]))
        used = np.flatnonzero(multipliers.any(axis=0))
        slots = np.count_nonzero(multipliers, axis=1).max()
        indices = used[np.argsort(-np.abs(multipliers[:, used]), axis=1, kind="stable")[:, :slots]]
        return RowRecords(
            status=status,
            optima=table.count_optima()[rows],
            costs=costs[:, 0],
            values=values,
            derivatives=L_p[:, self.problem.varying],
            indices=indices,
            multipliers=np.take_along_axis(multipliers, indices, axis=1),
        )
