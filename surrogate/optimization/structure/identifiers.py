"""Typed identifiers of a flowsheet's ports and constraints. Only `str` turns them into labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self, TypeVar

from surrogate._arrays import Array

Price = TypeVar("Price", float, Array)

SAMPLED_RANGE = "the sampled range"  # how the label of such a constraint begins


@dataclass(frozen=True)
class PortId:
    """A port of a unit. A variable of the flowsheet itself has no `unit`."""

    unit: str
    name: str

    def __str__(self) -> str:
        return f"{self.unit}.{self.name}" if self.unit else self.name


class ConstraintKind(Enum):
    """The origin of a constraint."""

    FLOWSHEET = auto()  # a constraint, a connection or a bound of the flowsheet
    UNIT = auto()  # a constraint or a bound inside a unit
    SAMPLED_RANGE = auto()  # the edge of a surrogate's domain, which does not restrict the plant


@dataclass(frozen=True)
class Bound:
    """A bound of a `port` at a `value`. `side` is 1 for an upper bound, and -1 for a lower."""

    port: PortId
    value: float
    side: int

    @property
    def relation(self) -> str:
        """The bound as text, such as "<= 4"."""
        return f"{'<=' if self.side > 0 else '>='} {self.value:.6g}"


@dataclass(frozen=True)
class ConstraintId:
    """A constraint by its `name`, which for one of a `unit` is the name within that unit.

    `port` is the variable that a bound or a sampled range restricts.
    """

    kind: ConstraintKind
    name: str
    unit: str = ""
    port: PortId | None = None
    bound: float | None = None

    @classmethod
    def of_flowsheet(cls, name: str) -> Self:
        """Return the identifier of one of the flowsheet's own constraints."""
        return cls(ConstraintKind.FLOWSHEET, name)

    @classmethod
    def of_unit(cls, unit: str, name: str) -> Self:
        """Return the identifier of a constraint inside a unit."""
        return cls(ConstraintKind.UNIT, name, unit)

    @classmethod
    def of_bound(cls, kind: ConstraintKind, bound: Bound) -> Self:
        """Return the identifier of a bound, named by its port and its value."""
        port = bound.port
        name = port.name if kind is ConstraintKind.UNIT else port
        return cls(kind, f"{name} {bound.relation}", port.unit, port, bound.value)

    @classmethod
    def of_region(cls, port: PortId) -> Self:
        """Return the identifier of a sampled range that depends on the other inputs."""
        return cls(ConstraintKind.SAMPLED_RANGE, f"of {port}", port.unit, port)

    @property
    def sampled_port(self) -> PortId | None:
        """The input whose sampled range this constraint is, or None for any other kind."""
        return self.port if self.kind is ConstraintKind.SAMPLED_RANGE else None

    def __str__(self) -> str:
        if self.kind is ConstraintKind.UNIT:
            return f"{self.unit}: {self.name}"
        return f"{SAMPLED_RANGE} {self.name}" if self.sampled_port else self.name


def by_label(prices: Mapping[ConstraintId, Price]) -> dict[str, Price]:
    """Return shadow prices as users see them. Those of constraints with one label are summed."""
    labelled: dict[str, Price] = {}
    for identifier, price in prices.items():
        label = str(identifier)
        labelled[label] = labelled[label] + price if label in labelled else price
    return labelled
