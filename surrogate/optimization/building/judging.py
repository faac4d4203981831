"""Whether trials meet a build's tolerance, and what to tell the user if they do not."""

from collections.abc import Sequence
from dataclasses import dataclass

from surrogate._claims import CLAIM_MARGIN, objective_size
from surrogate.optimization.building.trials import Trial
from surrogate.optimization.search.optimum import Optimum

_MOST_OF_IT = 0.3  # of an error: a unit's fit that causes more is named


@dataclass(frozen=True)
class Standard:
    """The `tolerance`, for a flowsheet whose objective has this `largest` size in its envelope."""

    tolerance: float
    largest: float

    def size(self, optimum: Optimum) -> float:
        return objective_size(optimum.objective, self.largest)

    def allowed(self, optimum: Optimum) -> float:
        """The error in the objective's own units."""
        return self.tolerance * self.size(optimum)

    def error(self, trial: Trial) -> float:
        """As a share of the objective."""
        return trial.error / self.size(trial.scenario.optimum)

    def excess(self, trial: Trial) -> float:
        """The error or the violation, as a multiple of the tolerance."""
        return max(self.error(trial), trial.violation) / self.tolerance

    def failed(self, trials: Sequence[Trial]) -> list[Trial]:
        """The worst first."""
        failed = [trial for trial in trials if CLAIM_MARGIN * self.excess(trial) > 1]
        return sorted(failed, key=self.excess, reverse=True)

    def describe(self, trial: Trial) -> str:
        """How a trial failed, as the end of a sentence on the surrogates."""
        if trial.failure:
            return f"the surrogates fail. {trial.failure}"
        if trial.breach and trial.violation >= self.error(trial):
            text = f"they break {trial.breach.name!r} by {trial.violation:.2g} of its size."
        else:
            text = f"the objective is off by {self.error(trial):.2g} of its value."
        if self.excess(trial) <= 1:
            text += f" A claim needs a margin of {CLAIM_MARGIN:g}."
        return text


def advise(trial: Trial) -> str:
    """For one that failed although the budget was not used up."""
    errors = trial.fit_errors
    culprit = max(errors, key=errors.__getitem__, default=None)
    if culprit is not None and errors[culprit] > _MOST_OF_IT * trial.error:
        return f"Most of it is the fit of {culprit.name!r}: look for noise or a kink there."
    return "Leave setpoints to the build if you fixed any, or narrow the envelope."
