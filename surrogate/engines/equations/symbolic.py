"""A submodel's symbolic equations and their exact derivatives."""

import copy
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import Layout
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.problem import Functions


@dataclass(frozen=True)
class Loop:
    """A PI loop: the state at `column` is its output, and the equation at `row` its error."""

    column: int
    row: int
    gain: float
    integral_time: float


@dataclass(frozen=True)
class TimeForm:
    """What the equations mean in time.

    `function` gives g from z, d and the readings of the measurements `sensors`. `rates` maps a
    state's column to the row that is its derivative.
    """

    function: ca.Function
    sensors: tuple[str, ...]
    rates: dict[int, int]
    loops: tuple[Loop, ...]


class Equations:
    """g(z, d) = 0 and the signals s(z, d), where z holds the inputs and then the states."""

    def __init__(
        self, layout: Layout, function: ca.Function, in_time: TimeForm | None = None
    ) -> None:
        self.layout, self.in_time = layout, in_time
        self.function = function
        self.z, self.d = function.sx_in()
        self.g, self.s = function(self.z, self.d)
        self.size = self.z.numel()

    def __reduce__(self) -> tuple[type, tuple[Layout, ca.Function]]:
        return Equations, (self.layout, self.function)

    def with_layout(self, layout: Layout) -> "Equations":
        """For other ranges. The derivatives that have been worked out are shared."""
        other = copy.copy(self)
        other.layout = layout
        return other

    @cached_property
    def g_z(self) -> ca.SX:
        return ca.jacobian(self.g, self.z)

    @cached_property
    def cost(self) -> ca.SX:
        return ca.SX(0) if self.layout.cost is None else self.s[self.layout.cost]

    @cached_property
    def local_problem(self) -> Functions:
        """The cost, with the equations and then the constraints as rows."""
        h = self.pick([signal.column for signal in self.layout.constraints.values()])
        jacobian = ca.vertcat(self.g_z, ca.jacobian(h, self.z))
        return Functions(self.z, self.cost, ca.vertcat(self.g, h), p=self.d, jacobian=jacobian)

    @cached_property
    def signal_function(self) -> ca.Function:
        return ca.Function("s", [self.z, self.d], [self.s])

    @cached_property
    def _directional(self) -> ca.Function:
        both = ca.vertcat(self.z, self.d)
        direction = ca.SX.sym("v", both.numel())
        change = ca.densify(ca.jtimes(self.s, both, direction))
        return ca.Function("ds", [self.z, self.d, direction], [change])

    def pick(self, columns: list[int]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(self.s[int(column)] for column in columns))

    def signals(self, z: Array, d: Array) -> Array:
        return evaluate(self.signal_function, z, d)[0]

    def signal_gradients(self, z: Array, d: Array, dz: Array, dd: Array) -> Array:
        """The chain rule: dz (points, z, k) and dd (d, k) give (points, signals, k)."""
        count, _, directions = dz.shape
        moves = np.concatenate([dz, np.broadcast_to(dd, (count, *dd.shape))], axis=1)
        flat = moves.transpose(0, 2, 1).reshape(count * directions, moves.shape[1])
        repeated = (np.repeat(array, directions, axis=0) for array in (z, d))
        (changes,) = evaluate(self._directional, *repeated, flat)
        return changes.reshape(count, directions, self.layout.width).transpose(0, 2, 1)
