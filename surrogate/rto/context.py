"""The data that every RTO method works on: the problem, settings, memory and scaling."""

from dataclasses import dataclass, field

import numpy as np

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate._moved import renamed_attributes
from surrogate.rto.modified_problem import RTOProblem
from surrogate.rto.records import Memory, Settings, Visit
from surrogate.rto.scaling import RTOScaling, input_scales_at, output_scales_at


@renamed_attributes(_scales="_scalings", _spans="_input_scales")
@dataclass(frozen=True)
class RTOContext:
    """The problem, settings and memory of one optimizer. Only the memory changes."""

    problem: RTOProblem
    settings: Settings
    memory: Memory
    _scalings: dict[tuple[float, ...], RTOScaling] = field(default_factory=dict, init=False)

    @property
    def scaling(self) -> RTOScaling:
        """The input scales at the starting point, and the output scales at the setpoint."""
        key = tuple(self.setpoint.u)
        if key not in self._scalings:
            self._scalings[key] = RTOScaling(
                self._input_scales, output_scales_at(self.problem, self.u, self._input_scales)
            )
        return self._scalings[key]

    @cached_property
    def _input_scales(self) -> Array:
        return input_scales_at(self.problem, np.array(self.memory.visits[0].u))

    @property
    def setpoint(self) -> Visit:
        """The visit that is the current setpoint."""
        assert self.memory.current is not None
        return self.memory.visits[self.memory.current]

    @property
    def u(self) -> Array:
        """The inputs at the setpoint, on the unit cube."""
        return np.array(self.setpoint.u)

    @property
    def step_scales(self) -> Array:
        """The lengths on the unit cube of which `step`, `radius` and `tolerance` are fractions."""
        if self.settings.method == "gaussian-process":
            return self.scaling.input_scales
        return self.scaling.ranges * self.memory.watch.fineness

    @property
    def recent_visits(self) -> list[Visit]:
        """The visits since the plant last changed."""
        return self.memory.visits[self.memory.watch.since :]

    def distance(self, u: Array | list[float]) -> float:
        """Return the maximum norm of the step from the setpoint to u, in input scales."""
        return float(np.abs((np.array(u) - self.u) / self.scaling.input_scales).max())


Search = RTOContext  # its name in earlier pickles
