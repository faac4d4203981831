"""Allocation of a build's error budget, and refinement of the units' plans and fits."""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.building.from_runs.acceptance import AcceptanceCriterion
from surrogate.optimization.building.from_runs.adaptive_fitting import UnitFit
from surrogate.optimization.building.from_runs.controlled_variables import choose_unit_controls
from surrogate.optimization.building.from_runs.error_attribution import CorrectiveActions
from surrogate.optimization.building.from_runs.sampling_plan import PricedStates, UnitPlan
from surrogate.optimization.building.from_runs.setpoint_selection import (
    Setpoint,
    SetpointKey,
    setpoint_loss,
    setpoints_to_release,
)
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import TrustRegionSearch
from surrogate.sampling.runner import Runner

_LOSS_FRACTION, _FIT_FRACTION = 0.4, 0.3  # of the tolerance, for fixed setpoints and for the fits
_MIN_LOSS_FRACTION = 0.03
_TIGHTENING, _WIDENING = 3, 2  # the factors on that fraction and on a range's margins
_POOR_FIT_RATIO = 3.0  # times the allowed error, after the fit's own refinement


class ErrorBudget:
    """The `plans` that follow from the `training` scenarios, and the `fits` that follow from them.

    The training set may grow. `other_solves` counts the solves that are not in the current fits.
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
        self.plans = {unit: self._first_plan(unit) for unit in search.units if unit.options}
        self.fits: dict[Unit, UnitFit] = {}
        self.other_solves = search.solves
        self._loss_fraction = _LOSS_FRACTION
        self._tried_plain: set[Unit] = set()

    @property
    def solves(self) -> int:
        """The number of solves so far, without those for validation."""
        return self.other_solves + sum(fit.solves for fit in self.fits.values())

    def apply(self, actions: CorrectiveActions, criterion: AcceptanceCriterion) -> None:
        """Apply the corrective actions to the plans, and bring the fits up to date."""
        before = {unit: set(plan.released) for unit, plan in self.plans.items()}
        if actions.fix_fewer:
            self._loss_fraction /= _TIGHTENING
        if self._loss_fraction < _MIN_LOSS_FRACTION:  # the local models underestimate the loss
            actions.release |= set(self.plans)
        for unit in actions.release:
            self.plans[unit].release_all()
        for unit, ports in actions.widen.items():
            self.plans[unit].margin_factor *= _WIDENING
            self.plans[unit].forced_axes |= ports
        optimal_states, changed = self._select_setpoints(criterion), False
        for unit, plan in self.plans.items():
            fit = self.fits.get(unit)
            is_replanned = plan.released != before[unit] or unit in actions.widen
            if fit is None or is_replanned or not fit.covers(optimal_states[unit].signals):
                self._refit(plan, optimal_states[unit])
                changed = True
                continue
            fit.set_importance(optimal_states[unit])
            if unit in actions.refine:
                fit.refine(actions.refine[unit])
                changed = True
        if any(actions.summary) and not changed:  # or the next round would only repeat this one
            for fit in self.fits.values():
                fit.refine()

    def try_plain_inputs(self, criterion: AcceptanceCriterion) -> None:
        """Try the inputs as c where samples fail or a fit converges slowly, and keep the better.

        Over a wide envelope a linear c can fold, or make the response more nonlinear than the
        inputs do.
        """
        previous = {}
        for unit, fit in self.fits.items():
            failed, error_ratio = fit.quality
            is_poor = (
                failed > 0 and not fit.surface.engine.fallible
            ) or error_ratio > _POOR_FIT_RATIO
            if is_poor and self.plans[unit].has_alternative and unit not in self._tried_plain:
                previous[unit] = self.plans[unit], fit
        if not previous or self.solves >= self._options.max_solves:
            return
        self._tried_plain.update(previous)
        self.plans |= {unit: self._first_plan(unit, plain=True) for unit in previous}
        optimal_states = self._select_setpoints(criterion)
        for unit, (plan, fit) in previous.items():
            self._refit(self.plans[unit], optimal_states[unit])
            if fit.quality <= self.fits[unit].quality:
                self.other_solves += self.fits[unit].solves - fit.solves
                self.plans[unit], self.fits[unit] = plan, fit
        self.apply(CorrectiveActions(), criterion)

    def _optimal_signals(self, unit: Unit) -> Array:
        return np.array(
            [scenario.optimum.taylor_models[unit].values for scenario in self._training]
        )

    def _first_plan(self, unit: Unit, *, plain: bool = False) -> UnitPlan:
        optima = [scenario.optimum for scenario in self._training]
        plan = UnitPlan(unit, *choose_unit_controls(unit, optima, plain=plain))
        plan.centre_setpoints(self._optimal_signals(unit))
        # Where nothing varies, a surrogate of one point would serve no one.
        if not self._envelope.axes:
            plan.forced_axes = {v.name for v in plan.operating_point.disturbances if v.value}
        return plan

    def _fixed_setpoints(self, *, given: bool) -> dict[SetpointKey, Setpoint]:
        setpoints: dict[SetpointKey, Setpoint] = {}
        for unit, plan in self.plans.items():
            setpoints |= plan.fixed_setpoints(self._optimal_signals(unit), given=given)
        return setpoints

    def _select_setpoints(self, criterion: AcceptanceCriterion) -> dict[Unit, PricedStates]:
        """Release the setpoints with too much loss, and return the optima with the rest fixed."""
        search, optima = self._search, [scenario.optimum for scenario in self._training]
        imposed = self._fixed_setpoints(given=True)
        candidates, allowed = self._fixed_setpoints(given=False), criterion.allowed
        released = setpoints_to_release(
            search, optima, candidates, imposed, lambda o: self._loss_fraction * allowed(o)
        )
        for unit, number in released:
            self.plans[unit].released.add(number)
        optimal_signals = [(optimum, optimum.signals) for optimum in optima]
        if fixed := self._fixed_setpoints(given=False) | imposed:
            shifted = (
                (optimum, setpoint_loss(search, optimum, fixed).values) for optimum in optima
            )
            optimal_signals += [(optimum, signals) for optimum, signals in shifted if signals]
        fraction = _FIT_FRACTION / np.sqrt(len(self.plans))  # the units' errors are independent
        return {
            unit: PricedStates(
                signals=np.array([signals[unit] for _, signals in optimal_signals]),
                weights=np.array(
                    [o.prices[unit] / (fraction * allowed(o)) for o, _ in optimal_signals]
                ),
                prices=optima[0].prices[unit],
            )
            for unit in self.plans
        }

    def _refit(self, plan: UnitPlan, optimal_states: PricedStates) -> None:
        unit = plan.unit
        fit = UnitFit(plan, optimal_states, runner=self._runner, seed=self._options.seed)
        if unit in self.fits:
            self.other_solves += self.fits[unit].solves
        self.fits[unit] = fit
        left = self._options.max_solves - self.solves
        fit.refine_to_tolerance(fit.solves + left // len(self.plans))
