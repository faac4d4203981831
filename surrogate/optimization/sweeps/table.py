"""The table that a sweep returns, and its reader.

Users may save the table and load it again, so its roles are parsed from its text, here alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array, is_frame, table_like
from surrogate.generation.control_structure.setpoints import setpoint_name
from surrogate.optimization.structure.identifiers import SAMPLED_RANGE

LIMIT_SEPARATOR = "; "
_ALWAYS = ("status", "objective", "binding", "message")


class SweptColumns(dict[str, Array]):
    """Columns by name. Like a DataFrame, it has `attrs`: "units" of measure, and "outputs"."""

    attrs: dict[str, Any]


def sweep_table(
    scenarios: Any,
    columns: Mapping[str, Array],
    units: Mapping[str, str],
    outputs: Sequence[str] = (),
) -> Any:
    """Return the columns with their units of measure, as a DataFrame if `scenarios` is one.

    `outputs` names the columns that the user asked for, which their order alone cannot tell.
    """
    table = table_like(scenarios, SweptColumns(columns))
    table.attrs = {
        "units": {key: units[key] for key in columns if units.get(key)},
        "outputs": list(outputs),
    }
    return table


@dataclass(frozen=True)
class Sweep:
    """A sweep's columns by their roles.

    `decisions` are the decisions and the real inputs. `labels` are any text columns in front.
    In a table that has lost its `attrs`, the `outputs` count as decisions.
    """

    columns: dict[str, Array]
    units: Mapping[str, str]
    labels: list[str]
    given: list[str]
    decisions: list[str]
    choices: list[str]
    outputs: list[str]

    def active_set(self, row: int) -> tuple[list[str], bool]:
        """Return the plant's active constraints in a row, and whether a sampled range is active."""
        cell = self.columns["binding"][row]  # pandas reads an empty cell back as NaN
        labels = cell.split(LIMIT_SEPARATOR) if cell and isinstance(cell, str) else []
        of_plant = [label for label in labels if not label.startswith(SAMPLED_RANGE)]
        return of_plant, len(of_plant) < len(labels)

    @property
    def distinct_decisions(self) -> list[str]:
        """The decisions and inputs, less the setpoints of real inputs and the choices' binaries."""
        repeated = set(map(setpoint_name, self.decisions))
        binaries = tuple(f"{choice}." for choice in self.choices)
        return [n for n in self.decisions if n not in repeated and not n.startswith(binaries)]


def read_sweep(table: object) -> Sweep | None:
    """Return a sweep's columns by role, or None if the table is no sweep.

    The roles follow from the order of the columns.
    """
    if not (isinstance(table, Mapping) or is_frame(table)):
        return None
    mapping: Any = table
    if not all(name in mapping for name in _ALWAYS):
        return None
    columns = {str(name): np.asarray(mapping[name]) for name in mapping}
    names = list(columns)
    numbers = [name for name in names if columns[name].dtype.kind in "fiu"]
    before = names[: names.index("status")]
    between = names[names.index("objective") + 1 : names.index("binding")]
    attrs = getattr(table, "attrs", {})
    outputs = [name for name in attrs.get("outputs", ()) if name in numbers]
    return Sweep(
        columns=columns,
        units=attrs.get("units", {}),
        labels=[name for name in before if name not in numbers],
        given=[name for name in before if name in numbers],
        decisions=[name for name in between if name in numbers and name not in outputs],
        choices=[name for name in between if name not in numbers],
        outputs=outputs,
    )
