"""What a fitted function must offer in order to be written as constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from surrogate._arrays import Array
from surrogate.engines.layout import Limit, Variable

Symbol = Any  # a CasADi or Pyomo expression, or a number
Lift = Callable[[Symbol], Symbol]


@dataclass(frozen=True)
class Algebra:
    """The functions of one kind of symbol. `lift` may replace an expression by a variable, and
    takes only those that stay within -1..1 where the function was sampled."""

    absolute: Lift
    log: Lift
    exp: Lift
    lift: Lift


class Bilinear(Protocol):
    """Column k is a' cores[k] b, where the vectors a and b are functions of the inputs.

    For one of the `log_columns`, that is its logarithm.
    """

    @property
    def log_columns(self) -> tuple[int, ...]: ...

    @property
    def cores(self) -> Array: ...

    @property
    def typical(self) -> tuple[Array, Array]:
        """The mean and the range of each column."""

    def halves(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        """a and b, whose entries are within -1..1 where the function was sampled."""

    def region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        """What must lie in 0..1 besides the inputs' own ranges, by the input that it confines."""


@dataclass(frozen=True)
class AlgebraicForm:
    """The function's first columns are the `outputs`. Any others are only there for `limits`.

    It does not depend on the `constants`, and holds only within their narrow bounds.
    """

    inputs: tuple[Variable, ...]
    outputs: tuple[str, ...]
    limits: tuple[Limit, ...]
    function: Bilinear
    constants: tuple[Variable, ...] = ()
