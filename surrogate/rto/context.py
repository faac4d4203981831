"""What every part of an optimizer's step works on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from surrogate._arrays import Array
from surrogate.rto.modified_problem import Problem
from surrogate.rto.records import Memory, Settings, Visit
from surrogate.rto.scaling import Scales, sizes_at, spans_at


@dataclass(frozen=True)
class Search:
    """The model, the settings, and the memory, which is the only part that changes."""

    problem: Problem
    settings: Settings
    memory: Memory
    _scales: dict[tuple[float, ...], Scales] = field(default_factory=dict, init=False)

    @property
    def scales(self) -> Scales:
        """The spans are those at the start, and the sizes those at the setpoint."""
        place = tuple(self.here.u)
        if place not in self._scales:
            self._scales[place] = Scales(self._spans, sizes_at(self.problem, self.u, self._spans))
        return self._scales[place]

    @cached_property
    def _spans(self) -> Array:
        return spans_at(self.problem, np.array(self.memory.visits[0].u))

    @property
    def here(self) -> Visit:
        """The visit that is the present setpoint."""
        assert self.memory.current is not None
        return self.memory.visits[self.memory.current]

    @property
    def u(self) -> Array:
        return np.array(self.here.u)

    @property
    def lengths(self) -> Array:
        """What `step`, `radius` and `tolerance` are shares of, on the unit cube."""
        if self.settings.method == "gaussian-process":
            return self.scales.spans
        return self.scales.ranges * self.memory.watch.fineness

    @property
    def recent(self) -> list[Visit]:
        """The visits since the plant last changed."""
        return self.memory.visits[self.memory.watch.since :]

    def distance(self, u: Array | list[float]) -> float:
        """From the setpoint, in spans, along the input that differs most."""
        return float(np.abs((np.array(u) - self.u) / self.scales.spans).max())
