"""Selection of the units that stay rigorous when a build does not meet its tolerance."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager

import numpy as np

from surrogate.errors import SolveError
from surrogate.generation.surface_reconstruction import surface_of_inputs
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.building.from_runs.acceptance import AcceptanceCriterion
from surrogate.optimization.building.from_runs.error_attribution import CorrectiveActions
from surrogate.optimization.building.from_runs.validation import ScenarioCheck
from surrogate.optimization.checks.recycles import Recycles
from surrogate.optimization.checks.rigorous_check import choose_decisions
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch
from surrogate.sampling.runner import Runner

# Puts the surrogates of all units but these into the flowsheet, for the length of a with block.
Installer = Callable[[Collection[Unit]], AbstractContextManager[None]]


class Fallback:
    """A test of partly rigorous flowsheets in the build's own `scenarios`.

    `solves` counts the solves of its searches. The Runner counts the others.
    """

    def __init__(
        self,
        wiring: Wiring,
        envelope: Envelope,
        scenarios: Sequence[Scenario],
        criterion: AcceptanceCriterion,
        *,
        install: Installer,
        runner: Runner,
    ) -> None:
        self._wiring, self._envelope, self._scenarios = wiring, envelope, scenarios
        self._criterion, self._install, self._runner = criterion, install, runner
        self.solves = 0

    def rigorous_units(
        self, built: Sequence[Unit], failed: Sequence[ScenarioCheck], actions: CorrectiveActions
    ) -> list[Unit]:
        """Return those of the `built` units that cannot use their surrogates.

        The units that the `actions` name are enough if the others then meet the tolerance. Failing
        that, all with equations stay rigorous. A simulator's runs are expensive, so it keeps its
        surrogate as long as that gives an optimum.
        """
        with_equations = [unit for unit in built if FullSpaceNLP.is_possible([unit])]
        if len(with_equations) == len(built):
            named = {*actions.refine, *actions.widen, *actions.release}
            responsible = [unit for unit in built if unit in named]
            is_enough = 0 < len(responsible) < len(built) and self._passes(
                responsible, self._is_accurate
            )
            return responsible if is_enough else with_equations
        if not any(check.has_no_optimum for check in failed):
            return with_equations
        if with_equations and self._passes(with_equations, lambda *_: True):
            return with_equations
        return list(built)

    def _passes(
        self, rigorous: list[Unit], test: Callable[[Scenario, RigorousOptimum], bool]
    ) -> bool:
        """Return True if each scenario has an optimum that passes the `test`."""
        nominal = self._scenarios[0].optimum
        with self._install(rigorous):
            glass_box = GlassBoxNLP(self._wiring)
            search = TrustRegionSearch(glass_box, rigorous, self._runner)
            try:
                for scenario in self._scenarios:
                    given = glass_box.with_given(self._envelope.variables, scenario.values)
                    if not test(
                        scenario, search.solve(given, glass_box.current_values(), nominal.signals)
                    ):
                        return False
            except SolveError:
                return False
            finally:
                self.solves += search.solves
        return True

    def _is_accurate(self, scenario: Scenario, optimum: RigorousOptimum) -> bool:
        """Return True if the decisions meet the tolerance on the rigorous models."""
        glass_box, x = optimum.glass_box, optimum.x
        surfaces = {
            unit: unit.surface_for(self._runner) for unit in glass_box.units if unit.surface
        }
        for unit, taylor in optimum.taylor_models.items():
            assert unit.engine is not None
            surfaces[unit] = surface_of_inputs(unit.engine, taylor, self._runner)
        recycles = Recycles(glass_box, surfaces)
        state = recycles.converge(glass_box, x, choose_decisions(glass_box, recycles, x))
        errors = (
            np.array([optimum.objective, glass_box.objective(state.x)]) - scenario.optimum.objective
        )
        worst_violation = max(
            recycles.violations(glass_box, state),
            key=lambda violation: violation.relative,
            default=None,
        )
        return not self._criterion.failed(
            [ScenarioCheck(scenario, float(np.abs(errors).max()), worst_violation)]
        )
