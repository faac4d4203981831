"""A trust-region funnel method for flowsheets of rigorous units.

It follows Eason and Biegler (AIChE J. 62, 2016), with the funnel of Hameed and others (arXiv
2509.01651) in place of their filter. An iteration optimizes the flowsheet on quadratic local models
within a trust region, and then solves each unit alone at the result. The recycles are thus closed
on the local models only, and the mismatch with the rigorous units is what remains to be removed.

A step that promises a lower objective must stay inside the funnel, a shrinking limit on the
mismatch, and must earn a share of what it promised. Any other step must reduce the mismatch. While
the local models cannot meet the flowsheet's equations at all, steps only restore feasibility.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.unit_solver import TaylorModel, UnitError
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.optimization.trust_region.local_models import QuadraticModel, TrustRegionUnit
from surrogate.optimization.trust_region.subproblem import (
    Subproblem,
    SubproblemData,
    SubproblemStep,
)

_MOST_SUBPROBLEM_FAILURES = 4  # in a row
_LEAST_RADIUS = 1e-7
_FEASIBLE = 1e-8  # for each row, of its size
_COMPATIBLE = 1e-6  # the slack below which the local models count as feasible
_SETTLED_MOVE = 1e-3  # a quadratic model is then exact to about _FEASIBLE
_SETTLED_GAIN = 1e-8  # of the objective's size
_ACCEPTED, _ACCURATE = 0.1, 0.7  # the share of a promised gain that came true
_FIRST_FUNNEL = 1.0
_FUNNEL_MARGIN = 0.9
_SWITCH = 1e-3  # a step serves the objective if it gains this times the squared mismatch
_STUCK = 1e-4  # the share of the mismatch below which restoring has nothing more to offer
_LONG_RESTORATION = 12  # steps, over which the mismatch must fall by...
_SLOW = 0.02  # ... this share
_FUNNEL_ROOM = 1.25  # times the mismatch at which steps begin to serve the objective
_DOUBTFUL = 0.02  # of the narrowest trust region: a larger mismatch may not be met inside it
_MODEL_ERRORS = 3.0  # so many of the largest excuse an inlet that passes its bound
_NEAR_THE_END, _PUSHING = 0.9, 1e-6  # of a move's reach, and of the objective for one width more
_GUILTY = 0.3  # of the largest error of any unit's model
_STANDING_STILL = 0.01 * _FEASIBLE  # a move this short changes no row by anything that counts
_UNEXPLAINED = "a unit has a kink, or more noise than it shows"

Ending = Literal["optimal", "infeasible", "stalled", "unfinished"]


@dataclass(frozen=True)
class Point:
    """The flowsheet's variables, and a rigorous steady state of each unit. They may disagree."""

    x: Array
    sites: Sequence[TaylorModel]


@dataclass(frozen=True)
class Iteration:
    """An accepted step. `move` is its longest, and `mismatch` the largest after it, by size."""

    point: Point
    move: float
    mismatch: float


@dataclass(frozen=True)
class Trouble:
    """What last went wrong, in words. A unit may have `failed`, or Ipopt may have `diverged`."""

    text: str
    failed: bool = False
    diverged: bool = False


@dataclass(frozen=True)
class Run:
    """How a search ended: at `point`, after the subproblem `step` in `setting`."""

    ending: Ending
    point: Point
    setting: SubproblemData
    step: SubproblemStep
    trouble: Trouble | None
    iterations: list[Iteration]


@dataclass(frozen=True)
class _Trial:
    """A step, the units' rigorous answer to it, and each row's miss before and after."""

    step: SubproblemStep
    values: list[Array]
    before: Array
    after: Array


class Funnel:
    """It keeps its state, so an unfinished run can go on. `progress` is told of each step."""

    def __init__(
        self,
        subproblem: Subproblem,
        units: Sequence[TrustRegionUnit],
        parameters: Array,
        progress: Callable[[int], None],
    ) -> None:
        self._subproblem, self._units, self._parameters = subproblem, units, parameters
        self._progress = progress
        self._width = np.inf
        self._trouble: Trouble | None = None
        self._iterations: list[Iteration] = []
        self._restored: list[float] = []  # the share of the mismatch that each such step removed

    def run(self, point: Point, proposals: int) -> Run:
        """For at most so many more `proposals`, whether or not they are accepted."""
        failures = 0
        for _ in range(proposals):
            self._progress(len(self._iterations))
            setting = self._subproblem.setting_at(point.sites, point.x, self._parameters)
            step = self._propose(setting)
            failures = 0 if step.found.ok else failures + 1
            if failures:
                diverged = step.found.termination is IpoptTermination.DIVERGING
                self._trouble = Trouble(f"Ipopt: {step.found.status}", diverged=diverged)
                for unit in self._units:
                    unit.shrink(np.array([unit.radius]))
            elif self._is_infeasible(setting, step):
                return self._end("infeasible", point, setting, step)
            elif trial := self._try(setting, step):
                settled = self._has_settled(setting, trial)
                is_taken = settled or self._accepts(setting, trial)
                if is_taken and (new := self._advance(point, trial)):
                    point = new
                    if settled and not stretch(self._units, setting, step):
                        return self._end("optimal", point, setting, step)
            is_pinned = any(unit.radius < _LEAST_RADIUS for unit in self._units)
            if is_pinned or failures >= _MOST_SUBPROBLEM_FAILURES:
                self._trouble = self._trouble or Trouble(_UNEXPLAINED)
                return self._end("stalled", point, setting, step)
        return self._end("unfinished", point, setting, step)

    def _end(
        self, ending: Ending, point: Point, setting: SubproblemData, step: SubproblemStep
    ) -> Run:
        return Run(ending, point, setting, step, self._trouble, list(self._iterations))

    def _misses_now(self, setting: SubproblemData) -> Array:
        values = [model.site.values for model in setting.models]
        return self._subproblem.misses(setting, setting.x, values)

    def _propose(self, setting: SubproblemData) -> SubproblemStep:
        """Ipopt is slow to find a problem infeasible, so in doubt restoring comes first."""
        subproblem, restored = self._subproblem, None
        narrowest = min((unit.radius for unit in self._units), default=1.0)
        if self._misses_now(setting).max(initial=0.0) > _DOUBTFUL * narrowest:
            restored = subproblem.restore(setting)
            if restored.found.ok and restored.slack > _COMPATIBLE:
                return restored
        step = subproblem.optimize(setting, restored if restored and restored.found.ok else None)
        if step.found.ok:
            return step
        restored = restored or subproblem.restore(setting)
        has_work = self._misses_now(setting).max(initial=0.0) > _COMPATIBLE
        return restored if has_work and restored.found.ok else step

    def _is_infeasible(self, setting: SubproblemData, step: SubproblemStep) -> bool:
        """Whether restoring has come to rest, with something still broken."""
        if not step.restoring or step.slack <= _COMPATIBLE:
            return False
        mismatch = self._subproblem.weights(setting) @ self._misses_now(setting)
        at_rest = mismatch - step.slack <= _STUCK * mismatch and not self._is_cramped(setting, step)
        recent = self._restored[-_LONG_RESTORATION:]
        return at_rest or (len(recent) == _LONG_RESTORATION and sum(recent) < _SLOW)

    def _try(self, setting: SubproblemData, step: SubproblemStep) -> _Trial | None:
        """None if the step must be proposed again, with what has just been learnt."""
        parts = list(zip(self._units, setting.models, step.moves))
        values = []
        for unit, model, move in parts:
            try:
                values.append(_solve(unit, model, move))
            except UnitError as error:
                self._fail(unit, move, error)
                return None
        if sum(unit.watch_limits(m.site, found) for (unit, m, _), found in zip(parts, values)):
            return None
        # A model that is off can feed the next unit a negative trace, which is no real limit.
        worst = max((m.error(move, found) for (_, m, move), found in zip(parts, values)), default=0)
        excused = _MODEL_ERRORS * worst
        if sum(unit.watch_inlets(model, move, excused) for unit, model, move in parts):
            return None
        after = self._subproblem.misses(setting, step.x, values)
        return _Trial(step, values, self._misses_now(setting), after)

    def _fail(self, unit: TrustRegionUnit, move: Array, error: UnitError) -> None:
        self._trouble = Trouble(f"{unit.member.name!r} fails on the way: {error}", failed=True)
        unit.avoid(move, error.reached)

    def _has_settled(self, setting: SubproblemData, trial: _Trial) -> bool:
        step = trial.step
        if step.restoring or trial.after.max(initial=0.0) > _FEASIBLE:
            return False
        if self._is_cramped(setting, step):
            return False
        gain = abs(self._gain(setting, step))
        is_small = gain <= _SETTLED_GAIN + hidden_gain(setting, step)
        return _longest(step.moves) <= _SETTLED_MOVE or is_small

    def _gain(self, setting: SubproblemData, step: SubproblemStep) -> float:
        return self._subproblem.cost(setting, setting.x) - self._subproblem.cost(setting, step.x)

    def _is_cramped(self, setting: SubproblemData, step: SubproblemStep) -> bool:
        """Whether the step would have gone on but for a trust region or a cut."""
        for model, move, pushes in zip(setting.models, step.moves, step.move_multipliers):
            ends = np.where(pushes > 0, model.reach[1], model.reach[0])
            physical = ends == np.where(pushes > 0, model.physical[1], model.physical[0])
            pressing = (np.abs(move) > _NEAR_THE_END * np.abs(ends)) & (np.abs(pushes) > _PUSHING)
            at_a_cut = model.cuts[:, :-1] @ move > _NEAR_THE_END * model.cuts[:, -1]
            if (pressing & ~physical).any() or at_a_cut.any():
                return True
        return False

    def _accepts(self, setting: SubproblemData, trial: _Trial) -> bool:
        """Judge a step, and adapt the funnel and the trust regions to it."""
        weights, step = self._subproblem.weights(setting), trial.step
        before, after = float(weights @ trial.before), float(weights @ trial.after)
        if step.restoring:
            quality = (before - after) / max(before - step.slack, np.finfo(float).tiny)
            accepted = quality >= _ACCEPTED
            if accepted:
                self._restored.append(1 - after / before)
        else:
            self._restored = []
            self._width = min(self._width, max(_FIRST_FUNNEL, _FUNNEL_ROOM * before))
            quality, serves_objective = self._merit(setting, trial, before)
            if serves_objective:
                accepted = quality >= _ACCEPTED and after <= self._width
            else:
                quality = 1 - after / max(before, _FEASIBLE)
                accepted = after <= _FUNNEL_MARGIN * max(before, _FEASIBLE)
                if accepted:
                    self._width = (self._width + after) / 2
        self._adapt(setting, trial, accepted=accepted, accurate=quality >= _ACCURATE)
        return bool(accepted)

    def _merit(self, setting: SubproblemData, trial: _Trial, mismatch: float) -> tuple[float, bool]:
        """The share of its promise that a step kept, and whether it aimed at the objective.

        The merit is the objective plus each miss at twice its price, which makes it exact.
        """
        step = trial.step
        prices = 2 * np.abs(np.concatenate([step.row_multipliers, *step.multipliers]))
        gain = self._gain(setting, step)
        promised = gain + prices @ trial.before
        if not gain > _SWITCH * mismatch**2:
            return 0.0, False
        return float(1 - prices @ trial.after / promised), True

    def _adapt(
        self, setting: SubproblemData, trial: _Trial, *, accepted: bool, accurate: bool
    ) -> None:
        """Each unit has a trust region of its own, and only those that were far off lose any."""
        moves = trial.step.moves
        errors = np.array([m.error(*rest) for m, *rest in zip(setting.models, moves, trial.values)])
        for unit, move, error in zip(self._units, moves, errors):
            guilty = error >= _GUILTY * errors.max()
            if accepted:
                unit.succeed(move, accurate=accurate or not guilty)
            elif guilty:
                unit.shrink(move)

    def _advance(self, point: Point, trial: _Trial) -> Point | None:
        sites = []
        for unit, site, values, move in zip(
            self._units, point.sites, trial.values, trial.step.moves
        ):
            try:
                sites.append(site if values is site.values else unit.explorer.expand(values, site))
            except UnitError as error:
                self._fail(unit, move, error)
                return None
        moved, mismatch = Point(trial.step.x, sites), float(trial.after.max(initial=0.0))
        self._iterations.append(Iteration(moved, _longest(trial.step.moves), mismatch))
        return moved


def hidden_gain(setting: SubproblemData, step: SubproblemStep) -> float:
    """The fraction of the objective's size that the units' noise can hide, by its multipliers."""
    return float(sum(np.abs(w) @ model.noise for w, model in zip(step.multipliers, setting.models)))


def stretch(
    units: Sequence[TrustRegionUnit], setting: SubproblemData, step: SubproblemStep
) -> bool:
    """Whether any unit was measured too finely for this step to be trusted. That is now mended."""
    stretched = list(map(TrustRegionUnit.stretch, units, setting.models, step.multipliers))
    return any(stretched)


def _solve(unit: TrustRegionUnit, model: QuadraticModel, move: Array) -> Array:
    """A unit that the step leaves where it is needs no solve."""
    if np.abs(move).max(initial=0.0) <= _STANDING_STILL:
        return model.site.values
    return unit.explorer.move(model.site, model.position(move))


def _longest(moves: Sequence[Array]) -> float:
    return max((float(np.abs(move).max(initial=0.0)) for move in moves), default=0.0)
