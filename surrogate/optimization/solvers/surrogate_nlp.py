"""A flowsheet's optimum on its surrogates, each of which is one compact function here."""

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
from surrogate.numerics.nlp.problem import Instance
from surrogate.numerics.nlp.warm_start import WarmStart
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import surrogates_of
from surrogate.optimization.assembly.sensitivities import objective_derivatives
from surrogate.optimization.solvers.starts import consistent_start, guessed_start, varied_start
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

_VARIED_STARTS = 3
_MET = 1e-6  # the slack below which an elastic solve has found a feasible point
_LIMITING_OPTIONS = {
    IpoptTermination.ITERATION_LIMIT: ("max_iter",),
    IpoptTermination.TIME_LIMIT: ("max_wall_time", "max_cpu_time"),
}
_MAKE_AGAIN = "pass refine=True, or make the surrogates again for the flowsheet as it is now"


class NoOptimumError(SolveError):
    """`x` is the least infeasible point that was found, and `blocking` what is in the way there.

    That is None if the flowsheet does not seem to be infeasible.
    """

    def __init__(self, message: str, x: Array, blocking: list[ConstraintId] | None = None) -> None:
        super().__init__(message)
        self.x, self.blocking = x, blocking

    @property
    def is_infeasible(self) -> bool:
        return self.blocking is not None


@dataclass(frozen=True)
class _Elastic:
    subproblem: Subproblem
    setting: SubproblemData
    step: SubproblemStep


class SurrogateNLP:
    """It can be solved again for other numbers in the frame. `options` are Ipopt's."""

    def __init__(self, frame: GlassBoxNLP, options: Mapping[str, Any] | None = None) -> None:
        self._options = dict(options or {})
        self.assembly = assemble(frame, surrogates_of(frame.members))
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
    def of(cls, frame: GlassBoxNLP, options: Mapping[str, Any]) -> "SurrogateNLP":
        """The one that this frame has had before, if any."""
        return frame.kept(cls, repr(options), lambda: cls(frame, options))

    def instance(self, frame: GlassBoxNLP) -> Instance:
        program, own = frame.program, len(frame.rows)
        added = self._program.g_range[0][own:], self._program.g_range[1][own:]
        return Instance(program.x_range, join_ranges(program.g_range, added), program.parameters)

    def follow(self, frame: GlassBoxNLP) -> NLPSolution | None:
        """From the last optimum, if the Pyomo variables still hold it and Newton's method works."""
        return None if self._options else self.warm.solve(frame.program.start, self.instance(frame))

    def solve(self, frame: GlassBoxNLP, x: Array, *, starts: int | None = None) -> NLPSolution:
        """From x. Failing that, from feasible points that are sought from other `starts`."""
        found = self._optimize(frame, x)
        if found.ok:
            return found
        if self._is_cut_short(found):
            raise self._explain(frame, found, None)
        closest: _Elastic | None = None
        for start in itertools.islice(self._other_starts(frame, x), starts):
            elastic = self._least_infeasible(frame, start)
            if not elastic.step.found.ok:
                continue
            if closest is None or elastic.step.slack < closest.step.slack:
                closest = elastic
            if elastic.step.slack <= _MET and (found := self._optimize(frame, elastic.step.x)).ok:
                return found
        raise self._explain(frame, found, closest)

    def pressed_ranges(self, frame: GlassBoxNLP, found: NLPSolution) -> dict[PortId, float]:
        """By input: about what the objective would gain if its range were twice as wide."""
        worth: dict[PortId, float] = {}
        for key, place, v, end in frame.kept(range_ends, None, lambda: range_ends(frame)):
            if abs(found.x[place] - end) <= SAME_POINT * (v.upper - v.lower):
                worth[key] = float(abs(found.bound_multipliers[place]) * (v.upper - v.lower))
        for row, pressure, multiplier in zip(
            self.assembly.rows, found.pressure_g, found.multipliers
        ):
            if pressure and (port := row.identifier.sampled_port):
                worth[port] = worth.get(port, 0.0) + abs(float(multiplier))
        return worth

    def slopes(self, frame: GlassBoxNLP, found: KKTPoints, parameters: Array) -> dict[str, Array]:
        """Of the objective in the given values, at optima for the rows of `parameters`."""
        multipliers = found.multipliers[:, len(frame.variables) :]
        (slopes,) = evaluate(self.functions.sensitivity, found.x, parameters, multipliers)
        return objective_derivatives(frame, slopes)

    def load_duals(self, frame: GlassBoxNLP, found: NLPSolution) -> None:
        suffix = frame.wiring.model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            constraints = (row.constraint for row in self.assembly.rows)
            suffix.update(duals_of(constraints, -frame.program.sense * found.multipliers))

    def _optimize(self, frame: GlassBoxNLP, x: Array) -> NLPSolution:
        given = self.instance(frame)
        start, sizes = np.clip(x, *given.x_range), self._program.scale
        found = self._nlp.solve(start, given.x_range, given.g_range, given.parameters, sizes=sizes)
        if found.ok:
            self.warm.remember(found, given)
        return found

    def _is_cut_short(self, found: NLPSolution) -> bool:
        """Whether the user's own limit on iterations or time ended it."""
        return any(
            option in self._options for option in _LIMITING_OPTIONS.get(found.termination, ())
        )

    def _other_starts(self, frame: GlassBoxNLP, x: Array) -> Iterator[Array]:
        guessed = guessed_start(frame, x)
        yield consistent_start(frame, guessed, settled=frame.members)
        yield x
        random = np.random.default_rng(0)
        for _ in range(_VARIED_STARTS):
            yield consistent_start(
                frame, varied_start(frame, guessed, frame.program.x_range, random)
            )

    def _least_infeasible(self, frame: GlassBoxNLP, x: Array) -> _Elastic:
        given = self.instance(frame)
        program = replace(self._program, x_range=given.x_range, g_range=given.g_range)
        assembly = replace(self.assembly, glass_box=frame, program=program)
        elastic = frame.kept(Subproblem, frame.limits_key, lambda: Subproblem(assembly, []))
        setting = elastic.setting_at([], np.clip(x, *given.x_range), given.parameters)
        return _Elastic(elastic, setting, elastic.restore(setting, persist=True))

    def _explain(
        self, frame: GlassBoxNLP, found: NLPSolution, closest: _Elastic | None
    ) -> NoOptimumError:
        head = f"No optimum of {frame.wiring.name!r} was found on its surrogates"
        x = found.x if closest is None else closest.step.x
        if found.termination is IpoptTermination.TOO_FEW_DEGREES_OF_FREEDOM:
            cause = "they leave fewer decisions than it has equations and fixed values"
            advice = _likely_cause(frame, []) or f" Drop one of those, or {_MAKE_AGAIN}."
            return NoOptimumError(f"{head}: {cause}.{advice}", x, [])
        if closest is None or closest.step.slack <= _MET:
            advice = "Check that the objective is bounded and smooth."
            if any(function_of(m.surrogate).has_kinks for m in frame.members if m.surrogate):
                advice += (
                    " A spline of degree 1 has kinks, which solvers stall on: raise the degree."
                )
            return NoOptimumError(f"{head} (Ipopt: {found.status}). {advice}", x)
        active = closest.subproblem.active_constraints(frame, closest.setting, closest.step)
        blocking = conflicting_constraints(active)
        message = f"{head}: {describe_infeasibility(blocking)}.{_likely_cause(frame, blocking)}"
        return NoOptimumError(message, x, blocking)


def range_ends(frame: GlassBoxNLP) -> list[tuple[PortId, int, Variable, float]]:
    """Where the sampled ranges of free inputs end: the port, its place, its range, and the end."""
    return [
        (PortId(member.name, v.name), int(frame.places([variable])[0]), v, end)
        for member in frame.members
        for v, variable, end in member.range_ends()
    ]


def _likely_cause(frame: GlassBoxNLP, blocking: list[ConstraintId]) -> str:
    """A sentence on why the surrogates may be infeasible where the plant is not, or nothing."""
    fixed = [
        f"{member.name}.{name}"
        for member in frame.members
        for name, output in member.block.outputs.items()
        if output.fixed
    ]
    if fixed:
        return (
            f" The likely cause is that {listing(fixed)} is fixed, which a surrogate sets by "
            f"itself: unfix it, {_MAKE_AGAIN}."
        )
    if pinned := [m.name for m in frame.members if _follows_a_local_cost(m.surrogate)]:
        return (
            f" Or the local costs of {listing(pinned)} hold them where the flowsheet cannot be: "
            "give their setpoints a range, pass refine=True, or add their models alone and let the "
            "flowsheet build them."
        )
    if any(blocker.sampled_port for blocker in blocking):
        return f" A sampled range is no limit of the plant: {_MAKE_AGAIN}."
    return ""


def _follows_a_local_cost(surrogate: Surrogate | None) -> bool:
    if surrogate is None or surrogate.controlled is None or surrogate.prices is not None:
        return False
    free = len(surrogate.controlled.gridded)
    return sum(output.manipulated for output in surrogate.outputs) > free
