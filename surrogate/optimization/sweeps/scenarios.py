"""Parsing of a sweep's scenarios, and screening of the rows that are out of range."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import OPTIMUM_ACCURACY
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.algebraic.solvers.results import set_values
from surrogate.errors import InputError, unknown
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.sweeps.columns import INVALID, SweepColumns
from surrogate.tables.table import Table, prepare_rows


@dataclass(frozen=True)
class Scenarios:
    """The rows of a sweep. `values` has a column for each of the fixed `variables`."""

    names: list[str]
    variables: list[Pyomo]
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @contextmanager
    def applied(self, row: int) -> Iterator[None]:
        """Temporarily set the Pyomo variables to the values of one row."""
        before = [variable.value for variable in self.variables]
        try:
            set_values(self.variables, self.values[row].tolist())
            yield
        finally:
            set_values(self.variables, before)


def read_scenarios(wiring: Wiring, table: Any) -> Scenarios:
    """Return the scenarios in a user's table, or raise an InputError."""
    if not hasattr(table, "keys") or not len(names := list(table.keys())):
        raise InputError(
            "Give the scenarios as a mapping from names to columns, or as a DataFrame. For a "
            "file, use read_table."
        )
    given = wiring.given
    for name in names:
        if name not in given and name in wiring.ports:
            raise InputError(
                f"{name!r} is not a given value: it is connected, or the optimizer chooses it. "
                "Sweep its source, or fix() it first."
            )
        if name not in given:
            raise unknown("given value", str(name), given)
        if names.count(name) > 1:
            raise InputError(f"The table has two columns named {name!r}. Remove one.")
    if isinstance(table, Table):
        table = prepare_rows(table, wiring.units_of_measure)
    columns = [_column(name, table[name]) for name in names]
    if len(lengths := {len(column) for column in columns if column.ndim}) > 1:
        raise InputError(f"The columns have {sorted(lengths)} rows. Give them all one length.")
    values = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns)))
    return Scenarios(names, [given[name] for name in names], values)


def _column(name: str, cells: Any) -> Array:
    try:
        column = np.array(cells, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The column {name!r} must contain numbers only.") from None
    if column.ndim > 1:
        raise InputError(f"The column {name!r} must be a number or a list of numbers.")
    return column


def screen_numbers(scenarios: Scenarios, table_columns: SweepColumns) -> None:
    """Mark the rows that lack a value as invalid."""
    for name, column in zip(scenarios.names, scenarios.values.T):
        for row in np.flatnonzero(~np.isfinite(column)).tolist():
            table_columns.fail(row, INVALID, f"{name} is not a number.")


def screen_ranges(
    wiring: Wiring, scenarios: Scenarios, table_columns: SweepColumns, *, is_built: bool
) -> None:
    """Mark the rows that are outside a sampled range as invalid.

    Rows outside the envelope of the build are marked as doubtful.
    """
    sampled = {
        f"{unit.name}.{v.name}": v for unit in wiring.units if unit.surrogate for v in unit.ranges
    }
    for name, column in zip(scenarios.names, scenarios.values.T):
        if v := sampled.get(name):
            margin = OPTIMUM_ACCURACY * (v.upper - v.lower)
            for row in np.flatnonzero(
                (column < v.lower - margin) | (column > v.upper + margin)
            ).tolist():
                span = f"{v.lower:.8g} to {v.upper:.8g}"
                table_columns.fail(row, INVALID, f"{name} is outside the sampled range {span}.")
    for name, v in wiring.envelope.items() if is_built else ():
        column = np.full(len(scenarios), wiring.ports[name].value)
        if name in scenarios.names:
            column = scenarios.values[:, scenarios.names.index(name)]
        for row in np.flatnonzero((column < v.lower) | (column > v.upper)).tolist():
            table_columns.mark_doubtful(
                row, f"{name} is outside the envelope that the surrogates were built for."
            )
