"""A flowsheet's topology and stream values, as plain records for reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from surrogate._moved import renamed_attributes

Kind = Literal["surrogate", "rigorous", "equations", "choice"]

OUTSIDE = ""  # where feeds come from, and where products go


@renamed_attributes(place="index")
@dataclass(frozen=True)
class Quantity:
    """A named value with its unit of measure, and its `index` in `StreamValues.values`."""

    name: str
    unit: str
    index: int


@dataclass(frozen=True)
class Stream:
    """The quantities that pass between two units. Only a Pyomo Arc or Port gives it a `name`."""

    source: str
    target: str
    quantities: tuple[Quantity, ...]
    name: str = ""


@renamed_attributes(held="always_active", stand_ins="constraint_setpoints")
@dataclass(frozen=True)
class Topology:
    """A flowsheet's units and streams, which stay the same from one solve to the next.

    `always_active` are the limits that the surrogates keep active. `is_exact` means that all units
    are plain equations, so there is nothing to check. The decisions in `constraint_setpoints` are
    only the values of constraints. `setpoints` pairs each setpoint with the one variable that it
    fixes, or with "". `binaries` are those of the choices' options.
    """

    name: str
    is_maximized: bool
    objective_unit: str
    units: Mapping[str, Kind]
    streams: tuple[Stream, ...]
    given: tuple[Quantity, ...]
    always_active: tuple[str, ...]
    is_exact: bool
    constraint_setpoints: tuple[str, ...] = ()
    setpoints: tuple[tuple[str, str], ...] = ()
    binaries: tuple[str, ...] = ()


@renamed_attributes(outline="topology", room="slacks", figures="values")
@dataclass(frozen=True)
class StreamValues:
    """The values of a topology's quantities at one point, with NaN where they are unknown.

    At a rigorous point, `slacks` has the slack of each named constraint.
    """

    topology: Topology
    values: tuple[float, ...]
    slacks: Mapping[str, float] = field(default_factory=dict)

    def value(self, quantity: Quantity) -> float:
        """Return the value of one quantity."""
        return self.values[quantity.index]


Outline = Topology  # its name in earlier pickles
Scene = StreamValues  # its name in earlier pickles
