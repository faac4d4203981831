"""The shapes of a block flow diagram, in pixels from its top left corner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Position = tuple[float, float]

_HEAD_LENGTH, _HEAD_HALF_WIDTH = 8, 4


@dataclass(frozen=True)
class UnitBox:
    """The rectangle of one unit. `label` is as much of `name` as fits; `note` is a second line."""

    x: float
    y: float
    width: float
    height: float
    name: str
    label: str
    note: str
    kind: str


@dataclass(frozen=True)
class Label:
    """A text whose "start" or "end", as `anchor` says, lies at (x, y)."""

    text: str
    x: float
    y: float
    anchor: str


@dataclass(frozen=True)
class Arrow:
    """The polyline of one stream, with the stream's `number` shown at the point `badge`."""

    number: int
    description: str
    points: Sequence[Position]
    badge: Position
    kind: str
    label: Label | None = None

    @property
    def head(self) -> list[Position]:
        """The three corners of the arrowhead."""
        previous, (x, y) = self.points[-2:]
        length = math.dist(previous, (x, y))
        dx, dy = (x - previous[0]) / length, (y - previous[1]) / length
        base_x, base_y = x - _HEAD_LENGTH * dx, y - _HEAD_LENGTH * dy
        normal_x, normal_y = -_HEAD_HALF_WIDTH * dy, _HEAD_HALF_WIDTH * dx
        return [
            (x, y),
            (base_x + normal_x, base_y + normal_y),
            (base_x - normal_x, base_y - normal_y),
        ]


@dataclass(frozen=True)
class Diagram:
    """A block flow diagram, ready to be written as SVG."""

    width: float
    height: float
    boxes: Sequence[UnitBox]
    arrows: Sequence[Arrow]
    caption: str
    kind = "diagram"
