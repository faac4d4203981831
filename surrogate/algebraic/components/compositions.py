"""The members of a Port that sum to one, such as its mole fractions.

They cannot move one at a time. A mixture whose fractions sum to 1.01 has phases with negative
flows, and says nothing of the plant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from surrogate.algebraic.components.names import local_name
from surrogate.algebraic.components.ports import is_variable, parts_of, plain, ports_in
from surrogate.algebraic.translation.expressions import Pyomo

_NEARLY = 0.01  # feeds are rounded, and IDAES bounds a fraction at 1.001


@dataclass(frozen=True)
class Composition:
    """`name` is such as "inlet.mole_frac_comp"."""

    name: str
    port: Pyomo
    fractions: list[Pyomo]

    @property
    def name_of_sum(self) -> str:
        return f"{self.name}[sum]"

    @property
    def total(self) -> Pyomo:
        return sum(self.fractions)

    @property
    def largest(self) -> Pyomo:
        """Of those that are not fixed. It can best take up what the others leave."""
        return max((x for x in self.fractions if not x.fixed), key=lambda x: x.value)


def compositions_in(block: Pyomo) -> Iterator[Composition]:
    for port in ports_in(block):
        for key, member in port.vars.items():
            elements = [] if member is None else [plain(part) for part in parts_of(member)]
            if _are_fractions(key, elements):
                yield Composition(f"{local_name(port, block)}.{key}", port, elements)


def _are_fractions(name: str, elements: list[Pyomo]) -> bool:
    """Their values sum to one, and their name or their bounds show that this is no accident."""
    if len(elements) < 2 or not all(is_variable(x) and x.value is not None for x in elements):
        return False
    is_meant = "frac" in name or all(x.has_ub() and x.ub <= 1 + _NEARLY for x in elements)
    return is_meant and abs(sum(x.value for x in elements) - 1) <= _NEARLY
