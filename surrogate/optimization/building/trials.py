"""Trying a flowsheet's surrogates in a scenario whose rigorous optimum is known."""

from dataclasses import dataclass, field

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.fitting.surrogate import function_of
from surrogate.optimization.building.envelope import Envelope, Scenario
from surrogate.optimization.checks import decisions_of
from surrogate.optimization.frame import Frame
from surrogate.optimization.members import Member
from surrogate.optimization.on_surrogates import NoOptimumError, SurrogateProblem
from surrogate.optimization.recycles import Breach, Recycles, State
from surrogate.optimization.search.blame import Blocker
from surrogate.optimization.wiring import Wiring
from surrogate.sampling.runner import Runner


@dataclass(frozen=True)
class Trial:
    """How far the objective is from the rigorous optimum: as the surrogates state it, or as it
    really is at their decisions, whichever is more. That `error` is infinite after a `failure`.

    In the objective's units, `fit_errors` has what each unit's fit adds to it, and `pressed` what a
    wider range of an input would gain. `handicap` is how much worse than the rigorous optimum the
    surrogates themselves say that they are. `points` has each unit's inputs at their optimum.
    """

    scenario: Scenario
    error: float
    breach: Breach | None = None
    fit_errors: dict[Member, float] = field(default_factory=dict)
    pressed: dict[str, float] = field(default_factory=dict)
    handicap: float = 0.0
    points: dict[Member, Array] = field(default_factory=dict)
    failure: str = ""
    blocking: list[Blocker] = field(default_factory=list)
    solves: int = 0

    @property
    def violation(self) -> float:
        return self.breach.share if self.breach else 0.0


class Bench:
    """The flowsheet on its present surrogates. Each solve starts from the nominal point, as a
    user's would."""

    def __init__(self, wiring: Wiring, envelope: Envelope, runner: Runner) -> None:
        self._frame, self._envelope = Frame(wiring), envelope
        self._problem = SurrogateProblem(self._frame)
        surfaces = {m: m.surface_for(runner) for m in wiring.members if m.surface}
        self._recycles = Recycles(self._frame, surfaces)
        self._decisions: list[int] | None = None

    def trial(self, scenario: Scenario) -> Trial:
        frame = self._frame.given(self._envelope.variables, scenario.values)
        try:
            found = self._problem.solve(frame, frame.program.start)
        except NoOptimumError as error:
            return Trial(scenario, np.inf, failure=str(error), blocking=error.blocking or [])
        points = {member: frame.values(member.axes, found.x) for member in frame.members}
        try:
            if self._decisions is None:
                self._decisions = decisions_of(frame, self._recycles, found.x)
            state = self._recycles.converge(frame, found.x, self._decisions)
        except SolveError as error:
            return Trial(scenario, np.inf, points=points, failure=str(error))
        objectives = np.array([frame.objective(found.x), frame.objective(state.x)])
        return Trial(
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
        )


def _fit_error(member: Member, frame: Frame, state: State, prices: Array) -> float:
    """The outputs' errors where the rigorous flowsheet ended, each at its price."""
    assert member.surrogate is not None
    point = frame.values(member.axes, state.x)[None]
    fitted = function_of(member.surrogate).evaluate(point)[0, : len(prices)]
    real = frame.values(list(member.block.outputs.values()), state.x)
    return float(np.abs(prices) @ np.abs(fitted - real))
