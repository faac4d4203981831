"""The table of a sweep, and the rows in it that cannot be solved or trusted as they stand."""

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
from surrogate.tables.table import Table, ready_rows


@dataclass(frozen=True)
class Scenarios:
    """`values` has a column for each of the fixed `variables`."""

    names: list[str]
    variables: list[Pyomo]
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @contextmanager
    def in_force(self, row: int) -> Iterator[None]:
        before = [variable.value for variable in self.variables]
        try:
            set_values(self.variables, self.values[row].tolist())
            yield
        finally:
            set_values(self.variables, before)


def read_scenarios(wiring: Wiring, table: Any) -> Scenarios:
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
        table = ready_rows(table, wiring.units)
    columns = [_column(name, table[name]) for name in names]
    if len(lengths := {len(column) for column in columns if column.ndim}) > 1:
        raise InputError(f"The columns have {sorted(lengths)} rows. Give them all one length.")
    values = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns)))
    return Scenarios(names, [given[name] for name in names], values)


def _column(name: str, cells: Any) -> Array:
    try:
        column = np.array(cells, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The column {name!r} must hold numbers only.") from None
    if column.ndim > 1:
        raise InputError(f"The column {name!r} must be a number or a list of numbers.")
    return column


def screen(wiring: Wiring, scenarios: Scenarios, ledger: SweepColumns, *, is_built: bool) -> None:
    """Refuse the rows without a value or outside a sampled range, and doubt those outside the
    envelope that the surrogates were built for."""
    sampled = {f"{m.name}.{v.name}": v for m in wiring.members if m.surrogate for v in m.ranges}
    for name, column in zip(scenarios.names, scenarios.values.T):
        for row in np.flatnonzero(~np.isfinite(column)).tolist():
            ledger.fail(row, INVALID, f"{name} is not a number.")
        if v := sampled.get(name):
            slack = OPTIMUM_ACCURACY * (v.upper - v.lower)
            for row in np.flatnonzero(
                (column < v.lower - slack) | (column > v.upper + slack)
            ).tolist():
                span = f"{v.lower:.8g} to {v.upper:.8g}"
                ledger.fail(row, INVALID, f"{name} is outside the sampled range {span}.")
    for name, v in wiring.envelope.items() if is_built else ():
        column = np.full(len(scenarios), wiring.ports[name].value)
        if name in scenarios.names:
            column = scenarios.values[:, scenarios.names.index(name)]
        for row in np.flatnonzero((column < v.lower) | (column > v.upper)).tolist():
            ledger.doubt(row, f"{name} is outside the envelope that the surrogates were built for.")
