"""The NLP of a flowsheet on its surrogates, with warm starts and feasibility restoration."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.solvers.results import duals_of
from surrogate.algebraic.translation.program import join_ranges
from surrogate.engines.layout import Variable
from surrogate.errors import InputError, SolveError, listing
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.problem import NLPInstance
from surrogate.numerics.nlp.warm_start import WarmStart, as_nlp_solution
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import surrogates_of
from surrogate.optimization.assembly.sensitivities import objective_derivatives
from surrogate.optimization.solvers.branches import follow_starts
from surrogate.optimization.solvers.starting_points import (
    consistent_start,
    declared_start,
    perturbed_start,
)
from surrogate.optimization.structure.identifiers import ConstraintId, PortId
from surrogate.optimization.trust_region.infeasibility import (
    conflicting_constraints,
    describe_infeasibility,
)
from surrogate.optimization.trust_region.subproblem import (
    Subproblem,
    SubproblemData,
    SubproblemStep,
)

_PERTURBED_STARTS = 3
_FEASIBLE_SLACK = 1e-6  # the slack below which an elastic solve has found a feasible point
_LIMITING_OPTIONS = {
    IpoptTermination.ITERATION_LIMIT: ("max_iter",),
    IpoptTermination.TIME_LIMIT: ("max_wall_time", "max_cpu_time"),
}
_REBUILD_ADVICE = "pass refine=True, or make the surrogates again for the flowsheet as it is now"


class NoOptimumError(SolveError):
    """A failure to optimize the surrogates. `x` is the least infeasible point that was found.

    `conflicting` has the constraints that conflict there. It is None if the flowsheet does not seem
    to be infeasible.
    """

    def __init__(
        self, message: str, x: Array, conflicting: list[ConstraintId] | None = None
    ) -> None:
        super().__init__(message)
        self.x, self.conflicting = x, conflicting

    @property
    def is_infeasible(self) -> bool:
        """True if the flowsheet seems to have no feasible point."""
        return self.conflicting is not None


@dataclass(frozen=True)
class _ElasticSolution:
    subproblem: Subproblem
    data: SubproblemData
    step: SubproblemStep


class SurrogateNLP:
    """A flowsheet with each surrogate as one function call, prepared for repeated solves.

    The glass box's parameters and bounds may change between solves. `options` are Ipopt's.
    """

    def __init__(self, glass_box: GlassBoxNLP, options: Mapping[str, Any] | None = None) -> None:
        self._options = dict(options or {})
        self.assembly = assemble(glass_box, surrogates_of(glass_box.units))
        self._program = self.assembly.program
        try:
            self._nlp = self._program.prepare(self._options)
        except RuntimeError:
            if not self._options:
                raise
            raise InputError(
                f"Ipopt refuses one of the options {listing(self._options)}."
            ) from None
        self.functions = self._nlp.functions
        self.warm = WarmStart(self.functions, self._program.scale)

    @classmethod
    def of(cls, glass_box: GlassBoxNLP, options: Mapping[str, Any]) -> "SurrogateNLP":
        """Return the cached problem for this glass box and these options, or else a new one."""
        return glass_box.cached(cls, repr(options), lambda: cls(glass_box, options))

    def instance(self, glass_box: GlassBoxNLP) -> NLPInstance:
        """Return the bounds and parameters that the glass box has now."""
        program, own = glass_box.program, len(glass_box.rows)
        added = self._program.g_range[0][own:], self._program.g_range[1][own:]
        return NLPInstance(program.x_range, join_ranges(program.g_range, added), program.parameters)

    def solve_warm(self, glass_box: GlassBoxNLP) -> NLPSolution | None:
        """Solve by Newton's method from the last optimum, or return None if that fails.

        The Pyomo variables must still be at that optimum.
        """
        return (
            None
            if self._options
            else self.warm.solve(glass_box.program.start, self.instance(glass_box))
        )

    def follow_starts(self, glass_box: GlassBoxNLP, parameters: Array) -> KKTPoints:
        """Return the best optimum that follows from the build's starts, for each parameter row."""
        return follow_starts(
            glass_box, self.functions, self.instance(glass_box), parameters, self._program.scale
        )

    def solve_from_starts(self, glass_box: GlassBoxNLP) -> NLPSolution | None:
        """Return the best optimum that follows from the build's starts, or None."""
        instance = self.instance(glass_box)
        optima = self.follow_starts(glass_box, instance.parameters[None])
        if not optima.ok[0]:
            return None
        (cost,) = evaluate(self.functions.objective, optima.x, instance.parameters[None])
        self.warm.remember(solution := as_nlp_solution(optima, 0, float(cost[0, 0])), instance)
        return solution

    def solve(self, glass_box: GlassBoxNLP, x: Array, *, starts: int | None = None) -> NLPSolution:
        """Solve from x, or failing that, from feasible points sought from other `starts`."""
        solution = self._optimize(glass_box, x)
        if solution.ok:
            return solution
        if self._is_cut_short(solution):
            raise self._explain(glass_box, solution, None)
        closest: _ElasticSolution | None = None
        for start in itertools.islice(self._other_starts(glass_box, x), starts):
            elastic = self._least_infeasible(glass_box, start)
            if not elastic.step.solution.ok:
                continue
            if closest is None or elastic.step.slack < closest.step.slack:
                closest = elastic
            if (
                elastic.step.slack <= _FEASIBLE_SLACK
                and (solution := self._optimize(glass_box, elastic.step.x)).ok
            ):
                return solution
        raise self._explain(glass_box, solution, closest)

    def range_end_costs(self, glass_box: GlassBoxNLP, solution: NLPSolution) -> dict[PortId, float]:
        """Return the objective's estimated reduction if each active range were twice as wide."""
        costs: dict[PortId, float] = {}
        for key, index, v, end in glass_box.cached(range_ends, None, lambda: range_ends(glass_box)):
            if abs(solution.x[index] - end) <= SAME_POINT * (v.upper - v.lower):
                costs[key] = float(abs(solution.bound_multipliers[index]) * (v.upper - v.lower))
        for row, side, multiplier in zip(
            self.assembly.rows, solution.scaled_multipliers, solution.multipliers
        ):
            if side and (port := row.identifier.sampled_port):
                costs[port] = costs.get(port, 0.0) + abs(float(multiplier))
        return costs

    def objective_derivatives(
        self, glass_box: GlassBoxNLP, solution: KKTPoints, parameters: Array
    ) -> dict[str, Array]:
        """Return the derivatives in the given values, at the optimum of each parameter row."""
        multipliers = solution.multipliers[:, len(glass_box.variables) :]
        (of_lagrangian,) = evaluate(
            self.functions.parameter_gradient, solution.x, parameters, multipliers
        )
        derivatives = objective_derivatives(glass_box, of_lagrangian)
        unreliable = glass_box.wiring.unreliable
        return {k: np.nan * v if k in unreliable else v for k, v in derivatives.items()}

    def load_duals(self, glass_box: GlassBoxNLP, solution: NLPSolution) -> None:
        """Write the multipliers into the Pyomo model's `dual` Suffix, if it imports them."""
        suffix = glass_box.wiring.model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            constraints = (row.constraint for row in self.assembly.rows)
            suffix.update(duals_of(constraints, -glass_box.program.sense * solution.multipliers))

    def _optimize(self, glass_box: GlassBoxNLP, x: Array) -> NLPSolution:
        instance = self.instance(glass_box)
        start, scales = np.clip(x, *instance.x_range), self._program.scale
        solution = self._nlp.solve(
            start, instance.x_range, instance.g_range, instance.parameters, x_scales=scales
        )
        if solution.ok:
            self.warm.remember(solution, instance)
        return solution

    def _is_cut_short(self, solution: NLPSolution) -> bool:
        """Return True if the user's own limit on iterations or time ended the solve."""
        return any(
            option in self._options for option in _LIMITING_OPTIONS.get(solution.termination, ())
        )

    def _other_starts(self, glass_box: GlassBoxNLP, x: Array) -> Iterator[Array]:
        guessed = declared_start(glass_box, x)
        yield consistent_start(glass_box, guessed, settled=glass_box.units)
        yield x
        random = np.random.default_rng(0)
        for _ in range(_PERTURBED_STARTS):
            yield consistent_start(
                glass_box, perturbed_start(glass_box, guessed, glass_box.program.x_range, random)
            )

    def _least_infeasible(self, glass_box: GlassBoxNLP, x: Array) -> _ElasticSolution:
        instance = self.instance(glass_box)
        program = replace(self._program, x_range=instance.x_range, g_range=instance.g_range)
        assembly = replace(self.assembly, glass_box=glass_box, program=program)
        elastic = glass_box.cached(
            Subproblem, glass_box.bounds_key, lambda: Subproblem(assembly, [])
        )
        data = elastic.data_at([], np.clip(x, *instance.x_range), instance.parameters)
        return _ElasticSolution(elastic, data, elastic.restore(data, persist=True))

    def _explain(
        self, glass_box: GlassBoxNLP, solution: NLPSolution, closest: _ElasticSolution | None
    ) -> NoOptimumError:
        head = f"No optimum of {glass_box.wiring.name!r} was found on its surrogates"
        x = solution.x if closest is None else closest.step.x
        if solution.termination is IpoptTermination.TOO_FEW_DEGREES_OF_FREEDOM:
            cause = "they leave fewer decisions than it has equations and fixed values"
            advice = _likely_cause(glass_box, []) or f" Drop one of those, or {_REBUILD_ADVICE}."
            return NoOptimumError(f"{head}: {cause}.{advice}", x, [])
        if closest is None or closest.step.slack <= _FEASIBLE_SLACK:
            advice = "Check that the objective is bounded and smooth."
            if any(
                function_of(unit.surrogate).has_kinks for unit in glass_box.units if unit.surrogate
            ):
                advice += (
                    " A spline of degree 1 has kinks, which solvers stall on: raise the degree."
                )
            return NoOptimumError(f"{head} (Ipopt: {solution.status}). {advice}", x)
        active = closest.subproblem.active_constraints(glass_box, closest.data, closest.step)
        conflicting = conflicting_constraints(active)
        message = (
            f"{head}: {describe_infeasibility(conflicting)}.{_likely_cause(glass_box, conflicting)}"
        )
        return NoOptimumError(message, x, conflicting)


def range_ends(glass_box: GlassBoxNLP) -> list[tuple[PortId, int, Variable, float]]:
    """Return (port, index, range, end) for each end of a free input's sampled range."""
    return [
        (PortId(unit.name, v.name), int(glass_box.indices([variable])[0]), v, end)
        for unit in glass_box.units
        for v, variable, end in unit.range_ends()
    ]


def _likely_cause(glass_box: GlassBoxNLP, conflicting: list[ConstraintId]) -> str:
    """Return a sentence on why the surrogates may be infeasible where the plant is not."""
    fixed = [
        f"{unit.name}.{name}"
        for unit in glass_box.units
        for name, output in unit.block.outputs.items()
        if output.fixed
    ]
    if fixed:
        return (
            f" The likely cause is that {listing(fixed)} is fixed, which a surrogate sets by "
            f"itself: unfix it, {_REBUILD_ADVICE}."
        )
    if restricted := [
        unit.name for unit in glass_box.units if _follows_a_local_cost(unit.surrogate)
    ]:
        return (
            f" Or the local costs of {listing(restricted)} keep them where the flowsheet cannot "
            "be: give their setpoints a range, pass refine=True, or add their models alone and let "
            "the flowsheet build them."
        )
    if any(constraint.sampled_port for constraint in conflicting):
        return f" A sampled range is no limit of the plant: {_REBUILD_ADVICE}."
    return ""


def _follows_a_local_cost(surrogate: Surrogate | None) -> bool:
    if surrogate is None or surrogate.controlled is None or surrogate.prices is not None:
        return False
    free = len(surrogate.controlled.gridded)
    return sum(output.manipulated for output in surrogate.outputs) > free
