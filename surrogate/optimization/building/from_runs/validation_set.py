"""The validation set of a build: random scenarios that no surrogate has been checked in."""

from collections.abc import Callable, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.building.envelope import Envelope, Scenario, ScenarioOptima
from surrogate.optimization.building.from_runs.acceptance import AcceptanceCriterion
from surrogate.optimization.building.from_runs.validation import ScenarioCheck

_MAX_CENTRES, _MIN_ERROR_RATIO = 3, 0.15  # of the scenarios around which more are drawn


class ValidationSet:
    """Validation scenarios, whose rigorous optima are cached until they are used.

    Those optima are most of a build's cost. `affords` says whether there are runs for one more
    optimum, and then for so many checks. Once there are not, fewer scenarios are returned, and
    `is_cut_short` is set.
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
        self._unused: list[Scenario] = []
        self.is_cut_short = False

    def draw(self, count: int) -> list[Scenario]:
        """Return `count` unused scenarios from the whole envelope, drawing new ones as needed."""
        if missing := count - len(self._unused):
            points = self._envelope.for_validation(missing, self._random)
            self._unused += self._solve(points, "optima for validation", len(self._unused))
        return list(self._unused)

    def discard(self, checks: Sequence[ScenarioCheck]) -> None:
        """Remove the scenarios that these checks have used."""
        used = {check.scenario for check in checks}
        self._unused = [scenario for scenario in self._unused if scenario not in used]

    def draw_near_worst(
        self, validated: Sequence[ScenarioCheck], criterion: AcceptanceCriterion
    ) -> list[Scenario]:
        """Return half as many scenarios again, near those that came closest to failing."""
        worst = sorted(validated, key=criterion.error_ratio, reverse=True)[:_MAX_CENTRES]
        centres = [
            check.scenario.values
            for check in worst
            if criterion.error_ratio(check) > _MIN_ERROR_RATIO
        ]
        if not centres or self.is_cut_short:
            return []
        points = self._envelope.around(np.array(centres), len(validated) // 2, self._random)
        return self._solve(points, "optima near the worst", 0)

    def _solve(self, points: Array, label: str, waiting: int) -> list[Scenario]:
        def should_continue(solved: int) -> bool:
            self.is_cut_short |= not self._affords(waiting + solved + 1)
            return not self.is_cut_short

        return self._optima.solve(points, f"{self._name}: {label}", should_continue)
