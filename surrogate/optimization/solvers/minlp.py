"""Choosing a flowsheet's integers. With those fixed, it is solved and checked like any other."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError, listing, warn
from surrogate.numerics.nlp.bonmin import Termination
from surrogate.numerics.nlp.minlp import Assignment, Assignments, MixedProgram
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import surrogates_of


def best_on_surrogates(frame: GlassBoxNLP, options: Mapping[str, Any]) -> Array:
    def prepare() -> MixedProgram:
        return MixedProgram(program.functions(), frame.integers, options)

    program = assemble(frame, surrogates_of(frame.members)).program
    mixed = frame.kept(MixedProgram, repr(options), prepare)
    found, termination = mixed.solve(program.instance, frame.present_start(), program.scale)
    ending = f"The search for the integers of {frame.wiring.name!r} {termination.value}"
    if termination is Termination.UNBOUNDED:
        raise SolveError(f"{ending}. Give the free variables bounds.")
    if termination in (Termination.TIME_LIMIT, Termination.NODE_LIMIT):
        advice = "Fix some of them, narrow their bounds, or raise any time limit in the options."
        if found is None:
            raise SolveError(f"{ending} before it found feasible ones. {advice}")
        warn(f"{ending}, so better ones may exist. {advice}")
    if found is None:
        raise _no_assignment(frame)
    return found


def best_by_trials(frame: GlassBoxNLP, solve: Callable[[], float]) -> None:
    """For units without surrogates. `solve` gives the objective while the integers are fixed.

    The best point is left in the Pyomo variables.
    """
    program, start, points = frame.program, frame.present_start(), {}
    states = {member: member.last for member in frame.members}

    def cost(assignment: Assignment) -> float:
        x = start.copy()
        x[frame.integers] = assignment
        for member, last in states.items():
            member.last = last
        with integers_fixed(frame, x):
            try:
                objective = solve()
            except SolveError:
                return np.inf
            points[assignment] = frame.present(), {m: m.last for m in frame.members}
        return program.sense * objective

    assignments = Assignments(program.functions(), program.instance, frame.integers, start)
    best = assignments.best(cost, None)
    x, states = (start, states) if best is None else points[best]
    frame.load(x)
    for member, last in states.items():
        member.last = last
    if best is None:
        raise _no_assignment(frame)


@contextmanager
def integers_fixed(frame: GlassBoxNLP, x: Array) -> Iterator[None]:
    """The Pyomo variables get the values x, and keep them afterwards."""
    frame.load(x)
    integers = [frame.variables[place] for place in frame.integers]
    try:
        for variable in integers:
            variable.fix(round(variable.value))
        yield
    finally:
        for variable in integers:
            variable.unfix()


def _no_assignment(frame: GlassBoxNLP) -> SolveError:
    names = listing((frame.name_of(place) for place in frame.integers), 6)
    return SolveError(
        f"No values of the integers {names} were found for which {frame.wiring.name!r} has an "
        "optimum. Fix them at values that should work: solve() then names what is in the way."
    )
