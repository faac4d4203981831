"""The shapes of a diagram, in pixels from its top left corner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Point = tuple[float, float]

_HEAD_LENGTH, _HEAD_HALF_WIDTH = 8, 4


@dataclass(frozen=True)
class Box:
    """`label` is as much of the `name` as fits, and `note` is a second line."""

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
    """`anchor` says whether the text has its "start" or its "end" at that point."""

    text: str
    x: float
    y: float
    anchor: str


@dataclass(frozen=True)
class Arrow:
    """A line through `points`, which shows its `number` at the point `badge`."""

    number: int
    description: str
    points: Sequence[Point]
    badge: Point
    kind: str
    label: Label | None = None

    @property
    def head(self) -> list[Point]:
        before, (x, y) = self.points[-2:]
        length = math.dist(before, (x, y))
        dx, dy = (x - before[0]) / length, (y - before[1]) / length
        base_x, base_y = x - _HEAD_LENGTH * dx, y - _HEAD_LENGTH * dy
        aside_x, aside_y = -_HEAD_HALF_WIDTH * dy, _HEAD_HALF_WIDTH * dx
        return [(x, y), (base_x + aside_x, base_y + aside_y), (base_x - aside_x, base_y - aside_y)]


@dataclass(frozen=True)
class Diagram:
    width: float
    height: float
    boxes: Sequence[Box]
    arrows: Sequence[Arrow]
    caption: str
    kind = "diagram"
