"""A plan and a fit for each unit, and how they are changed between the rounds of a build."""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.building.acceptance import AcceptanceCriterion
from surrogate.optimization.building.controlled_variables import choose_c
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.building.fits import UnitFit
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.plans import OptimalStates, UnitPlan
from surrogate.optimization.building.remedies import Remedies
from surrogate.optimization.building.setpoint_selection import (
    Key,
    Setpoint,
    setpoints_to_release,
    try_holding,
)
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import TrustRegionSearch
from surrogate.sampling.runner import Runner

_LOSS_SHARE, _FIT_SHARE = 0.4, 0.3  # of the tolerance, for holding setpoints and for the fits
_LEAST_LOSS_SHARE = 0.03
_STRICTER, _WIDER = 3, 2  # the factors by which a remedy cuts that share, and widens a range
_SLOW_FIT = 3.0  # times its due, after all the samples that it took on its own


class Planner:
    """The `training` scenarios, which may grow, shape the `plans`, and the plans give the `fits`.

    `other_solves` counts all that the present fits do not hold.
    """

    def __init__(
        self,
        search: TrustRegionSearch,
        envelope: Envelope,
        training: Sequence[Scenario],
        *,
        options: BuildOptions,
        runner: Runner,
    ) -> None:
        self._search, self._envelope, self._training = search, envelope, training
        self._options, self._runner = options, runner
        self.plans = {m: self._first_plan(m) for m in search.members if m.options}
        self.fits: dict[Unit, UnitFit] = {}
        self.other_solves = search.solves
        self._loss_share = _LOSS_SHARE
        self._tried_plain: set[Unit] = set()

    @property
    def solves(self) -> int:
        return self.other_solves + sum(fit.solves for fit in self.fits.values())

    def apply(self, remedies: Remedies, standard: AcceptanceCriterion) -> None:
        before = {member: set(plan.released) for member, plan in self.plans.items()}
        if remedies.hold_less:
            self._loss_share /= _STRICTER
        if self._loss_share < _LEAST_LOSS_SHARE:  # the local models do not see what holding costs
            remedies.release |= set(self.plans)
        for member in remedies.release:
            self.plans[member].release_all()
        for member, ports in remedies.widen.items():
            self.plans[member].generosity *= _WIDER
            self.plans[member].varied_anyway |= ports
        visits, changed = self._settle_setpoints(standard), False
        for member, plan in self.plans.items():
            fit = self.fits.get(member)
            is_replanned = plan.released != before[member] or member in remedies.widen
            if fit is None or is_replanned or not fit.covers(visits[member].signals):
                self._fit_anew(plan, visits[member])
                changed = True
                continue
            fit.aim_at(visits[member])
            if member in remedies.refine:
                fit.refine(remedies.refine[member])
                changed = True
        if any(remedies.summary) and not changed:  # or the next round would only repeat this one
            for fit in self.fits.values():
                fit.refine()

    def try_plain_inputs(self, standard: AcceptanceCriterion) -> None:
        """Over a wide envelope a linear c can fold, or bend the response more than the inputs do.

        Where samples fail or the fit is slow, the inputs are tried as c, and the better stays.
        """
        kept = {}
        for member, fit in self.fits.items():
            failed, excess = fit.faults
            is_poor = (failed > 0 and not fit.surface.engine.fallible) or excess > _SLOW_FIT
            if is_poor and self.plans[member].has_alternative and member not in self._tried_plain:
                kept[member] = self.plans[member], fit
        if not kept or self.solves >= self._options.max_solves:
            return
        self._tried_plain.update(kept)
        self.plans |= {member: self._first_plan(member, plain=True) for member in kept}
        visits = self._settle_setpoints(standard)
        for member, (plan, fit) in kept.items():
            self._fit_anew(self.plans[member], visits[member])
            if fit.faults <= self.fits[member].faults:
                self.other_solves += self.fits[member].solves - fit.solves
                self.plans[member], self.fits[member] = plan, fit
        self.apply(Remedies(), standard)

    def _optimal(self, member: Unit) -> Array:
        return np.array([scenario.optimum.sites[member].values for scenario in self._training])

    def _first_plan(self, member: Unit, *, plain: bool = False) -> UnitPlan:
        optima = [scenario.optimum for scenario in self._training]
        plan = UnitPlan(member, *choose_c(member, optima, plain=plain))
        plan.centre_setpoints(self._optimal(member))
        # Where nothing moves, a surrogate of one point would serve no one.
        if not self._envelope.axes:
            plan.varied_anyway = {v.name for v in plan.anchor.disturbances if v.value}
        return plan

    def _fixed_setpoints(self, *, given: bool) -> dict[Key, Setpoint]:
        found: dict[Key, Setpoint] = {}
        for member, plan in self.plans.items():
            found |= plan.fixed_setpoints(self._optimal(member), given=given)
        return found

    def _settle_setpoints(self, standard: AcceptanceCriterion) -> dict[Unit, OptimalStates]:
        """Release those that cost too much, and see where the optima move with the others held."""
        search, optima = self._search, [scenario.optimum for scenario in self._training]
        imposed = self._fixed_setpoints(given=True)
        candidates, allowed = self._fixed_setpoints(given=False), standard.allowed
        released = setpoints_to_release(
            search, optima, candidates, imposed, lambda o: self._loss_share * allowed(o)
        )
        for member, number in released:
            self.plans[member].released.add(number)
        visited = [(optimum, optimum.signals) for optimum in optima]
        if held := self._fixed_setpoints(given=False) | imposed:
            moved = ((optimum, try_holding(search, optimum, held).values) for optimum in optima)
            visited += [(optimum, signals) for optimum, signals in moved if signals]
        share = _FIT_SHARE / np.sqrt(len(self.plans))  # the units' errors are independent
        return {
            member: OptimalStates(
                signals=np.array([signals[member] for _, signals in visited]),
                weights=np.array([o.prices[member] / (share * allowed(o)) for o, _ in visited]),
                prices=optima[0].prices[member],
            )
            for member in self.plans
        }

    def _fit_anew(self, plan: UnitPlan, visits: OptimalStates) -> None:
        member = plan.member
        fit = UnitFit(plan, visits, runner=self._runner, seed=self._options.seed)
        if member in self.fits:
            self.other_solves += self.fits[member].solves
        self.fits[member] = fit
        left = self._options.max_solves - self.solves
        fit.refine_as_needed(fit.solves + left // len(self.plans))
