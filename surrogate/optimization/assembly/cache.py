"""A flowsheet is translated once, and again only when its structure has changed."""

import operator
from dataclasses import dataclass

from surrogate.algebraic.translation.change_detection import Snapshot
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.starts import pass_through
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner

_KEPT = 2  # with the integers free, and with them fixed


@dataclass(frozen=True)
class _Kept:
    frame: GlassBoxNLP
    snapshot: Snapshot
    units: list[object]


class GlassBoxCache:
    """`runner` serves the solves for which the user gives none."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.runner = wiring, Runner()
        self._kept: list[_Kept] = []

    def __reduce__(self) -> tuple[type["GlassBoxCache"], tuple[Wiring]]:
        """A copy has other Pyomo objects, so it starts afresh."""
        return GlassBoxCache, (self.wiring,)

    def current(self) -> GlassBoxNLP:
        """With the values and bounds that the Pyomo model has now. Integers are relaxed in it."""
        units = self._units()
        for kept in self._kept:
            is_same = len(units) == len(kept.units) and all(map(operator.is_, units, kept.units))
            if is_same and kept.snapshot.is_current():
                return kept.frame.with_program(kept.snapshot.program())
        if all(member.surrogate for member in self.wiring.members):
            pass_through(self.wiring)  # the variables' sizes are taken from their values
        frame = GlassBoxNLP(self.wiring, integers=True)
        self._kept = [_Kept(frame, frame.snapshot(), units), *self._kept][:_KEPT]
        return frame

    def _units(self) -> list[object]:
        """What a frame depends on besides the Pyomo model's own rows."""
        ports = [*self.wiring.ports.values(), *self.wiring.inlets.values()]
        found: list[object] = [*ports, *(variable.fixed for variable in ports)]
        for member in self.wiring.members:
            found += [member, member.surrogate, member.is_intact()]
        return found


Frames = GlassBoxCache  # its name in earlier pickles
