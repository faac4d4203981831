"""A trust-region funnel method for flowsheets of rigorous units.

It follows Eason and Biegler (AIChE J. 62, 2016), with the funnel of Hameed and others (arXiv
2509.01651) in place of their filter. An iteration optimizes the flowsheet on quadratic local models
within a trust region, and then solves each unit alone at the result. The recycles are thus closed
on the local models only. The residual against the rigorous units is the infeasibility.

A step that predicts a lower objective must stay inside the funnel, a shrinking bound on the
infeasibility, and must achieve a fraction of its predicted reduction. Any other step must reduce
the infeasibility. While the subproblem is infeasible, steps only restore feasibility.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.unit_solver import TaylorModel, UnitError
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.optimization.trust_region.local_models import QuadraticModel, UnitTrustRegion
from surrogate.optimization.trust_region.subproblem import (
    Subproblem,
    SubproblemData,
    SubproblemStep,
)

_MAX_SUBPROBLEM_FAILURES = 4  # in a row
_MIN_RADIUS = 1e-7
_FEASIBLE = 1e-8  # for each row, of its scale
_COMPATIBLE = 1e-6  # the slack below which the local models count as feasible
_STEP_TOLERANCE = 1e-3  # a quadratic model is then exact to about _FEASIBLE
_REDUCTION_TOLERANCE = 1e-8  # of the objective's scale
_ACCEPTED_RATIO, _ACCURATE_RATIO = 0.1, 0.7  # actual over predicted reduction
_INITIAL_FUNNEL_WIDTH = 1.0
_FUNNEL_MARGIN = 0.9
_SWITCHING_FACTOR = 1e-3  # an objective step reduces it by this times the squared infeasibility
_MIN_RESTORATION = 1e-4  # of the infeasibility: a smaller predicted reduction ends restoration
_RESTORATION_WINDOW = 12  # steps, over which the infeasibility must fall by...
_MIN_WINDOW_REDUCTION = 0.02  # ... this fraction
_FUNNEL_WIDTH_FACTOR = 1.25  # times the infeasibility at the end of restoration
_RESTORE_FIRST = 0.02  # of the smallest radius: a larger residual may not be removable within it
_INLET_ALLOWANCE = 3.0  # times the largest model error: an inlet may pass its bound by this
_NEAR_BOUND, _MIN_MULTIPLIER = 0.9, 1e-6  # of a step's bound, and of the objective's scale
_INACCURATE_FRACTION = 0.3  # of the largest error of any unit's model
_NEGLIGIBLE_STEP = 0.01 * _FEASIBLE  # a shorter step changes no row measurably
_UNEXPLAINED = "a unit has a kink, or more noise than it shows"

FunnelStatus = Literal["optimal", "infeasible", "stalled", "unfinished"]


@dataclass(frozen=True)
class FunnelIterate:
    """The flowsheet's variables x, and a Taylor model at a steady state of each unit.

    The two agree only at a feasible iterate.
    """

    x: Array
    taylor_models: Sequence[TaylorModel]


@dataclass(frozen=True)
class Iteration:
    """An accepted step, with its scaled maximum norm and the largest scaled residual after it."""

    iterate: FunnelIterate
    step_norm: float
    infeasibility: float


@dataclass(frozen=True)
class StepFailure:
    """The latest failure, in words. A unit may have `failed`, or Ipopt may have `diverged`."""

    text: str
    failed: bool = False
    diverged: bool = False


@dataclass(frozen=True)
class FunnelResult:
    """The final status and iterate, with the `data` and `step` of the last subproblem."""

    status: FunnelStatus
    iterate: FunnelIterate
    data: SubproblemData
    step: SubproblemStep
    failure: StepFailure | None
    iterations: list[Iteration]


@dataclass(frozen=True)
class _EvaluatedStep:
    """A step, the units' rigorous signals there, and each row's residual before and after."""

    step: SubproblemStep
    values: list[Array]
    before: Array
    after: Array


class Funnel:
    """The funnel iteration, which can be resumed. `progress` is called with the step count."""

    def __init__(
        self,
        subproblem: Subproblem,
        regions: Sequence[UnitTrustRegion],
        parameters: Array,
        progress: Callable[[int], None],
    ) -> None:
        self._subproblem, self._regions, self._parameters = subproblem, regions, parameters
        self._progress = progress
        self._width = np.inf
        self._failure: StepFailure | None = None
        self._iterations: list[Iteration] = []
        self._restored: list[float] = []  # each restoration step's relative reduction

    def run(self, iterate: FunnelIterate, max_steps: int) -> FunnelResult:
        """Iterate for at most `max_steps` more steps, counting the rejected ones too."""
        failures = 0
        for _ in range(max_steps):
            self._progress(len(self._iterations))
            data = self._subproblem.data_at(iterate.taylor_models, iterate.x, self._parameters)
            step = self._propose(data)
            failures = 0 if step.solution.ok else failures + 1
            if failures:
                diverged = step.solution.termination is IpoptTermination.DIVERGING
                self._failure = StepFailure(f"Ipopt: {step.solution.status}", diverged=diverged)
                for region in self._regions:
                    region.shrink(np.array([region.radius]))
            elif self._is_infeasible(data, step):
                return self._end("infeasible", iterate, data, step)
            elif evaluated := self._evaluate(data, step):
                converged = self._has_converged(data, evaluated)
                is_taken = converged or self._accepts(data, evaluated)
                if is_taken and (new := self._advance(iterate, evaluated)):
                    iterate = new
                    if converged and not enlarge_scales(self._regions, data, step):
                        return self._end("optimal", iterate, data, step)
            has_collapsed = any(region.radius < _MIN_RADIUS for region in self._regions)
            if has_collapsed or failures >= _MAX_SUBPROBLEM_FAILURES:
                self._failure = self._failure or StepFailure(_UNEXPLAINED)
                return self._end("stalled", iterate, data, step)
        return self._end("unfinished", iterate, data, step)

    def _end(
        self,
        status: FunnelStatus,
        iterate: FunnelIterate,
        data: SubproblemData,
        step: SubproblemStep,
    ) -> FunnelResult:
        return FunnelResult(status, iterate, data, step, self._failure, list(self._iterations))

    def _current_residuals(self, data: SubproblemData) -> Array:
        values = [model.taylor.values for model in data.models]
        return self._subproblem.residuals(data, data.x, values)

    def _propose(self, data: SubproblemData) -> SubproblemStep:
        """Return the next step. Restoration comes first if the subproblem may be infeasible.

        Ipopt is slow to find a problem infeasible.
        """
        subproblem, restored = self._subproblem, None
        narrowest = min((region.radius for region in self._regions), default=1.0)
        if self._current_residuals(data).max(initial=0.0) > _RESTORE_FIRST * narrowest:
            restored = subproblem.restore(data)
            if restored.solution.ok and restored.slack > _COMPATIBLE:
                return restored
        step = subproblem.optimize(data, restored if restored and restored.solution.ok else None)
        if step.solution.ok:
            return step
        restored = restored or subproblem.restore(data)
        has_work = self._current_residuals(data).max(initial=0.0) > _COMPATIBLE
        return restored if has_work and restored.solution.ok else step

    def _is_infeasible(self, data: SubproblemData, step: SubproblemStep) -> bool:
        """Return True if restoration has stalled with a constraint still violated."""
        if not step.restoring or step.slack <= _COMPATIBLE:
            return False
        infeasibility = self._subproblem.weights(data) @ self._current_residuals(data)
        at_rest = (
            infeasibility - step.slack <= _MIN_RESTORATION * infeasibility
            and not self._is_trust_region_active(data, step)
        )
        recent = self._restored[-_RESTORATION_WINDOW:]
        return at_rest or (
            len(recent) == _RESTORATION_WINDOW and sum(recent) < _MIN_WINDOW_REDUCTION
        )

    def _evaluate(self, data: SubproblemData, step: SubproblemStep) -> _EvaluatedStep | None:
        """Solve the units at a step. Return None if the subproblem has changed as a result."""
        triples = list(zip(self._regions, data.models, step.unit_steps))
        values = []
        for region, model, unit_step in triples:
            try:
                values.append(_solve(region, model, unit_step))
            except UnitError as error:
                self._fail(region, unit_step, error)
                return None
        if sum(
            region.add_violated_limits(model.taylor, signals)
            for (region, model, _), signals in zip(triples, values)
        ):
            return None
        # An inaccurate model can feed the next unit a negative trace, which is no real limit.
        worst = max(
            (
                model.error(unit_step, signals)
                for (_, model, unit_step), signals in zip(triples, values)
            ),
            default=0,
        )
        allowance = _INLET_ALLOWANCE * worst
        if sum(
            region.add_violated_inlet_bounds(model, unit_step, allowance)
            for region, model, unit_step in triples
        ):
            return None
        after = self._subproblem.residuals(data, step.x, values)
        return _EvaluatedStep(step, values, self._current_residuals(data), after)

    def _fail(self, region: UnitTrustRegion, unit_step: Array, error: UnitError) -> None:
        self._failure = StepFailure(f"{region.unit.name!r} fails on the way: {error}", failed=True)
        region.add_cut(unit_step, error.fraction)

    def _has_converged(self, data: SubproblemData, evaluated: _EvaluatedStep) -> bool:
        step = evaluated.step
        if step.restoring or evaluated.after.max(initial=0.0) > _FEASIBLE:
            return False
        if self._is_trust_region_active(data, step):
            return False
        reduction = abs(self._predicted_reduction(data, step))
        is_small = reduction <= _REDUCTION_TOLERANCE + noise_in_objective(data, step)
        return _max_norm(step.unit_steps) <= _STEP_TOLERANCE or is_small

    def _predicted_reduction(self, data: SubproblemData, step: SubproblemStep) -> float:
        return self._subproblem.cost(data, data.x) - self._subproblem.cost(data, step.x)

    def _is_trust_region_active(self, data: SubproblemData, step: SubproblemStep) -> bool:
        """Return True if a trust region or a cut restricts the step."""
        for model, unit_step, multipliers in zip(
            data.models, step.unit_steps, step.step_multipliers
        ):
            ends = np.where(multipliers > 0, model.step_bounds[1], model.step_bounds[0])
            is_physical = ends == np.where(
                multipliers > 0, model.physical_bounds[1], model.physical_bounds[0]
            )
            is_active = (np.abs(unit_step) > _NEAR_BOUND * np.abs(ends)) & (
                np.abs(multipliers) > _MIN_MULTIPLIER
            )
            at_a_cut = model.cuts[:, :-1] @ unit_step > _NEAR_BOUND * model.cuts[:, -1]
            if (is_active & ~is_physical).any() or at_a_cut.any():
                return True
        return False

    def _accepts(self, data: SubproblemData, evaluated: _EvaluatedStep) -> bool:
        """Return True if a step is accepted, and update the funnel and the trust radii."""
        weights, step = self._subproblem.weights(data), evaluated.step
        before, after = float(weights @ evaluated.before), float(weights @ evaluated.after)
        if step.restoring:
            ratio = (before - after) / max(before - step.slack, np.finfo(float).tiny)
            accepted = ratio >= _ACCEPTED_RATIO
            if accepted:
                self._restored.append(1 - after / before)
        else:
            self._restored = []
            self._width = min(
                self._width, max(_INITIAL_FUNNEL_WIDTH, _FUNNEL_WIDTH_FACTOR * before)
            )
            ratio, serves_objective = self._reduction_ratio(data, evaluated, before)
            if serves_objective:
                accepted = ratio >= _ACCEPTED_RATIO and after <= self._width
            else:
                ratio = 1 - after / max(before, _FEASIBLE)
                accepted = after <= _FUNNEL_MARGIN * max(before, _FEASIBLE)
                if accepted:
                    self._width = (self._width + after) / 2
        self._update_radii(data, evaluated, accepted=accepted, accurate=ratio >= _ACCURATE_RATIO)
        return bool(accepted)

    def _reduction_ratio(
        self, data: SubproblemData, evaluated: _EvaluatedStep, infeasibility: float
    ) -> tuple[float, bool]:
        """Return actual over predicted reduction, and True if the switching condition is met.

        The merit function is the objective plus each residual times twice its multiplier, which
        makes it an exact penalty function.
        """
        step = evaluated.step
        penalties = 2 * np.abs(np.concatenate([step.row_multipliers, *step.multipliers]))
        reduction = self._predicted_reduction(data, step)
        predicted = reduction + penalties @ evaluated.before
        if not reduction > _SWITCHING_FACTOR * infeasibility**2:
            return 0.0, False
        return float(1 - penalties @ evaluated.after / predicted), True

    def _update_radii(
        self, data: SubproblemData, evaluated: _EvaluatedStep, *, accepted: bool, accurate: bool
    ) -> None:
        """Update each unit's own trust radius. Only those with inaccurate models shrink."""
        unit_steps = evaluated.step.unit_steps
        errors = np.array(
            [model.error(*rest) for model, *rest in zip(data.models, unit_steps, evaluated.values)]
        )
        for region, unit_step, error in zip(self._regions, unit_steps, errors):
            is_inaccurate = error >= _INACCURATE_FRACTION * errors.max()
            if accepted:
                region.accept_step(unit_step, accurate=accurate or not is_inaccurate)
            elif is_inaccurate:
                region.shrink(unit_step)

    def _advance(self, iterate: FunnelIterate, evaluated: _EvaluatedStep) -> FunnelIterate | None:
        taylor_models = []
        for region, taylor, values, unit_step in zip(
            self._regions, iterate.taylor_models, evaluated.values, evaluated.step.unit_steps
        ):
            try:
                taylor_models.append(
                    taylor
                    if values is taylor.values
                    else region.solver.taylor_model(values, taylor)
                )
            except UnitError as error:
                self._fail(region, unit_step, error)
                return None
        new_iterate, infeasibility = (
            FunnelIterate(evaluated.step.x, taylor_models),
            float(evaluated.after.max(initial=0.0)),
        )
        self._iterations.append(
            Iteration(new_iterate, _max_norm(evaluated.step.unit_steps), infeasibility)
        )
        return new_iterate


def noise_in_objective(data: SubproblemData, step: SubproblemStep) -> float:
    """Return the scaled reduction of the objective that the units' noise can hide."""
    return float(sum(np.abs(w) @ model.noise for w, model in zip(step.multipliers, data.models)))


def enlarge_scales(
    regions: Sequence[UnitTrustRegion], data: SubproblemData, step: SubproblemStep
) -> bool:
    """Enlarge the scales of near-zero coordinates in place, and return True if any changed.

    Convergence must then be tested again.
    """
    enlarged = list(map(UnitTrustRegion.enlarge_scales, regions, data.models, step.multipliers))
    return any(enlarged)


def _solve(region: UnitTrustRegion, model: QuadraticModel, unit_step: Array) -> Array:
    """Return a unit's rigorous signals after its step. A negligible step needs no solve."""
    if np.abs(unit_step).max(initial=0.0) <= _NEGLIGIBLE_STEP:
        return model.taylor.values
    return region.solver.solve_at(model.taylor, model.position(unit_step))


def _max_norm(unit_steps: Sequence[Array]) -> float:
    return max((float(np.abs(unit_step).max(initial=0.0)) for unit_step in unit_steps), default=0.0)
