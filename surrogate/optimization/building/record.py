"""The records that building a flowsheet's surrogates returns."""

from dataclasses import dataclass

from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.record import Build


@dataclass(frozen=True)
class FlowsheetRound:
    """One round of a build's refinement loop.

    Attributes
    ----------
    solves
        The rigorous solves up to the end of this round, without those for validation.
    error
        The largest error or violation of its surrogates, as a multiple of the tolerance.
    action
        The corrective actions that followed, or else "validated" or "stopped".
    """

    solves: int
    error: float
    action: str


@dataclass(frozen=True, repr=False)
class FlowsheetBuild:
    """The surrogates that `Flowsheet.build` derived, with their errors and their cost.

    A solve is one steady state of one unit, or one run of a simulator. A whole Ipopt run on all
    equations counts as one solve of each unit.

    Attributes
    ----------
    name
        The flowsheet's name.
    builds
        The Build of each unit, by name.
    solves
        The number of rigorous solves, without those for validation.
    tolerance
        The relative tolerance that was requested.
    tolerance_met
        True if validation confirmed the tolerance.
    error
        The largest relative difference from the rigorous optimum, of the objective as the
        surrogates predict it or as it really is at their decisions.
    violation
        The largest violation of a constraint, relative to its scale.
    scenarios
        The number of scenarios over which those two were measured.
    envelope
        The (lower, upper) range of each disturbance that was covered.
    fit_errors
        The largest contribution of each unit's fit to the relative error.
    history
        The rounds of refinement.
    warnings
        The warnings that the build issued.
    rigorous
        The units that do not use their surrogates, since those did not meet the tolerance.
    total_solves
        The number of all rigorous solves. It is None in a pickle of an earlier version.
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
        """The surrogate of each unit, by name."""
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
