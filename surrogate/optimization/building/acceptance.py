"""Whether trials meet a build's tolerance, and what to tell the user if they do not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._claims import CLAIM_MARGIN, objective_size
from surrogate._tolerances import NOISE_MARGIN
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.validation import ScenarioCheck, output_noise
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum

_MOST_OF_IT = 0.3  # of an error: a unit's fit that causes more is named


@dataclass(frozen=True)
class AcceptanceCriterion:
    """The `tolerance`, for a flowsheet whose objective has this `largest` size in its envelope.

    One that `spares_noise` asks for nothing finer than the units' noise lets a trial show. That is
    what to work towards, since no remedy can do more, but it is not what was asked for.
    """

    tolerance: float
    largest: float
    spares_noise: bool = False

    def within_reach(
        self, optima: Sequence[RigorousOptimum], trials: Sequence[ScenarioCheck]
    ) -> "AcceptanceCriterion":
        """Where noise rules out the claim anyway, with the finest tolerance that it allows."""
        noises = [*map(self.noise, optima), *(trial.limit_noise for trial in trials)]
        blur = NOISE_MARGIN * max(noises)
        tolerance = CLAIM_MARGIN * blur if blur > self.tolerance else self.tolerance
        return replace(self, tolerance=tolerance, spares_noise=True)

    def size(self, optimum: RigorousOptimum) -> float:
        return objective_size(optimum.objective, self.largest)

    def allowed(self, optimum: RigorousOptimum) -> float:
        """The error in the objective's own units."""
        return self._widened(self.noise(optimum)) * self.size(optimum)

    def noise(self, optimum: RigorousOptimum) -> float:
        """The standard deviation of the objective, as a share of it."""
        return float(np.linalg.norm(list(_priced_noise(optimum).values()))) / self.size(optimum)

    def _widened(self, noise: float) -> float:
        least = CLAIM_MARGIN * NOISE_MARGIN * noise if self.spares_noise else 0.0
        return max(self.tolerance, least)

    def error(self, trial: ScenarioCheck) -> float:
        """As a share of the objective."""
        return trial.error / self.size(trial.scenario.optimum)

    def excess(self, trial: ScenarioCheck) -> float:
        """The error or the violation, as a multiple of what is allowed."""
        error = trial.error / self.allowed(trial.scenario.optimum)
        return max(error, trial.violation / self._widened(trial.limit_noise))

    def failed(self, trials: Sequence[ScenarioCheck]) -> list[ScenarioCheck]:
        """The worst first."""
        failed = [trial for trial in trials if CLAIM_MARGIN * self.excess(trial) > 1]
        return sorted(failed, key=self.excess, reverse=True)

    def describe(self, trial: ScenarioCheck) -> str:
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


def _describe_noise(
    trials: Sequence[ScenarioCheck], standard: AcceptanceCriterion, *, is_to_blame: bool
) -> str:
    """Empty unless noise hides errors as large as the tolerance, or else `is_to_blame` for some."""
    if not trials:
        return ""
    optimum = max((trial.scenario.optimum for trial in trials), key=standard.noise)
    of_objective, of_limits = standard.noise(optimum), max(t.limit_noise for t in trials)
    blur = NOISE_MARGIN * max(of_objective, of_limits)
    if blur <= standard.tolerance and not is_to_blame:
        return ""
    parts = _priced_noise(optimum)
    name = max(parts, key=parts.__getitem__).name
    what = "the objective" if of_objective >= of_limits else "a constraint"
    return (
        f"noise or rounding, most of all in {name!r}, blurs {what} by {blur:.2g} of its size. Have "
        f"the unit give more digits, or ask for a tolerance above {CLAIM_MARGIN * blur:.2g}."
    )


def _priced_noise(optimum: RigorousOptimum) -> dict[Unit, float]:
    return {
        member: float(np.linalg.norm(prices * output_noise(member, optimum)))
        for member, prices in optimum.prices.items()
    }


def shortfalls(
    trials: Sequence[ScenarioCheck],
    asked: AcceptanceCriterion,
    aimed_at: AcceptanceCriterion,
    envelope: Envelope,
    advice: str,
) -> Iterator[str]:
    """Why the trials do not confirm what was `asked`. Any `advice` is on a budget that ran out."""
    failed = aimed_at.failed(trials)
    is_to_blame = not failed and bool(asked.failed(trials))
    if noise := _describe_noise(trials, asked, is_to_blame=is_to_blame):
        yield noise
    if failed:
        worst = failed[0]
        place = envelope.describe(worst.scenario.values) or "nominal"
        yield f"at {place}, {asked.describe(worst)} {advice or _advise(worst)}"


def _advise(trial: ScenarioCheck) -> str:
    """For one that failed although the budget was not used up."""
    errors = trial.fit_errors
    culprit = max(errors, key=errors.__getitem__, default=None)
    if culprit is not None and errors[culprit] > _MOST_OF_IT * trial.error:
        return f"Most of it is the fit of {culprit.name!r}: look for noise or a kink there."
    return "Leave setpoints to the build if you fixed any, or narrow the envelope."
