"""The bilinear form a' C b, which a fitted function must have to be written as constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from surrogate._arrays import Array
from surrogate.engines.layout import Limit, Variable

Symbol = Any  # a CasADi or Pyomo expression, or a number
Lift = Callable[[Symbol], Symbol]


@dataclass(frozen=True)
class Algebra:
    """The elementary functions for one kind of symbol, such as CasADi's or Pyomo's.

    `lift` may replace an expression by a variable. It takes only expressions that stay within -1..1
    where the function was sampled.
    """

    absolute: Lift
    log: Lift
    exp: Lift
    lift: Lift


class Bilinear(Protocol):
    """A function whose column k is a' cores[k] b, for vectors a and b that depend on the inputs.

    For one of the `log_columns`, a' cores[k] b is the column's logarithm.
    """

    @property
    def log_columns(self) -> tuple[int, ...]:
        """The indices of the columns that are fitted as logarithms."""

    @property
    def cores(self) -> Array:
        """The coefficient matrices, one for each column."""

    @property
    def typical(self) -> tuple[Array, Array]:
        """The mean and the range of each column."""

    def halves(
        self, inputs: Sequence[Symbol], algebra: Algebra
    ) -> tuple[list[Symbol], list[Symbol]]:
        """Return a and b, whose entries are within -1..1 where the function was sampled."""

    def region(self, inputs: Sequence[Symbol], algebra: Algebra) -> dict[str, Symbol]:
        """Return the coordinates that must lie in 0..1, besides the inputs' own ranges.

        Each has the name of the input that it confines.
        """


@dataclass(frozen=True)
class AlgebraicForm:
    """A fitted function with the inputs, outputs and limits that a formulation needs.

    The function's first columns are the `outputs`. Any others serve only the `limits`. The function
    does not depend on the `constants`, and is valid only within their narrow bounds.
    """

    inputs: tuple[Variable, ...]
    outputs: tuple[str, ...]
    limits: tuple[Limit, ...]
    function: Bilinear
    constants: tuple[Variable, ...] = ()
