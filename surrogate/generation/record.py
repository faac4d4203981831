"""The record of one surrogate's build: its samples, refinement rounds and solve counts."""

from dataclasses import dataclass, field, replace

from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.validation import Comparison
from surrogate.model.optimum_sensitivities import Optimum
from surrogate.sampling.samples import Samples, contents_of


@dataclass(frozen=True)
class Round:
    """One round of adaptive sampling.

    Attributes
    ----------
    solves
        The number of solves so far.
    error
        The largest error on the round's new points, as a multiple of the tolerance.
    loss
        The largest estimated loss from holding c, as a multiple of the tolerance.
    action
        What was done next, such as "more samples" or "H refitted".
    """

    solves: int
    error: float
    loss: float
    action: str


@dataclass(frozen=True, repr=False)
class Build:
    """A surrogate together with the data from which it was built.

    Attributes
    ----------
    surrogate
        The result, as `generate` returns it.
    samples
        The training set.
    optimum
        The model's nominal optimum.
    solves
        The number of points that were solved or optimized, not counting validation.
    history
        The rounds of adaptive sampling. It is empty for a fixed design.
    setup_calls
        The runs of a black box before sampling, such as those for its nominal optimum.
    corrections
        What the default route changed, if its first c or design was poor.
    """

    surrogate: Surrogate
    samples: Samples
    optimum: Optimum
    solves: int
    history: tuple[Round, ...] = ()
    _comparisons: dict[str, Comparison] = field(default_factory=dict)
    setup_calls: int = 0
    corrections: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Build from {self.solves} solves\n{self.surrogate!r}\n{self.samples!r}"

    @property
    def calls_per_point(self) -> float | None:
        """A black box's mean runs for a sample, without `setup_calls`; None for other models."""
        calls = contents_of(self.samples).solutions.calls
        return sum(calls) / len(calls) if calls else None


def unit_build(
    surrogate: Surrogate, samples: Samples, optimum: Optimum, comparisons: dict[str, Comparison]
) -> Build:
    """Return the record of a unit that a flowsheet built. Only its samples count as solves."""
    return Build(surrogate, samples, optimum, len(samples), _comparisons=comparisons)


def with_comparisons(built: Build, comparisons: dict[str, Comparison]) -> Build:
    """Return the record with the validation points behind its error figures."""
    return replace(built, _comparisons=comparisons)


def comparisons_of(built: Build) -> dict[str, Comparison]:
    """Return the validation points behind the error figures, for the report's plots."""
    return built._comparisons
