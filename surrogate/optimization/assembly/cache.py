"""A cache of a flowsheet's translation, which is renewed when its structure changes."""

import operator
from dataclasses import dataclass

from surrogate.algebraic.translation.change_detection import Snapshot
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.starting_points import sequential_passes
from surrogate.optimization.structure.wiring import Wiring
from surrogate.sampling.runner import Runner

_MAX_ENTRIES = 2  # with the integers free, and with them fixed


@dataclass(frozen=True)
class _Entry:
    glass_box: GlassBoxNLP
    snapshot: Snapshot
    dependencies: list[object]


class GlassBoxCache:
    """The latest glass boxes of a flowsheet, and the `runner` for solves that are given none."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.runner = wiring, Runner()
        self._entries: list[_Entry] = []

    def __reduce__(self) -> tuple[type["GlassBoxCache"], tuple[Wiring]]:
        """Pickle an empty cache, since a copy has other Pyomo objects."""
        return GlassBoxCache, (self.wiring,)

    def current(self) -> GlassBoxNLP:
        """Return the glass box with the Pyomo model's current values, and integers relaxed."""
        dependencies = self._dependencies()
        for entry in self._entries:
            is_same = len(dependencies) == len(entry.dependencies) and all(
                map(operator.is_, dependencies, entry.dependencies)
            )
            if is_same and entry.snapshot.is_current():
                return entry.glass_box.with_program(entry.snapshot.program())
        if all(unit.surrogate for unit in self.wiring.units):
            sequential_passes(self.wiring)  # the variables' scales are taken from their values
        glass_box = GlassBoxNLP(self.wiring, integers=True)
        self._entries = [_Entry(glass_box, glass_box.snapshot(), dependencies), *self._entries][
            :_MAX_ENTRIES
        ]
        return glass_box

    def _dependencies(self) -> list[object]:
        """Return the objects that a glass box depends on besides the Pyomo model's rows."""
        ports = [*self.wiring.ports.values(), *self.wiring.inlets.values()]
        dependencies: list[object] = [*ports, *(variable.fixed for variable in ports)]
        for unit in self.wiring.units:
            dependencies += [unit, unit.surrogate, unit.is_intact()]
        return dependencies


Frames = GlassBoxCache  # its name in earlier pickles
