"""The records that building a flowsheet's surrogates returns."""

from collections.abc import Mapping
from dataclasses import dataclass

from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.record import Build

CONFIDENCE = 0.95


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


@dataclass(frozen=True)
class ControlTrial:
    """One candidate for a unit's c, as a build compared them on the same solves.

    Attributes
    ----------
    kind
        "real inputs", "single measurements", "combinations", or "given" for the user's own.
    measurements
        The signals that c is made of.
    axes
        The number of the surrogate's inputs with this c.
    error
        The error of a small trial fit, as a multiple of the error that is allowed. For combinations
        it includes the loss from their fixed setpoints.
    """

    kind: str
    measurements: tuple[str, ...]
    axes: int
    error: float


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
    optima
        The number of exact optima that were solved for training and validation. Each counts in
        `total_solves`, and not in `solves`. It is zero if a unit is a simulator.
    missed
        The number of the `scenarios` whose error or violation exceeds the tolerance.
    miss_bound
        With 95 % confidence, at most this fraction of the envelope exceeds the tolerance. It is
        None if the last check was not on fresh random scenarios.
    controls
        For each unit with equations, the candidates for c that were compared, the chosen one first.
    unreliable
        The constraints whose shadow prices, and the given values whose derivatives, the surrogates
        do not give within 10 %. Those are NaN in results from the surrogates alone.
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
    optima: int = 0
    missed: int | None = None
    miss_bound: float | None = None
    controls: Mapping[str, tuple[ControlTrial, ...]] | None = None
    unreliable: tuple[str, ...] = ()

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
        if self.miss_bound is not None:
            head += (
                f"; {self.missed} missed it, so with {CONFIDENCE:.0%} confidence at most "
                f"{100 * self.miss_bound:.2g}% of the envelope does"
            )
        notes = [f"warning: {note}" for note in self.warnings]
        return "\n".join([head, *map(repr, self.surrogates.values()), *notes])
