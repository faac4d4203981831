"""The trust-region search for a flowsheet's rigorous optimum, with restarts and warm starts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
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
from surrogate.optimization.solvers.starting_points import (
    consistent_start,
    perturb,
    perturbed_start,
)
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.full_space_step import FullSpaceStep
from surrogate.optimization.trust_region.funnel import (
    Funnel,
    FunnelIterate,
    FunnelResult,
    Iteration,
    enlarge_scales,
    noise_in_objective,
)
from surrogate.optimization.trust_region.infeasibility import (
    conflicting_constraints,
    describe_infeasibility,
)
from surrogate.optimization.trust_region.local_models import (
    INITIAL_RADIUS,
    FixedSetpoints,
    UnitTrustRegion,
)
from surrogate.optimization.trust_region.subproblem import (
    Subproblem,
    SubproblemData,
    SubproblemStep,
)
from surrogate.sampling.runner import Runner, report_progress, unit_solver_of

_PERTURBED_STARTS = 6
_PERTURBED_STARTS_OF_SIMULATORS = 1
_AGREEING_FAILURES = 3  # so many starts with the same conflicting constraint end the search
_EXPECTED_ITERATIONS = 15  # for the progress bar
_WARM_RADIUS = 1.0
_SETPOINT_RADII = (1.0, 0.3, 0.1)
_SMALL_RADIUS = 0.03  # enough where the solution is the current point
_SPURIOUS_REDUCTION = 1e-3  # of the objective's scale: more than noise can leave to be reduced
_UNBOUNDED_FACTOR = 1e12  # times the largest value at the start
_PROXIMAL_WEIGHT = 1e-5  # of the objective; the loss from it is about the square of that
# Steps of the funnel, with the full-space step tried after each stage.
_STAGES = (15, 25, 40, 120)


@dataclass(frozen=True, eq=False, kw_only=True)
class RigorousOptimum(FlowsheetSolution):
    """A rigorous optimum, with each unit's Taylor model there and the iterations to it."""

    taylor_models: dict[Unit, TaylorModel]
    iterations: Sequence[Iteration]

    @property
    def iterate(self) -> FunnelIterate:
        """The optimum as an iterate, from which another search can start."""
        return FunnelIterate(self.x, list(self.taylor_models.values()))


class SearchError(SolveError):
    """A failed search. `cause` completes a sentence on the flowsheet."""

    def __init__(self, name: str, cause: str, *, is_infeasible: bool = False) -> None:
        super().__init__(f"No optimum of {name!r} was found: {cause}.")
        self.cause, self.is_infeasible = cause, is_infeasible


class TrustRegionSearch:
    """An optimizer on the rigorous models of `units`, and the surrogates of any others.

    It can be used again for other values of the glass box's parameters. `options` are Ipopt's, for
    the subproblems.
    """

    def __init__(
        self,
        glass_box: GlassBoxNLP,
        units: Sequence[Unit],
        runner: Runner,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.units, self._runner = list(units), runner
        solvers = {
            unit.engine: unit_solver_of(runner, unit.engine) for unit in units if unit.engine
        }
        self._solvers = list(solvers.values())
        self._solves_before = sum(solver.solves for solver in self._solvers)
        self.regions = [
            UnitTrustRegion(unit, solvers[unit.engine], glass_box) for unit in units if unit.engine
        ]
        others = surrogates_of(unit for unit in glass_box.units if unit not in units)
        assembly = assemble(glass_box, others, glass_box.unsampled_range(units))
        self._base, self._subproblem = assembly.program, Subproblem(assembly, self.regions, options)
        self._full_space_step = FullSpaceStep(glass_box, self.regions, self._base.x_range)
        self._off_branch: FlowsheetSolution | None = None

    @property
    def solves(self) -> int:
        """The number of rigorous solves of single units so far."""
        alone = sum(solver.solves for solver in self._solvers) - self._solves_before
        return alone + self._full_space_step.solves

    def solve(
        self, glass_box: GlassBoxNLP, x: Array, guess: Mapping[Unit, Array]
    ) -> RigorousOptimum:
        """Return the optimum from x and a `guess` for each unit, or else from other starts."""
        outcomes: list[FunnelResult] = []
        cause, self._off_branch = "", None
        for start in self._starts(glass_box, x, guess):
            try:
                solution = self._solve_from(glass_box, self._first_iterate(glass_box, *start))
            except UnitError as error:
                cause = cause or str(error)
                continue
            if isinstance(solution, RigorousOptimum):
                return solution
            outcomes.append(solution)
            causes = [
                self._conflicting(glass_box, outcome)[:1]
                for outcome in outcomes
                if outcome.status == "infeasible"
            ]
            if _is_unbounded(solution) or (
                causes and causes.count(causes[-1]) >= _AGREEING_FAILURES
            ):
                break
        if self._off_branch and (other := self._on_another_branch(glass_box, self._off_branch)):
            return other
        if not outcomes:
            raise SearchError(glass_box.wiring.name, cause)
        closest = (
            outcomes[-1]
            if _is_unbounded(outcomes[-1])
            else min(outcomes, key=self._final_infeasibility)
        )
        raise self._search_error(glass_box, closest)

    def follow(self, glass_box: GlassBoxNLP, known: RigorousOptimum) -> RigorousOptimum:
        """Return the optimum, warm-started from the `known` one for other parameters.

        Where it is not unique, a proximal term keeps the inputs at their previous values.
        """
        if nearby := self._try_full_space(
            glass_box, known.iterate, [], _PROXIMAL_WEIGHT * abs(known.objective)
        ):
            return nearby
        solution = self._run_funnel(glass_box, known.iterate, radius=_WARM_RADIUS)
        if isinstance(solution, FunnelResult):
            raise self._search_error(glass_box, solution)
        return solution

    def solve_with_fixed_setpoints(
        self, optimum: RigorousOptimum, setpoints: Mapping[Unit, FixedSetpoints]
    ) -> tuple[SubproblemData, SubproblemStep]:
        """Optimize the local models at an optimum with some setpoints fixed.

        Far from that point the models may have a spurious better optimum, with wrong multipliers.
        So the trust radius is reduced until they no longer predict an improvement on the real one.
        """
        glass_box, iterate = optimum.glass_box, optimum.iterate
        unit_setpoints = [setpoints.get(unit) for unit in self.units]

        def within(radius: float) -> tuple[SubproblemData, SubproblemStep]:
            for region in self.regions:
                region.reset(radius)
            data = self._subproblem.data_at(
                iterate.taylor_models, iterate.x, glass_box.program.parameters, unit_setpoints
            )
            return data, self._subproblem.optimize(data)

        if not setpoints:
            data, step = within(_SMALL_RADIUS)
            while step.solution.ok and enlarge_scales(self.regions, data, step):
                data, step = within(_SMALL_RADIUS)
            if step.solution.ok:
                return data, step
        for radius in _SETPOINT_RADII:
            data, step = within(radius)
            reduction = glass_box.program.sense * (optimum.objective - glass_box.objective(step.x))
            if not step.solution.ok or reduction <= _SPURIOUS_REDUCTION * data.scaling.objective:
                break
        return data, step

    def _sensitivities(self, optimum: RigorousOptimum) -> OptimumSensitivities:
        """Return the sensitivities from the subproblem, which has the optimum's multipliers."""
        glass_box, (data, step) = optimum.glass_box, self.solve_with_fixed_setpoints(optimum, {})
        if not step.solution.ok:
            return OptimumSensitivities()
        of_lagrangian = self._subproblem.parameter_gradient(data, step)
        active = self._subproblem.active_constraints(glass_box, data, step)
        return OptimumSensitivities.of_first(
            objective_derivatives(glass_box, of_lagrangian, self.units),
            shadow_prices(active, data.scaling.objective),
        )

    def _solution(
        self,
        glass_box: GlassBoxNLP,
        iterate: FunnelIterate,
        prices: Mapping[Unit, Array],
        iterations: Sequence[Iteration],
    ) -> RigorousOptimum:
        taylor_models = dict(zip(self.units, iterate.taylor_models))
        optimum: RigorousOptimum = RigorousOptimum(
            glass_box=glass_box,
            x=iterate.x,
            signals={unit: taylor.values for unit, taylor in taylor_models.items()},
            prices=prices,
            sensitivities=lambda: self._sensitivities(optimum),
            taylor_models=taylor_models,
            iterations=iterations,
        )
        return optimum

    # Starts

    def _starts(
        self, glass_box: GlassBoxNLP, x: Array, guess: Mapping[Unit, Array]
    ) -> Iterator[tuple[Array, Mapping[Unit, Array]]]:
        yield x, guess
        declared = {region.unit: region.declared_guesses() for region in self.regions}
        if any(not np.array_equal(guess[unit][: len(v)], v) for unit, v in declared.items()):
            yield x, declared
        random = np.random.default_rng(0)
        is_cheap = self._full_space_step.is_possible
        for _ in range(_PERTURBED_STARTS if is_cheap else _PERTURBED_STARTS_OF_SIMULATORS):
            guesses = {region.unit: _perturbed_guesses(region, random) for region in self.regions}
            yield perturbed_start(glass_box, x, self._base.x_range, random), guesses

    def _first_iterate(
        self, glass_box: GlassBoxNLP, x: Array, guess: Mapping[Unit, Array]
    ) -> FunnelIterate:
        """Solve each unit alone near its guess, and set its ports to the result."""
        taylor_models = []
        for region in self.regions:
            try:
                taylor_models.append(
                    region.solver.taylor_model(
                        region.solver.initial_steady_state(guess[region.unit])
                    )
                )
            except UnitError as error:
                advice = error.advice or "Give it guesses nearer to a steady state"
                name = region.unit.name
                raise UnitError(f"{name!r} cannot be solved alone: {error}. {advice}") from None
            region.add_violated_limits(taylor_models[-1], taylor_models[-1].values)
            x = glass_box.with_values(
                x, region.variables, region.port_rows @ taylor_models[-1].values
            )
        x = consistent_start(glass_box, x, settled=self.units)
        return FunnelIterate(np.clip(x, *self._base.x_range), taylor_models)

    # Iteration

    def _solve_from(
        self, glass_box: GlassBoxNLP, iterate: FunnelIterate
    ) -> RigorousOptimum | FunnelResult:
        """Return the funnel's result, unless Ipopt finds a better optimum from the same start.

        The funnel's short steps end in the nearest basin, which Ipopt's barrier often passes over.
        """
        solution = self._run_funnel(glass_box, iterate, shown=True)
        other = self._try_full_space(glass_box, iterate, [], is_warm=False)
        if other is None or isinstance(solution, FunnelResult):
            return other or solution
        gain = glass_box.program.sense * (solution.objective - other.objective)
        magnitude = max(abs(solution.objective), abs(other.objective))
        return other if gain > SAME_POINT * max(magnitude, SAME_POINT) else solution

    def _run_funnel(
        self,
        glass_box: GlassBoxNLP,
        iterate: FunnelIterate,
        *,
        radius: float = INITIAL_RADIUS,
        shown: bool = False,
    ) -> RigorousOptimum | FunnelResult:
        """Return the optimum, or else the funnel's result at its failure."""
        label = f"{glass_box.wiring.name}: steps to the rigorous optimum"

        def progress(done: int) -> None:
            if shown:
                report_progress(self._runner, label, done, max(_EXPECTED_ITERATIONS, done + 3))

        for region in self.regions:
            region.reset(radius)
        funnel = Funnel(self._subproblem, self.regions, glass_box.program.parameters, progress)
        for max_steps in _STAGES:
            outcome = funnel.run(iterate, max_steps)
            iterate = outcome.iterate
            solution = self._optimum(glass_box, outcome) if outcome.status == "optimal" else None
            solution = solution or self._try_full_space(glass_box, iterate, outcome.iterations)
            if solution or outcome.status != "unfinished" or _is_unbounded(outcome):
                break
        if shown and solution:
            report_progress(self._runner, label, len(solution.iterations), len(solution.iterations))
        return solution or outcome

    def _try_full_space(
        self,
        glass_box: GlassBoxNLP,
        iterate: FunnelIterate,
        iterations: Sequence[Iteration],
        proximal_weight: float = 0.0,
        *,
        is_warm: bool = True,
    ) -> RigorousOptimum | None:
        verified = self._full_space_step.take(glass_box, iterate, proximal_weight, is_warm=is_warm)
        if verified is None:
            return None
        if verified.iterate is None:
            self._off_branch = self._off_branch or verified.full_space
            return None
        relative_step = np.abs(verified.iterate.x - iterate.x) / np.maximum(
            np.abs(iterate.x), self._base.scale
        )
        last = Iteration(verified.iterate, float(relative_step.max(initial=0.0)), 0.0)
        return self._solution(
            glass_box, verified.iterate, verified.full_space.prices, [*iterations, last]
        )

    def _on_another_branch(
        self, glass_box: GlassBoxNLP, full_space: FlowsheetSolution
    ) -> RigorousOptimum | None:
        """Restart from a full-space optimum that continuation did not reach, as a last resort."""
        try:
            solution = self._run_funnel(
                glass_box, self._first_iterate(glass_box, full_space.x, full_space.signals)
            )
        except UnitError:
            return None
        caveat = (
            "The only optimum that was found is not on the branch of steady states that the "
            "guesses describe. Check that it is the one you mean, and use it as the guess."
        )
        if isinstance(solution, FunnelResult):
            return None
        return replace(solution, caveat=f"{caveat} {solution.caveat}".strip())

    # Termination

    def _optimum(self, glass_box: GlassBoxNLP, outcome: FunnelResult) -> RigorousOptimum:
        prices = {}
        for region, model, multipliers in zip(
            self.regions, outcome.data.models, outcome.step.multipliers
        ):
            first = len(region.layout.disturbances)
            outputs = slice(first, first + len(region.layout.responses))
            prices[region.unit] = (outcome.data.scaling.objective * multipliers / model.scales)[
                outputs
            ]
        optimum = self._solution(glass_box, outcome.iterate, prices, outcome.iterations)
        return replace(optimum, caveat=self._describe_stall(glass_box, outcome))

    def _describe_stall(self, glass_box: GlassBoxNLP, outcome: FunnelResult) -> str:
        """Return a warning if the funnel has converged only to within the units' noise."""
        data, step = outcome.data, outcome.step
        objective_scale = change = data.scaling.objective
        if not (hidden := noise_in_objective(data, step)):
            return ""
        for region, model, multipliers in zip(self.regions, data.models, step.multipliers):
            taylor, prices = (
                model.taylor,
                objective_scale * (multipliers / model.scales) @ model.rows,
            )
            scale = region.layout.scales[list(taylor.coordinates)]
            hessian = np.tensordot(prices, taylor.hessians, 1)
            change = max(change, float(typical_changes(prices @ taylor.jacobian, hessian, scale)))
        # The last step was taken, so its models predict no further reduction.
        value = glass_box.objective(outcome.iterate.x)
        return describe_stall(
            glass_box.wiring.name,
            predicted_reduction=0.0,
            hidden_reduction=objective_scale * hidden,
            change=change,
            value=value,
        )

    def _final_infeasibility(self, outcome: FunnelResult) -> float:
        data, subproblem = outcome.data, self._subproblem
        residuals = subproblem.residuals(
            data, data.x, [model.taylor.values for model in data.models]
        )
        return float(subproblem.weights(data) @ residuals)

    def _conflicting(self, glass_box: GlassBoxNLP, outcome: FunnelResult) -> list[ConstraintId]:
        return conflicting_constraints(
            self._subproblem.active_constraints(glass_box, outcome.data, outcome.step)
        )

    def _search_error(self, glass_box: GlassBoxNLP, outcome: FunnelResult) -> SearchError:
        name = glass_box.wiring.name
        if outcome.status == "infeasible":
            conflicting = self._conflicting(glass_box, outcome)
            if conflicting or not (outcome.failure and outcome.failure.failed):
                return SearchError(name, describe_infeasibility(conflicting), is_infeasible=True)
        if _is_unbounded(outcome):
            return SearchError(
                name, "the objective seems unbounded. Bound the decisions, or give them a price"
            )
        unconverged = f"it had not converged after {sum(_STAGES)} steps"
        return SearchError(
            name,
            f"the search stalled ({outcome.failure.text if outcome.failure else unconverged}). If "
            "the optimum lies where a unit stops working, keep it away with a constraint; "
            "otherwise give other guesses",
        )


def _is_unbounded(outcome: FunnelResult) -> bool:
    if outcome.status == "infeasible":
        return False
    if outcome.failure and outcome.failure.diverged:
        return True
    first = outcome.iterations[0].iterate.x if outcome.iterations else outcome.iterate.x
    return bool(np.abs(outcome.iterate.x).max() > _UNBOUNDED_FACTOR * max(np.abs(first).max(), 1.0))


def _perturbed_guesses(region: UnitTrustRegion, random: np.random.Generator) -> Array:
    """Return the declared guesses, with the inputs perturbed within their bounds."""
    guesses, inputs = region.declared_guesses(), region.layout.inputs
    guesses[: len(inputs)] = perturb(*box(inputs), random)
    return guesses
