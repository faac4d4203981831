"""Mixed-integer optimization of a flowsheet.

Once its integers are chosen and fixed, it is solved and checked like any other.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError, listing, warn
from surrogate.numerics.nlp.bonmin import MINLPTermination
from surrogate.numerics.nlp.minlp import Assignment, IntegerAssignments, MINLPSolver
from surrogate.optimization.assembly.assembly import assemble
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.representations import surrogates_of


def solve_minlp(glass_box: GlassBoxNLP, options: Mapping[str, Any]) -> Array:
    """Return the optimum of the MINLP in which every unit is its surrogate."""

    def prepare() -> MINLPSolver:
        return MINLPSolver(program.functions(), glass_box.integers, options)

    program = assemble(glass_box, surrogates_of(glass_box.units)).program
    mixed = glass_box.cached(MINLPSolver, repr(options), prepare)
    x, termination = mixed.solve(program.instance, glass_box.current_start(), program.scale)
    outcome = f"The search for the integers of {glass_box.wiring.name!r} {termination.value}"
    if termination is MINLPTermination.UNBOUNDED:
        raise SolveError(f"{outcome}. Give the free variables bounds.")
    if termination in (MINLPTermination.TIME_LIMIT, MINLPTermination.NODE_LIMIT):
        advice = "Fix some of them, narrow their bounds, or raise any time limit in the options."
        if x is None:
            raise SolveError(f"{outcome} before it found feasible ones. {advice}")
        warn(f"{outcome}, so better ones may exist. {advice}")
    if x is None:
        raise _no_assignment(glass_box)
    return x


def search_assignments(glass_box: GlassBoxNLP, solve: Callable[[], float]) -> None:
    """Search the integer assignments one NLP at a time, for units without surrogates.

    `solve` returns the objective while the integers are fixed. The best point is left in the Pyomo
    variables.
    """
    program, start, points = glass_box.program, glass_box.current_start(), {}
    states = {unit: unit.last_signals for unit in glass_box.units}

    def cost(assignment: Assignment) -> float:
        x = start.copy()
        x[glass_box.integers] = assignment
        for unit, last in states.items():
            unit.last_signals = last
        with integers_fixed(glass_box, x):
            try:
                objective = solve()
            except SolveError:
                return np.inf
            points[assignment] = (
                glass_box.current_values(),
                {unit: unit.last_signals for unit in glass_box.units},
            )
        return program.sense * objective

    assignments = IntegerAssignments(
        program.functions(), program.instance, glass_box.integers, start
    )
    best = assignments.best(cost, None)
    x, states = (start, states) if best is None else points[best]
    glass_box.load(x)
    for unit, last in states.items():
        unit.last_signals = last
    if best is None:
        raise _no_assignment(glass_box)


@contextmanager
def integers_fixed(glass_box: GlassBoxNLP, x: Array) -> Iterator[None]:
    """Load x, and temporarily fix its integers. The Pyomo variables keep their values."""
    glass_box.load(x)
    integers = [glass_box.variables[index] for index in glass_box.integers]
    try:
        for variable in integers:
            variable.fix(round(variable.value))
        yield
    finally:
        for variable in integers:
            variable.unfix()


def _no_assignment(glass_box: GlassBoxNLP) -> SolveError:
    names = listing((glass_box.name_of(index) for index in glass_box.integers), 6)
    return SolveError(
        f"No values of the integers {names} were found for which {glass_box.wiring.name!r} has an "
        "optimum. Fix them at values that should work: solve() then names the cause."
    )
