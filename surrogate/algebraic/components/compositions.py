"""Detection of compositions: the variables of a Port that sum to one, such as mole fractions.

Fractions cannot be varied one at a time. A mixture whose fractions sum to 1.01 has phases with
negative flows, and says nothing about the plant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from surrogate.algebraic.components.names import local_name
from surrogate.algebraic.components.ports import is_variable, parts_of, ports_in, unwrap_expression
from surrogate.algebraic.translation.expressions import Pyomo

_SUM_TOLERANCE = 0.01  # feeds are rounded, and IDAES bounds a fraction at 1.001


@dataclass(frozen=True)
class Composition:
    """The fractions of one mixture in a Port, with a name such as "inlet.mole_frac_comp"."""

    name: str
    port: Pyomo
    fractions: list[Pyomo]

    @property
    def name_of_sum(self) -> str:
        """The name under which the sum of the fractions is an input or an output."""
        return f"{self.name}[sum]"

    @property
    def total(self) -> Pyomo:
        """The sum of the fractions, as a Pyomo expression."""
        return sum(self.fractions)

    @property
    def largest(self) -> Pyomo:
        """The largest free fraction, which is the best one to compute from the others."""
        return max((x for x in self.fractions if not x.fixed), key=lambda x: x.value)


def compositions_in(block: Pyomo) -> Iterator[Composition]:
    """Yield the compositions in the Ports of a block and of the blocks inside it."""
    for port in ports_in(block):
        for key, member in port.vars.items():
            elements = (
                [] if member is None else [unwrap_expression(part) for part in parts_of(member)]
            )
            if _are_fractions(key, elements):
                yield Composition(f"{local_name(port, block)}.{key}", port, elements)


def _are_fractions(name: str, elements: list[Pyomo]) -> bool:
    """Return True if the values sum to one, and the name or the bounds show that to be intended."""
    if len(elements) < 2 or not all(is_variable(x) and x.value is not None for x in elements):
        return False
    is_intended = "frac" in name or all(x.has_ub() and x.ub <= 1 + _SUM_TOLERANCE for x in elements)
    return is_intended and abs(sum(x.value for x in elements) - 1) <= _SUM_TOLERANCE
