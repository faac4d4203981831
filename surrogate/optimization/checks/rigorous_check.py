"""Judging a flowsheet's optimum by the rigorous submodels.

There are two questions. What do the decisions really give? For that, the recycles are converged on
the rigorous submodels with the decisions held. And what is the best that they could give? For that,
all equations are optimized at once from there. Each answer can be traced to the units: the first to
their fits, and the second to the setpoints that they hold.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, SolveError
from surrogate.optimization.assembly.full_space import FullSpaceError, FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.recycles import Recycles
from surrogate.optimization.results.decisions import (
    at_rigorous_point,
    with_rigorous_reference,
    with_sensitivities,
    with_unchecked_units,
)
from surrogate.optimization.results.result import FlowsheetResult, UnitGap, is_optimum_known, warned
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.surface import Surface

_NOTABLE_GAP = 0.01
_NO_GAP = 1e-8  # of the objective: about the accuracy of Ipopt's optimum
_NOTABLE_VIOLATION = 1e-5  # of the limited value's size
_ZERO = 1e-6  # of a variable's size
_RUNAWAY = 10.0  # times a variable's size: an optimum that far away is not this plant's


def decisions_of(frame: GlassBoxNLP, recycles: Recycles, x: Array) -> list[int]:
    """The places of variables that determine all others, with the user's own preferred."""
    wiring = frame.wiring
    rigorous = [m for m in frame.members if m.surrogate is None]
    real = [m.block.outputs[name] for m in rigorous for name in m.real_inputs]
    preferred = [*wiring.chosen_inlets, *wiring.declared, *real, *wiring.free_inlets]
    return recycles.decisions(frame, x, preferred)


def checked(
    result: FlowsheetResult,
    frame: GlassBoxNLP,
    x: Array,
    surfaces: dict[Unit, Surface],
    slack: float,
    *,
    by_unit: bool = False,
) -> FlowsheetResult:
    """`result` with both answers. A limit may be broken by the share `slack` without a word.

    Finding the gaps `by_unit` may take one more optimization for each.
    """
    result = with_unchecked_units(result, (m for m in frame.members if m not in surfaces))
    try:
        key = [(member, surface.engine, surface.runner) for member, surface in surfaces.items()]
        recycles = frame.kept(Recycles, key, lambda: Recycles(frame, surfaces))
        decisions = decisions_of(frame, recycles, x)
        state = recycles.converge(frame, x, decisions)
    except (SolveError, InputError) as error:
        return warned(result, f"The optimum could not be checked. {error}")
    solved = {member: found.values[0] for member, found in state.solutions.items()}
    for member, values in solved.items():
        assert member.engine is not None
        member.engine.verify(values)
    result = replace(
        at_rigorous_point(result, frame, state.x, solved),
        decisions={frame.name_of(place): float(state.x[place]) for place in decisions},
    )
    notable = max(_NOTABLE_VIOLATION, slack)
    if broken := [b for b in recycles.breaches(frame, state) if b.share > notable]:
        figures = ", ".join(f"{breach.name!r} by {breach.amount:.3g}" for breach in broken)
        result = warned(
            result,
            f"On the rigorous models this point breaks {figures}. Refine the optimum, build the "
            "surrogates to a tolerance, or back off from these limits.",
        )
    result = with_rigorous_optimum(result, frame, state.x, solved)
    if not by_unit:
        return result
    gaps = {
        member.name: UnitGap(error, _loss_of(member, result, frame, state.x, solved))
        for member, error in recycles.fit_errors(frame, x, decisions, state).items()
    }
    return replace(result, gaps=gaps)


def with_rigorous_optimum(
    result: FlowsheetResult, frame: GlassBoxNLP, x: Array, solved: Mapping[Unit, Array]
) -> FlowsheetResult:
    """It is sought from x and from the members' signals there, to stay on their branches."""
    if not FullSpaceNLP.is_possible(solved):
        return result
    best = _nearby_optimum(frame, x, solved)
    if best is None:
        try:
            best = FullSpaceNLP(frame, solved, frame.program.x_range).solve(frame, x, solved)
        except FullSpaceError as error:
            note = f"The rigorous flowsheet's own optimum was not found (Ipopt: {error})."
            return warned(result, note)
        note = "The rigorous optimum was only found inside the sampled ranges."
        result = with_rigorous_reference(warned(result, note), best, is_known=False)
    else:
        result = with_rigorous_reference(result, best, is_known=True)
    if not result.refinement:  # which has rigorous prices already
        result = with_sensitivities(result, best)
    if result.gap is not None and result.gap > _NOTABLE_GAP:
        return warned(
            result,
            f"The rigorous objective here is {100 * result.gap:.3g} % from the rigorous "
            "optimum. Refine it, give setpoints a range, or sample wider or finer.",
        )
    return result


def _nearby_optimum(
    frame: GlassBoxNLP, x: Array, solved: Mapping[Unit, Array], holding: Unit | None = None
) -> FlowsheetSolution | None:
    """Return the full-space optimum with the sampled ranges lifted, unless it is far from x."""
    free = frame.unsampled_range(list(solved), of_decisions=True)
    key = frame.limits_key, list(solved)
    full_space = frame.kept(FullSpaceNLP, key, lambda: FullSpaceNLP(frame, solved, free))
    try:
        optimum = full_space.solve(frame, x, solved, holding=holding)
    except FullSpaceError:
        return None
    # A variable that is zero at x, such as a duty that is off, has no scale to be judged by.
    scale = frame.program.scale
    jumps = np.abs(optimum.x - x) / np.maximum(scale, np.abs(x))
    return optimum if jumps[np.abs(x) > _ZERO * scale].max(initial=0.0) < _RUNAWAY else None


def _loss_of(
    member: Unit,
    result: FlowsheetResult,
    frame: GlassBoxNLP,
    x: Array,
    solved: Mapping[Unit, Array],
) -> float | None:
    """What the rigorous optimum loses if this member alone holds what its surrogate holds."""
    best, surface = result.objective_rigorous_optimum, member.surface
    if best is None or surface is None or surface.optimal or not is_optimum_known(result):
        return None
    holds_nothing = len(surface.rows) == len(surface.gridded)
    if holds_nothing or abs(result.objective - best) <= _NO_GAP * abs(best):
        return 0.0
    if (held := _nearby_optimum(frame, x, solved, member)) is None:
        return None
    loss = frame.program.sense * (held.objective - best)
    return loss if abs(loss) > _NO_GAP * abs(best) else 0.0
