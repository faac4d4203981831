"""Trying a flowsheet's surrogates in a scenario whose rigorous optimum is known."""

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
from surrogate.optimization.checks.rigorous_check import decisions_of
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError, SurrogateNLP
from surrogate.optimization.structure.identifiers import ConstraintId, PortId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.structure.wiring import Wiring
from surrogate.optimization.trust_region.search import RigorousOptimum
from surrogate.sampling.runner import Runner

_SAME_POINT = 1e-4  # of each variable's scale


@dataclass(frozen=True)
class ScenarioCheck:
    """How far the objective is from the rigorous optimum: as the surrogates state it, or as it
    really is at their decisions, whichever is more. That `error` is infinite after a `failure`.

    In the objective's units, `fit_errors` has what each unit's fit adds to it, and `pressed` what a
    wider range of an input would gain. `handicap` is how much worse than the rigorous optimum the
    surrogates themselves say that they are. `points` has each unit's inputs at their optimum.
    `limit_noise` is how far a unit's noise blurs the violation, as a standard deviation.
    """

    scenario: Scenario
    error: float
    breach: Violation | None = None
    fit_errors: dict[Unit, float] = field(default_factory=dict)
    pressed: dict[PortId, float] = field(default_factory=dict)
    handicap: float = 0.0
    points: dict[Unit, Array] = field(default_factory=dict)
    failure: str = ""
    blocking: list[ConstraintId] = field(default_factory=list)
    solves: int = 0
    limit_noise: float = 0.0

    @property
    def has_no_optimum(self) -> bool:
        return bool(self.failure) and not self.points

    @property
    def violation(self) -> float:
        return self.breach.share if self.breach else 0.0


class Validator:
    """The flowsheet on its present surrogates. Each solve starts from the nominal point, as a
    user's would.

    A simulator's fit has no gradients to keep it from rippling, and ripples make false local
    optima. So it is also solved from the last scenario's optimum, as a user's next solve would be.
    """

    def __init__(self, wiring: Wiring, envelope: Envelope, runner: Runner) -> None:
        self._frame, self._envelope = GlassBoxNLP(wiring), envelope
        self._problem = SurrogateNLP(self._frame)
        surfaces = {m: m.surface_for(runner) for m in wiring.members if m.surface}
        self._recycles = Recycles(self._frame, surfaces)
        self._decisions: list[int] | None = None
        self._may_ripple = any(not surface.engine.exact_gradients for surface in surfaces.values())
        self._last: Array | None = None

    def trial(self, scenario: Scenario) -> ScenarioCheck:
        frame = self._frame.given(self._envelope.variables, scenario.values)
        try:
            other = self._from_the_last(frame)
            found = self._problem.solve(frame, frame.program.start)
        except NoOptimumError as error:
            return ScenarioCheck(
                scenario, np.inf, failure=str(error), blocking=error.blocking or []
            )
        trial, self._last = self._judge(scenario, frame, found), found.x
        if other is None or (np.abs(other.x - found.x) <= _SAME_POINT * frame.program.scale).all():
            return trial
        both, size = (trial, self._judge(scenario, frame, other)), abs(scenario.optimum.objective)
        worse = max(both, key=lambda t: max(t.error, t.violation * size))
        return replace(worse, solves=sum(t.solves for t in both))

    def _from_the_last(self, frame: GlassBoxNLP) -> NLPSolution | None:
        if not self._may_ripple or self._last is None:
            return None
        problem = self._problem
        found = problem.warm.solve(self._last, problem.instance(frame))
        return found or problem.solve(frame, self._last)

    def _judge(self, scenario: Scenario, frame: GlassBoxNLP, found: NLPSolution) -> ScenarioCheck:
        points = {member: frame.values(member.axes, found.x) for member in frame.members}
        try:
            if self._decisions is None:
                self._decisions = decisions_of(frame, self._recycles, found.x)
            state = self._recycles.converge(frame, found.x, self._decisions)
        except SolveError as error:
            return ScenarioCheck(scenario, np.inf, points=points, failure=str(error))
        objectives = np.array([frame.objective(found.x), frame.objective(state.x)])
        return ScenarioCheck(
            scenario=scenario,
            error=float(np.abs(objectives - scenario.optimum.objective).max()),
            breach=max(self._recycles.breaches(frame, state), key=lambda b: b.share, default=None),
            fit_errors={
                member: _fit_error(member, frame, state, scenario.optimum.prices[member])
                for member in state.solutions
            },
            pressed=self._problem.pressed_ranges(frame, found),
            handicap=frame.program.sense * float(objectives[0] - scenario.optimum.objective),
            points=points,
            solves=state.solves,
            limit_noise=self._limit_noise(frame, state, scenario.optimum),
        )

    def _limit_noise(
        self, frame: GlassBoxNLP, state: ConvergedState, optimum: RigorousOptimum
    ) -> float:
        def violation(x: Array) -> float:
            breaches = self._recycles.breaches(frame, replace(state, x=x))
            return max((breach.share for breach in breaches), default=0.0)

        nudged = []
        for member in state.solutions:
            outputs = list(member.block.outputs.values())
            values = frame.values(outputs, state.x)
            for output, value, noise in zip(outputs, values, output_noise(member, optimum)):
                if noise > SOLVE_ACCURACY * abs(value):
                    ends = value + NOISE_MARGIN * noise * np.array([[-1.0], [1.0]])
                    nudged += [frame.with_values(state.x, [output], end) for end in ends]
        if not nudged:
            return 0.0
        return max(max(map(violation, nudged)) - violation(state.x), 0.0) / NOISE_MARGIN


def output_noise(member: Unit, optimum: RigorousOptimum) -> Array:
    """The standard deviation of each output. Only a simulator's have any."""
    columns = [signal.column for signal in member.layout.responses.values()]
    if member.engine is None or member.engine.exact_gradients:
        return np.zeros(len(columns))
    return np.asarray(optimum.sites[member].noise[columns])


def _fit_error(member: Unit, frame: GlassBoxNLP, state: ConvergedState, prices: Array) -> float:
    """The outputs' errors where the rigorous flowsheet ended, each at its price."""
    assert member.surrogate is not None
    point = frame.values(member.axes, state.x)[None]
    fitted = function_of(member.surrogate).evaluate(point)[0, : len(prices)]
    real = frame.values(list(member.block.outputs.values()), state.x)
    return float(np.abs(prices) @ np.abs(fitted - real))
