"""A flowsheet's rigorous optimum: where the search starts, and what it tries if that fails."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.engines.simulators.solvers.stalling import describe_stall
from surrogate.engines.unit_solver import TaylorModel, UnitError
from surrogate.errors import SolveError
from surrogate.numerics.scaling import typical_changes
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import surrogates_of
from surrogate.optimization.assembly.sensitivities import (
    OptimumSensitivities,
    objective_derivatives,
    shadow_prices,
)
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.solvers.starts import consistent_start, varied, varied_start
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.full_space_step import FullSpaceStep
from surrogate.optimization.trust_region.funnel import (
    Funnel,
    Iteration,
    Point,
    Run,
    hidden_gain,
    stretch,
)
from surrogate.optimization.trust_region.infeasibility import (
    conflicting_constraints,
    describe_infeasibility,
)
from surrogate.optimization.trust_region.local_models import (
    FIRST_RADIUS,
    FixedSetpoints,
    TrustRegionUnit,
)
from surrogate.optimization.trust_region.subproblem import (
    Subproblem,
    SubproblemData,
    SubproblemStep,
)
from surrogate.sampling.runner import Runner, report_progress, unit_solver_of

_VARIED_STARTS = 6
_VARIED_STARTS_OF_SIMULATORS = 1
_AGREEING_FAILURES = 3  # starts that blame the same limit are believed
_EXPECTED_ITERATIONS = 15  # for the progress bar
_WARM_RADIUS = 1.0
_HOLDING_RADII = (1.0, 0.3, 0.1)
_NEARBY = 0.03  # a radius that is enough where nothing has to move
_FALSE_GAIN = 1e-3  # of the objective's size: more than a noisy unit leaves to be gained
_RUNAWAY = 1e12  # times the largest value at the start
_PULL = 1e-5  # of the objective; what it costs is about the square of that
# Steps of the funnel, with the shortcut tried after each leg of them.
_LEGS = (15, 25, 40, 120)


@dataclass(frozen=True, eq=False, kw_only=True)
class RigorousOptimum(FlowsheetSolution):
    """The end of a search, with each rigorous unit's Taylor model there and the steps to it."""

    sites: dict[Unit, TaylorModel]
    iterations: Sequence[Iteration]

    @property
    def point(self) -> Point:
        return Point(self.x, list(self.sites.values()))


class SearchError(SolveError):
    """`cause` completes a sentence on the flowsheet."""

    def __init__(self, name: str, cause: str, *, is_infeasible: bool = False) -> None:
        super().__init__(f"No optimum of {name!r} was found: {cause}.")
        self.cause, self.is_infeasible = cause, is_infeasible


class TrustRegionSearch:
    """On the rigorous models of `members`; any others stay surrogates. It can be used again for
    other values of the frame's parameters. `options` are Ipopt's, for the subproblems."""

    def __init__(
        self,
        frame: GlassBoxNLP,
        members: Sequence[Unit],
        runner: Runner,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.members, self._runner = list(members), runner
        explorers = {m.engine: unit_solver_of(runner, m.engine) for m in members if m.engine}
        self._explorers = list(explorers.values())
        self._solves_before = sum(explorer.solves for explorer in self._explorers)
        self.units = [TrustRegionUnit(m, explorers[m.engine], frame) for m in members if m.engine]
        others = surrogates_of(m for m in frame.members if m not in members)
        assembly = assemble(frame, others, frame.unsampled_range(members))
        self._base, self._subproblem = assembly.program, Subproblem(assembly, self.units, options)
        self._shortcut = FullSpaceStep(frame, self.units, self._base.x_range)
        self._off_branch: FlowsheetSolution | None = None

    @property
    def solves(self) -> int:
        alone = sum(explorer.solves for explorer in self._explorers) - self._solves_before
        return alone + self._shortcut.solves

    def solve(self, frame: GlassBoxNLP, x: Array, near: Mapping[Unit, Array]) -> RigorousOptimum:
        """From x, and from guesses of the members' variables. Failing that, from other starts."""
        runs: list[Run] = []
        cause, self._off_branch = "", None
        for start in self._starts(frame, x, near):
            try:
                found = self._descend(frame, self._first_point(frame, *start), shown=True)
            except UnitError as error:
                cause = cause or str(error)
                continue
            if isinstance(found, RigorousOptimum):
                return found
            runs.append(found)
            blamed = [self._blocking(frame, run)[:1] for run in runs if run.ending == "infeasible"]
            if _runs_away(found) or (blamed and blamed.count(blamed[-1]) >= _AGREEING_FAILURES):
                break
        if self._off_branch and (other := self._on_another_branch(frame, self._off_branch)):
            return other
        if not runs:
            raise SearchError(frame.wiring.name, cause)
        closest = runs[-1] if _runs_away(runs[-1]) else min(runs, key=self._remaining_mismatch)
        raise self._failure(frame, closest)

    def follow(self, frame: GlassBoxNLP, known: RigorousOptimum) -> RigorousOptimum:
        """From the optimum for other parameters. Where it is not unique, the inputs stay put."""
        if nearby := self._by_shortcut(frame, known.point, [], _PULL * abs(known.objective)):
            return nearby
        found = self._descend(frame, known.point, radius=_WARM_RADIUS)
        if isinstance(found, Run):
            raise self._failure(frame, found)
        return found

    def holding(
        self, optimum: RigorousOptimum, holds: Mapping[Unit, FixedSetpoints]
    ) -> tuple[SubproblemData, SubproblemStep]:
        """The best that the local models at an optimum can do with some signals held.

        Far from it they may have a better optimum that is false, and whose multipliers are too.
        So they are trusted less and less, until they no longer claim to beat the real one.
        """
        frame, point = optimum.frame, optimum.point
        held = [holds.get(member) for member in self.members]

        def within(radius: float) -> tuple[SubproblemData, SubproblemStep]:
            for unit in self.units:
                unit.reset(radius)
            setting = self._subproblem.setting_at(
                point.sites, point.x, frame.program.parameters, held
            )
            return setting, self._subproblem.optimize(setting)

        if not holds:
            setting, step = within(_NEARBY)
            while step.found.ok and stretch(self.units, setting, step):
                setting, step = within(_NEARBY)
            if step.found.ok:
                return setting, step
        for radius in _HOLDING_RADII:
            setting, step = within(radius)
            gain = frame.program.sense * (optimum.objective - frame.objective(step.x))
            if not step.found.ok or gain <= _FALSE_GAIN * setting.yardsticks.cost:
                break
        return setting, step

    def _sensitivities(self, optimum: RigorousOptimum) -> OptimumSensitivities:
        """Return them from the subproblem at an optimum, which has the same multipliers."""
        frame, (setting, step) = optimum.frame, self.holding(optimum, {})
        if not step.found.ok:
            return OptimumSensitivities()
        of_lagrangian = self._subproblem.parameter_slopes(setting, step)
        active = self._subproblem.active_constraints(frame, setting, step)
        return OptimumSensitivities.of_first(
            objective_derivatives(frame, of_lagrangian, self.members),
            shadow_prices(active, setting.yardsticks.cost),
        )

    def _solution(
        self,
        frame: GlassBoxNLP,
        point: Point,
        prices: Mapping[Unit, Array],
        iterations: Sequence[Iteration],
    ) -> RigorousOptimum:
        sites = dict(zip(self.members, point.sites))
        optimum: RigorousOptimum = RigorousOptimum(
            frame=frame,
            x=point.x,
            signals={member: site.values for member, site in sites.items()},
            prices=prices,
            sensitivities=lambda: self._sensitivities(optimum),
            sites=sites,
            iterations=iterations,
        )
        return optimum

    # Starts

    def _starts(
        self, frame: GlassBoxNLP, x: Array, near: Mapping[Unit, Array]
    ) -> Iterator[tuple[Array, Mapping[Unit, Array]]]:
        yield x, near
        declared = {unit.member: unit.declared_guesses() for unit in self.units}
        if any(not np.array_equal(near[member][: len(v)], v) for member, v in declared.items()):
            yield x, declared
        random = np.random.default_rng(0)
        is_cheap = self._shortcut.is_possible
        for _ in range(_VARIED_STARTS if is_cheap else _VARIED_STARTS_OF_SIMULATORS):
            guesses = {unit.member: _varied_guesses(unit, random) for unit in self.units}
            yield varied_start(frame, x, self._base.x_range, random), guesses

    def _first_point(self, frame: GlassBoxNLP, x: Array, near: Mapping[Unit, Array]) -> Point:
        """Each unit is solved alone near its guesses, and its ports take the result."""
        sites = []
        for unit in self.units:
            try:
                sites.append(unit.explorer.expand(unit.explorer.start(near[unit.member])))
            except UnitError as error:
                advice = error.advice or "Give it guesses nearer to a steady state"
                name = unit.member.name
                raise UnitError(f"{name!r} cannot be solved alone: {error}. {advice}") from None
            unit.watch_limits(sites[-1], sites[-1].values)
            x = frame.with_values(x, unit.variables, unit.port_rows @ sites[-1].values)
        x = consistent_start(frame, x, settled=self.members)
        return Point(np.clip(x, *self._base.x_range), sites)

    # The way down

    def _descend(
        self, frame: GlassBoxNLP, point: Point, *, radius: float = FIRST_RADIUS, shown: bool = False
    ) -> RigorousOptimum | Run:
        """The optimum, or else the run that failed."""
        label = f"{frame.wiring.name}: steps to the rigorous optimum"

        def progress(done: int) -> None:
            if shown:
                report_progress(self._runner, label, done, max(_EXPECTED_ITERATIONS, done + 3))

        for unit in self.units:
            unit.reset(radius)
        funnel = Funnel(self._subproblem, self.units, frame.program.parameters, progress)
        for proposals in _LEGS:
            run = funnel.run(point, proposals)
            point = run.point
            found = self._optimum(frame, run) if run.ending == "optimal" else None
            found = found or self._by_shortcut(frame, point, run.iterations)
            if found or run.ending != "unfinished" or _runs_away(run):
                break
        if shown and found:
            report_progress(self._runner, label, len(found.iterations), len(found.iterations))
        return found or run

    def _by_shortcut(
        self, frame: GlassBoxNLP, point: Point, iterations: Sequence[Iteration], pull: float = 0.0
    ) -> RigorousOptimum | None:
        arrival = self._shortcut.take(frame, point, pull)
        if arrival is None:
            return None
        if arrival.point is None:
            self._off_branch = self._off_branch or arrival.joint
            return None
        move = np.abs(arrival.point.x - point.x) / np.maximum(np.abs(point.x), self._base.scale)
        last = Iteration(arrival.point, float(move.max(initial=0.0)), 0.0)
        return self._solution(frame, arrival.point, arrival.joint.prices, [*iterations, last])

    def _on_another_branch(
        self, frame: GlassBoxNLP, joint: FlowsheetSolution
    ) -> RigorousOptimum | None:
        """The last resort: an optimum of all equations that the units did not arrive at alone."""
        try:
            found = self._descend(frame, self._first_point(frame, joint.x, joint.signals))
        except UnitError:
            return None
        caveat = (
            "The only optimum that was found is not on the branch of steady states that the "
            "guesses describe. Check that it is the one you mean, and use it as the guess."
        )
        if isinstance(found, Run):
            return None
        return replace(found, caveat=f"{caveat} {found.caveat}".strip())

    # Endings

    def _optimum(self, frame: GlassBoxNLP, run: Run) -> RigorousOptimum:
        prices = {}
        for unit, model, multipliers in zip(self.units, run.setting.models, run.step.multipliers):
            first = len(unit.layout.disturbances)
            outputs = slice(first, first + len(unit.layout.responses))
            prices[unit.member] = (run.setting.yardsticks.cost * multipliers / model.sizes)[outputs]
        optimum = self._solution(frame, run.point, prices, run.iterations)
        return replace(optimum, caveat=self._stall(frame, run))

    def _stall(self, frame: GlassBoxNLP, run: Run) -> str:
        """The warning for a run that has settled only as far as its units' noise can show."""
        setting, step = run.setting, run.step
        size = change = setting.yardsticks.cost
        if not (hidden := hidden_gain(setting, step)):
            return ""
        for unit, model, multipliers in zip(self.units, setting.models, step.multipliers):
            site, prices = model.site, size * (multipliers / model.sizes) @ model.rows
            scale = unit.layout.sizes[list(site.coordinates)]
            hessian = np.tensordot(prices, site.curvatures, 1)
            change = max(change, float(typical_changes(prices @ site.slopes, hessian, scale)))
        # The last step was taken, so its models promise nothing more.
        value = frame.objective(run.point.x)
        return describe_stall(
            frame.wiring.name, gain=0.0, hidden=size * hidden, change=change, value=value
        )

    def _remaining_mismatch(self, run: Run) -> float:
        setting, subproblem = run.setting, self._subproblem
        misses = subproblem.misses(setting, setting.x, [m.site.values for m in setting.models])
        return float(subproblem.weights(setting) @ misses)

    def _blocking(self, frame: GlassBoxNLP, run: Run) -> list[ConstraintId]:
        return conflicting_constraints(
            self._subproblem.active_constraints(frame, run.setting, run.step)
        )

    def _failure(self, frame: GlassBoxNLP, run: Run) -> SearchError:
        name = frame.wiring.name
        if run.ending == "infeasible":
            blocking = self._blocking(frame, run)
            if blocking or not (run.trouble and run.trouble.failed):
                return SearchError(name, describe_infeasibility(blocking), is_infeasible=True)
        if _runs_away(run):
            return SearchError(
                name, "the objective seems unbounded. Bound the decisions, or give them a price"
            )
        unsettled = f"it had not settled after {sum(_LEGS)} steps"
        return SearchError(
            name,
            f"the search stalled ({run.trouble.text if run.trouble else unsettled}). If the "
            "optimum lies where a unit stops working, keep it away with a constraint; otherwise "
            "give other guesses",
        )


def _runs_away(run: Run) -> bool:
    if run.ending == "infeasible":
        return False
    if run.trouble and run.trouble.diverged:
        return True
    first = run.iterations[0].point.x if run.iterations else run.point.x
    return bool(np.abs(run.point.x).max() > _RUNAWAY * max(np.abs(first).max(), 1.0))


def _varied_guesses(unit: TrustRegionUnit, random: np.random.Generator) -> Array:
    """The declared guesses, with the inputs moved within their bounds."""
    guesses, inputs = unit.declared_guesses(), unit.layout.inputs
    guesses[: len(inputs)] = varied(*box(inputs), random)
    return guesses
