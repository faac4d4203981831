"""The scenarios on which a tolerance is claimed, which no surrogate has been tried in before."""

from collections.abc import Callable, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.building.acceptance import AcceptanceCriterion
from surrogate.optimization.building.envelope import Envelope, Scenario, ScenarioOptima
from surrogate.optimization.building.validation import ScenarioCheck

_MOST_SUSPECTS, _SUSPECT = 3, 0.15  # fresh scenarios to look around, and their least excess


class ValidationSet:
    """Their optima are most of a build's cost, so one that no trial has seen is kept.

    `affords` says whether there are runs for one more optimum, and then for so many trials. Once
    there are not, fewer scenarios are given, and that `is_cut_short`.
    """

    def __init__(
        self,
        name: str,
        envelope: Envelope,
        optima: ScenarioOptima,
        seed: int,
        affords: Callable[[int], bool],
    ) -> None:
        self._name, self._envelope, self._optima, self._affords = name, envelope, optima, affords
        self._random = np.random.default_rng([seed, 1])
        self._unseen: list[Scenario] = []
        self.is_cut_short = False

    def anywhere(self, count: int) -> list[Scenario]:
        if missing := count - len(self._unseen):
            points = self._envelope.for_validation(missing, self._random)
            self._unseen += self._solve(points, "optima for validation", len(self._unseen))
        return list(self._unseen)

    def forget(self, trials: Sequence[ScenarioCheck]) -> None:
        seen = {trial.scenario for trial in trials}
        self._unseen = [scenario for scenario in self._unseen if scenario not in seen]

    def near_the_worst(
        self, validated: Sequence[ScenarioCheck], standard: AcceptanceCriterion
    ) -> list[Scenario]:
        """Half as many again, near those that came closest to failing."""
        worst = sorted(validated, key=standard.excess, reverse=True)[:_MOST_SUSPECTS]
        suspects = [trial.scenario.values for trial in worst if standard.excess(trial) > _SUSPECT]
        if not suspects or self.is_cut_short:
            return []
        points = self._envelope.around(np.array(suspects), len(validated) // 2, self._random)
        return self._solve(points, "optima near the worst", 0)

    def _solve(self, points: Array, label: str, waiting: int) -> list[Scenario]:
        def may_go_on(found: int) -> bool:
            self.is_cut_short |= not self._affords(waiting + found + 1)
            return not self.is_cut_short

        return self._optima.solve(points, f"{self._name}: {label}", may_go_on)
