"""The acceptance criterion of a build, and the messages for a tolerance that is not met."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate._acceptance import ACCEPTANCE_MARGIN, objective_scale
from surrogate._tolerances import NOISE_MARGIN
from surrogate.optimization.building.envelope import Envelope
from surrogate.optimization.building.from_runs.validation import ScenarioCheck, output_noise
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum

_DOMINANT_FRACTION = 0.3  # of an error: a unit's fit that causes more is named


@dataclass(frozen=True)
class AcceptanceCriterion:
    """A relative `tolerance`, for an objective of this `largest` magnitude in the envelope.

    One that `allows_for_noise` asks for nothing finer than a check can show through the units'
    noise. Refinement aims at that, since it can do no better, but the user asked for more.
    """

    tolerance: float
    largest: float
    allows_for_noise: bool = False

    def relaxed_for_noise(
        self, optima: Sequence[RigorousOptimum], checks: Sequence[ScenarioCheck]
    ) -> "AcceptanceCriterion":
        """Return the criterion with the finest tolerance that the noise allows, if coarser."""
        noises = [*map(self.noise, optima), *(check.limit_noise for check in checks)]
        uncertainty = NOISE_MARGIN * max(noises)
        tolerance = (
            ACCEPTANCE_MARGIN * uncertainty if uncertainty > self.tolerance else self.tolerance
        )
        return replace(self, tolerance=tolerance, allows_for_noise=True)

    def scale(self, optimum: RigorousOptimum) -> float:
        """Return the objective's scale at an optimum."""
        return objective_scale(optimum.objective, self.largest)

    def allowed(self, optimum: RigorousOptimum) -> float:
        """Return the allowed error, in the objective's own units."""
        return self._tolerance_with_noise(self.noise(optimum)) * self.scale(optimum)

    def noise(self, optimum: RigorousOptimum) -> float:
        """Return the objective's standard deviation, relative to its scale."""
        return float(np.linalg.norm(list(_noise_contributions(optimum).values()))) / self.scale(
            optimum
        )

    def _tolerance_with_noise(self, noise: float) -> float:
        least = ACCEPTANCE_MARGIN * NOISE_MARGIN * noise if self.allows_for_noise else 0.0
        return max(self.tolerance, least)

    def error(self, check: ScenarioCheck) -> float:
        """Return a check's error, relative to the objective's scale."""
        return check.error / self.scale(check.scenario.optimum)

    def error_ratio(self, check: ScenarioCheck) -> float:
        """Return the larger of the error and the violation, as a multiple of what is allowed."""
        error = check.error / self.allowed(check.scenario.optimum)
        return max(error, check.violation / self._tolerance_with_noise(check.limit_noise))

    def failed(self, checks: Sequence[ScenarioCheck]) -> list[ScenarioCheck]:
        """Return the checks that fail, the worst first."""
        failed = [check for check in checks if ACCEPTANCE_MARGIN * self.error_ratio(check) > 1]
        return sorted(failed, key=self.error_ratio, reverse=True)

    def describe(self, check: ScenarioCheck) -> str:
        """Return how a check failed, as the end of a sentence on the surrogates."""
        if check.failure:
            return f"the surrogates fail. {check.failure}"
        if check.worst_violation and check.violation >= self.error(check):
            name = check.worst_violation.name
            text = f"they violate {name!r} by {check.violation:.2g} of its scale."
        else:
            text = f"the objective is off by {self.error(check):.2g} of its value."
        if self.error_ratio(check) <= 1:
            text += f" Acceptance needs a margin of {ACCEPTANCE_MARGIN:g}."
        return text


def _describe_noise(
    checks: Sequence[ScenarioCheck], criterion: AcceptanceCriterion, *, is_cause: bool
) -> str:
    """Return a message if noise hides errors as large as the tolerance, or `is_cause` of any."""
    if not checks:
        return ""
    optimum = max((check.scenario.optimum for check in checks), key=criterion.noise)
    of_objective, of_limits = criterion.noise(optimum), max(check.limit_noise for check in checks)
    uncertainty = NOISE_MARGIN * max(of_objective, of_limits)
    if uncertainty <= criterion.tolerance and not is_cause:
        return ""
    contributions = _noise_contributions(optimum)
    name = max(contributions, key=contributions.__getitem__).name
    what = "the objective" if of_objective >= of_limits else "a constraint"
    return (
        f"noise or rounding, most of all in {name!r}, makes {what} uncertain by {uncertainty:.2g} "
        "of its scale. Have the unit give more digits, or ask for a tolerance above "
        f"{ACCEPTANCE_MARGIN * uncertainty:.2g}."
    )


def _noise_contributions(optimum: RigorousOptimum) -> dict[Unit, float]:
    return {
        unit: float(np.linalg.norm(prices * output_noise(unit, optimum)))
        for unit, prices in optimum.prices.items()
    }


def describe_shortfalls(
    checks: Sequence[ScenarioCheck],
    requested: AcceptanceCriterion,
    attainable: AcceptanceCriterion,
    envelope: Envelope,
    advice: str,
) -> Iterator[str]:
    """Yield the reasons why the checks do not confirm the `requested` criterion.

    Any `advice` is on a budget that ran out.
    """
    failed = attainable.failed(checks)
    is_cause = not failed and bool(requested.failed(checks))
    if noise := _describe_noise(checks, requested, is_cause=is_cause):
        yield noise
    if failed:
        worst = failed[0]
        location = envelope.describe(worst.scenario.values) or "nominal"
        yield f"at {location}, {requested.describe(worst)} {advice or _advise(worst)}"


def _advise(check: ScenarioCheck) -> str:
    """Return advice for a check that failed although the budget was not used up."""
    errors = check.fit_errors
    worst_unit = max(errors, key=errors.__getitem__, default=None)
    if worst_unit is not None and errors[worst_unit] > _DOMINANT_FRACTION * check.error:
        return f"Most of it is the fit of {worst_unit.name!r}: look for noise or a kink there."
    return "Leave setpoints to the build if you fixed any, or narrow the envelope."
