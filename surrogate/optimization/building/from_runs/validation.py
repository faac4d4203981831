"""Comparison of the surrogates' optimum with the rigorous optimum, one scenario at a time."""

from dataclasses import dataclass, field, replace

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import NOISE_MARGIN, SOLVE_ACCURACY
from surrogate.errors import SolveError
from surrogate.fitting.surrogate import function_of
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.checks.recycles import ConvergedState, Recycles, Violation
from surrogate.optimization.checks.rigorous_check import choose_decisions
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError, SurrogateNLP
from surrogate.optimization.structure.identifiers import ConstraintId, PortId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.trust_region.search import RigorousOptimum
from surrogate.sampling.runner import Runner

_SAME_OPTIMUM = 1e-4  # of each variable's scale: two closer optima need only one check


@dataclass(frozen=True)
class ScenarioCheck:
    """The errors of the surrogates' optimum in one scenario.

    `error` is the objective's distance from the rigorous optimum: as the surrogates predict it, or
    as it really is at their decisions, whichever is more. It is infinite after a `failure`.

    In the objective's units, `fit_errors` has each unit's contribution, `range_costs` the reduction
    from a wider range of an input, and `predicted_loss` the surrogates' objective less the rigorous
    optimum. `points` has each unit's inputs at the surrogates' optimum. `limit_noise` is the
    standard deviation of the violation.
    """

    scenario: Scenario
    error: float
    worst_violation: Violation | None = None
    fit_errors: dict[Unit, float] = field(default_factory=dict)
    range_costs: dict[PortId, float] = field(default_factory=dict)
    predicted_loss: float = 0.0
    points: dict[Unit, Array] = field(default_factory=dict)
    failure: str = ""
    conflicting: list[ConstraintId] = field(default_factory=list)
    solves: int = 0
    limit_noise: float = 0.0

    @property
    def has_no_optimum(self) -> bool:
        """True if the surrogates themselves could not be optimized."""
        return bool(self.failure) and not self.points

    @property
    def violation(self) -> float:
        """The largest relative violation of a constraint, or zero."""
        return self.worst_violation.relative if self.worst_violation else 0.0


class ScenarioValidator:
    """A checker of the current surrogates. Each solve starts at the nominal point, like a user's.

    A simulator's fit has no gradients to keep it from oscillating, which makes spurious local
    optima. So it is also solved from the last scenario's optimum, as a user's next solve would be.
    """

    def __init__(self, wiring: Wiring, envelope: Envelope, runner: Runner) -> None:
        self._glass_box, self._envelope = GlassBoxNLP(wiring), envelope
        self._problem = SurrogateNLP(self._glass_box)
        surfaces = {unit: unit.surface_for(runner) for unit in wiring.units if unit.surface}
        self._recycles = Recycles(self._glass_box, surfaces)
        self._decisions: list[int] | None = None
        self._may_oscillate = any(
            not surface.engine.exact_gradients for surface in surfaces.values()
        )
        self._last: Array | None = None

    def check(self, scenario: Scenario) -> ScenarioCheck:
        """Optimize the surrogates in a scenario, and evaluate their optimum rigorously."""
        glass_box = self._glass_box.with_given(self._envelope.variables, scenario.values)
        try:
            other = self._solve_from_last(glass_box)
            solution = self._problem.solve(glass_box, glass_box.program.start)
        except NoOptimumError as error:
            return ScenarioCheck(
                scenario, np.inf, failure=str(error), conflicting=error.conflicting or []
            )
        check, self._last = self._compare(scenario, glass_box, solution), solution.x
        if (
            other is None
            or (np.abs(other.x - solution.x) <= _SAME_OPTIMUM * glass_box.program.scale).all()
        ):
            return check
        both, scale = (
            (check, self._compare(scenario, glass_box, other)),
            abs(scenario.optimum.objective),
        )
        worse = max(both, key=lambda check: max(check.error, check.violation * scale))
        return replace(worse, solves=sum(check.solves for check in both))

    def _solve_from_last(self, glass_box: GlassBoxNLP) -> NLPSolution | None:
        if not self._may_oscillate or self._last is None:
            return None
        problem = self._problem
        solution = problem.warm.solve(self._last, problem.instance(glass_box))
        return solution or problem.solve(glass_box, self._last)

    def _compare(
        self, scenario: Scenario, glass_box: GlassBoxNLP, solution: NLPSolution
    ) -> ScenarioCheck:
        points = {unit: glass_box.values(unit.axes, solution.x) for unit in glass_box.units}
        try:
            if self._decisions is None:
                self._decisions = choose_decisions(glass_box, self._recycles, solution.x)
            state = self._recycles.converge(glass_box, solution.x, self._decisions)
        except SolveError as error:
            return ScenarioCheck(scenario, np.inf, points=points, failure=str(error))
        objectives = np.array([glass_box.objective(solution.x), glass_box.objective(state.x)])
        return ScenarioCheck(
            scenario=scenario,
            error=float(np.abs(objectives - scenario.optimum.objective).max()),
            worst_violation=max(
                self._recycles.violations(glass_box, state),
                key=lambda violation: violation.relative,
                default=None,
            ),
            fit_errors={
                unit: _fit_error(unit, glass_box, state, scenario.optimum.prices[unit])
                for unit in state.solutions
            },
            range_costs=self._problem.range_end_costs(glass_box, solution),
            predicted_loss=glass_box.program.sense
            * float(objectives[0] - scenario.optimum.objective),
            points=points,
            solves=state.solves,
            limit_noise=self._limit_noise(glass_box, state, scenario.optimum),
        )

    def _limit_noise(
        self, glass_box: GlassBoxNLP, state: ConvergedState, optimum: RigorousOptimum
    ) -> float:
        def violation(x: Array) -> float:
            violations = self._recycles.violations(glass_box, replace(state, x=x))
            return max((each.relative for each in violations), default=0.0)

        perturbed = []
        for unit in state.solutions:
            outputs = list(unit.block.outputs.values())
            values = glass_box.values(outputs, state.x)
            for output, value, noise in zip(outputs, values, output_noise(unit, optimum)):
                if noise > SOLVE_ACCURACY * abs(value):
                    ends = value + NOISE_MARGIN * noise * np.array([[-1.0], [1.0]])
                    perturbed += [glass_box.with_values(state.x, [output], end) for end in ends]
        if not perturbed:
            return 0.0
        return max(max(map(violation, perturbed)) - violation(state.x), 0.0) / NOISE_MARGIN


def output_noise(unit: Unit, optimum: RigorousOptimum) -> Array:
    """Return the standard deviation of each output. Only a simulator's have any noise."""
    columns = [signal.column for signal in unit.layout.responses.values()]
    if unit.engine is None or unit.engine.exact_gradients:
        return np.zeros(len(columns))
    return np.asarray(optimum.taylor_models[unit].noise[columns])


def _fit_error(unit: Unit, glass_box: GlassBoxNLP, state: ConvergedState, prices: Array) -> float:
    """Return the sum of the outputs' errors at the converged state, each times its price."""
    assert unit.surrogate is not None
    point = glass_box.values(unit.axes, state.x)[None]
    fitted = function_of(unit.surrogate).evaluate(point)[0, : len(prices)]
    real = glass_box.values(list(unit.block.outputs.values()), state.x)
    return float(np.abs(prices) @ np.abs(fitted - real))
