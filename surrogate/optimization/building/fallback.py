"""The units that stay rigorous after a build has missed its tolerance."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager

import numpy as np

from surrogate.errors import SolveError
from surrogate.generation.rigorous_surface import surface_of_inputs
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.building.acceptance import AcceptanceCriterion
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.building.remedies import Remedies
from surrogate.optimization.building.validation import ScenarioCheck
from surrogate.optimization.checks.recycles import Recycles
from surrogate.optimization.checks.rigorous_check import decisions_of
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch
from surrogate.sampling.runner import Runner

# Puts the surrogates of all units but these into the flowsheet, for the length of a with block.
Installer = Callable[[Collection[Unit]], AbstractContextManager[None]]


class Fallback:
    """It tries flowsheets in which some units are rigorous, in the build's own `scenarios`.

    `solves` counts those of its searches. The Runner counts the others.
    """

    def __init__(
        self,
        wiring: Wiring,
        envelope: Envelope,
        scenarios: Sequence[Scenario],
        standard: AcceptanceCriterion,
        *,
        install: Installer,
        runner: Runner,
    ) -> None:
        self._wiring, self._envelope, self._scenarios = wiring, envelope, scenarios
        self._standard, self._install, self._runner = standard, install, runner
        self.solves = 0

    def rigorous_units(
        self, built: Sequence[Unit], failed: Sequence[ScenarioCheck], remedies: Remedies
    ) -> list[Unit]:
        """Return those of the `built` units that cannot use their surrogates.

        The units that the `remedies` name are enough if the others then meet the tolerance. Failing
        that, all with equations stay rigorous. A simulator's runs are dear, so it keeps its
        surrogate as long as that gives an optimum.
        """
        with_equations = [member for member in built if FullSpaceNLP.is_possible([member])]
        if len(with_equations) == len(built):
            named = {*remedies.refine, *remedies.widen, *remedies.release}
            blamed = [member for member in built if member in named]
            is_enough = 0 < len(blamed) < len(built) and self._passes(blamed, self._is_accurate)
            return blamed if is_enough else with_equations
        if not any(trial.has_no_optimum for trial in failed):
            return with_equations
        if with_equations and self._passes(with_equations, lambda *_: True):
            return with_equations
        return list(built)

    def _passes(
        self, rigorous: list[Unit], test: Callable[[Scenario, RigorousOptimum], bool]
    ) -> bool:
        """Return whether each scenario has an optimum that passes the `test`."""
        nominal = self._scenarios[0].optimum
        with self._install(rigorous):
            frame = GlassBoxNLP(self._wiring)
            search = TrustRegionSearch(frame, rigorous, self._runner)
            try:
                for scenario in self._scenarios:
                    given = frame.given(self._envelope.variables, scenario.values)
                    if not test(scenario, search.solve(given, frame.present(), nominal.signals)):
                        return False
            except SolveError:
                return False
            finally:
                self.solves += search.solves
        return True

    def _is_accurate(self, scenario: Scenario, found: RigorousOptimum) -> bool:
        """Return whether the decisions meet the tolerance on the rigorous models."""
        frame, x = found.frame, found.x
        surfaces = {m: m.surface_for(self._runner) for m in frame.members if m.surface}
        for member, site in found.sites.items():
            assert member.engine is not None
            surfaces[member] = surface_of_inputs(member.engine, site, self._runner)
        recycles = Recycles(frame, surfaces)
        state = recycles.converge(frame, x, decisions_of(frame, recycles, x))
        errors = np.array([found.objective, frame.objective(state.x)]) - scenario.optimum.objective
        breach = max(recycles.breaches(frame, state), key=lambda b: b.share, default=None)
        return not self._standard.failed(
            [ScenarioCheck(scenario, float(np.abs(errors).max()), breach)]
        )
