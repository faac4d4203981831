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
    where the function was sampled. `divide` also takes the range of the quotient there.
    """

    absolute: Lift
    log: Lift
    exp: Lift
    lift: Lift
    divide: Callable[[Symbol, Symbol, tuple[float, float]], Symbol] = lambda a, b, _: a / b


class Bilinear(Protocol):
    """A function whose fitted column k is a' cores[k] b, for vectors a and b of the inputs.

    For one of the `log_columns`, a' cores[k] b is the column's logarithm. `expand` gives the
    function's own columns from the fitted ones.
    """

    @property
    def log_columns(self) -> tuple[int, ...]:
        """The indices of the columns that are fitted as logarithms."""

    @property
    def cores(self) -> Array:
        """The coefficient matrices, one for each fitted column."""

    @property
    def typical(self) -> tuple[Array, Array]:
        """The mean and the range of each column."""

    @property
    def magnitudes(self) -> Array:
        """A bound on each column's magnitude where the function was sampled."""

    def expand(
        self,
        fitted: Sequence[Symbol],
        inputs: Sequence[Symbol],
        define: Callable[[int, Symbol], Symbol] = ...,
    ) -> list[Symbol]:
        """Return all columns. `define` gets each one's formula, and returns what stands for it."""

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
