"""A flowsheet's units and streams, in plain names and numbers, as a report shows them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["surrogate", "rigorous", "equations", "choice"]

OUTSIDE = ""  # where feeds come from, and where products go


@dataclass(frozen=True)
class Quantity:
    """`place` is its position among the `figures` of a Scene."""

    name: str
    unit: str
    place: int


@dataclass(frozen=True)
class Stream:
    """All that passes between two units. It has a `name` if it was a Pyomo Arc or Port."""

    source: str
    target: str
    quantities: tuple[Quantity, ...]
    name: str = ""


@dataclass(frozen=True)
class Outline:
    """What stays the same from one solve to the next.

    `held` are the limits that the surrogates themselves hold, which therefore always bind. If it
    `is_exact`, all its units are plain equations, and there is nothing to check. The decisions in
    `stand_ins` are no more than the values of constraints. `setpoints` pairs each setpoint with the
    one variable that it fixes, or with "". `binaries` are those of the choices' options.
    """

    name: str
    is_maximized: bool
    objective_unit: str
    units: Mapping[str, Kind]
    streams: tuple[Stream, ...]
    given: tuple[Quantity, ...]
    held: tuple[str, ...]
    is_exact: bool
    stand_ins: tuple[str, ...] = ()
    setpoints: tuple[tuple[str, str], ...] = ()
    binaries: tuple[str, ...] = ()


@dataclass(frozen=True)
class Scene:
    """An outline with the values of its quantities at one point, or NaN where those are unknown.

    At a rigorous point, `room` has how far each named constraint is from being broken.
    """

    outline: Outline
    figures: tuple[float, ...]
    room: Mapping[str, float] = field(default_factory=dict)

    def value(self, quantity: Quantity) -> float:
        return self.figures[quantity.place]
