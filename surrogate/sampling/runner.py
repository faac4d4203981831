"""Solving many points in bounded chunks."""

from collections.abc import Callable

from surrogate._arrays import Array
from surrogate.model.engine import Engine
from surrogate.model.solutions import Solutions

Progress = Callable[[str, int, int], None]


class Runner:
    """How solves are carried out. `progress(label, done, total)` is called as they finish."""

    def __init__(self, *, progress: Progress | None = None) -> None:
        self._progress = progress or (lambda label, done, total: None)

    def solve(
        self, engine: Engine, rows: Array | None, points: Array, label: str, gradients: bool = False
    ) -> Solutions:
        """Hold `rows` of signals at each point's targets, or without rows, optimize."""
        label = f"{engine.layout.name}: {label}"
        size = max(4, min(512, 100_000 // engine.layout.width))
        parts = []
        for first in range(0, max(len(points), 1), size):
            self._progress(label, first, len(points))
            chunk = points[first : first + size]
            if rows is None:
                parts.append(engine.optimize(chunk, gradients=gradients))
            else:
                parts.append(engine.hold(rows, chunk, gradients=gradients))
        self._progress(label, len(points), len(points))
        return Solutions.join(parts)
