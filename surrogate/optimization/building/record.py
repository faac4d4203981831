"""What building a flowsheet's surrogates gives."""

from dataclasses import dataclass

from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.record import Build


@dataclass(frozen=True)
class FlowsheetRound:
    """The largest error of a round's surrogates, as a multiple of the tolerance."""

    solves: int
    error: float
    action: str


@dataclass(frozen=True, repr=False)
class FlowsheetBuild:
    """`builds` has what was found for each unit. The units named in `rigorous` do not use that,
    since it missed the tolerance.

    `total_solves` counts every rigorous solve, and `solves` leaves out those for validation. A
    solve is one steady state of one unit, or one run of a simulator. A whole Ipopt run on all
    equations counts as one solve of each unit.

    Over the `scenarios` that were checked, `error` is the most by which the objective, as the
    surrogates state it or as it really is at their decisions, missed the rigorous optimum.
    `violation` is the most by which a constraint was broken. Both are shares, like `tolerance`.
    `fit_errors` has the largest part of that error which each unit's fit caused.
    """

    name: str
    builds: dict[str, Build]
    solves: int
    tolerance: float
    tolerance_met: bool
    error: float
    violation: float
    scenarios: int
    envelope: dict[str, tuple[float, float]]
    fit_errors: dict[str, float]
    history: tuple[FlowsheetRound, ...]
    warnings: tuple[str, ...]
    rigorous: tuple[str, ...] = ()
    total_solves: int | None = None  # a pickle of an earlier version has no such count

    @property
    def surrogates(self) -> dict[str, Surrogate]:
        return {name: built.surrogate for name, built in self.builds.items()}

    def __repr__(self) -> str:
        verdict = "met" if self.tolerance_met else "not met"
        solves = self.total_solves or self.solves
        head = (
            f"FlowsheetBuild {self.name!r} from {solves} solves: the tolerance "
            f"{self.tolerance:g} is {verdict}, with an error of {self.error:.2g} and a violation "
            f"of {self.violation:.2g} in {self.scenarios} scenarios"
        )
        notes = [f"warning: {note}" for note in self.warnings]
        return "\n".join([head, *map(repr, self.surrogates.values()), *notes])
