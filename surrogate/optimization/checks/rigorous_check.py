"""Judging a flowsheet's optimum by the rigorous submodels.

There are two questions. What do the decisions really give? For that, the recycles are converged on
the rigorous submodels with the decisions held. And what is the best that they could give? For that,
all equations are optimized at once from there. Each answer can be traced to the units: the first to
their fits, and the second to the setpoints that they hold.
"""

from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, SolveError, listing
from surrogate.optimization.assembly.full_space import FullSpaceNLP, FullSpaceSolution
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.recycles import Recycles
from surrogate.optimization.results.decisions import at_rigorous_point
from surrogate.optimization.results.result import FlowsheetResult, UnitGap, warned
from surrogate.optimization.results.shadow_prices import worth_of_joint
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.surface import Surface

PARTLY_CHECKED = "The rigorous checks still use the surrogates of"
_ONLY_INSIDE = "The rigorous optimum was only found inside the sampled ranges."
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
    if others := [member.name for member in frame.members if member not in surfaces]:
        result = warned(result, f"{PARTLY_CHECKED} {listing(others)}.")
    try:
        key = [(member, surface.engine, surface.runner) for member, surface in surfaces.items()]
        recycles = frame.kept("recycles", key, lambda: Recycles(frame, surfaces))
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
    result: FlowsheetResult, frame: GlassBoxNLP, x: Array, solved: dict[Unit, Array]
) -> FlowsheetResult:
    """It is sought from x and from the members' signals there, to stay on their branches."""
    if not FullSpaceNLP.is_possible(solved):
        return result
    best, caveat = _rigorous_optimum(frame, x, solved)
    if caveat:
        result = warned(result, caveat)
    if best is None:
        return result
    result = replace(
        result,
        objective_rigorous_optimum=frame.objective(best.x),
        values_at_optimum=frame.named(best.x),
        _is_optimum_known=caveat is None,
    )
    if not result.refinement:  # which has rigorous prices already
        worth = worth_of_joint(frame, best)
        result = replace(result, prices=worth.prices, slopes=worth.slopes)
    if result.gap is not None and result.gap > _NOTABLE_GAP:
        return warned(
            result,
            f"The rigorous objective here is {100 * result.gap:.3g} % from the rigorous "
            "optimum. Refine it, give setpoints a range, or sample wider or finer.",
        )
    return result


def _monolith(frame: GlassBoxNLP, solved: dict[Unit, Array]) -> FullSpaceNLP:
    """With the sampled ranges lifted."""
    free = frame.unsampled_range(list(solved), of_decisions=True)
    key = frame.limits_key, list(solved)
    return frame.kept("monolith", key, lambda: FullSpaceNLP(frame, solved, free))


def _is_near(found: FullSpaceSolution, frame: GlassBoxNLP, x: Array) -> bool:
    """A variable that is zero at x, such as a duty that is off, has no size to be judged by."""
    scale = frame.program.scale
    jumps = np.abs(found.x - x) / np.maximum(scale, np.abs(x))
    return found.ok and bool(jumps[np.abs(x) > _ZERO * scale].max(initial=0.0) < _RUNAWAY)


def _rigorous_optimum(
    frame: GlassBoxNLP, x: Array, solved: dict[Unit, Array]
) -> tuple[FullSpaceSolution | None, str | None]:
    found = _monolith(frame, solved).solve(frame, x, solved)
    if _is_near(found, frame, x):
        return found, None
    found = FullSpaceNLP(frame, solved, frame.program.x_range).solve(frame, x, solved)
    if found.ok:
        return found, _ONLY_INSIDE
    return None, f"The rigorous flowsheet's own optimum was not found (Ipopt: {found.status})."


def _loss_of(
    member: Unit, result: FlowsheetResult, frame: GlassBoxNLP, x: Array, solved: dict[Unit, Array]
) -> float | None:
    """What the rigorous optimum loses if this member alone holds what its surrogate holds."""
    best, surface = result.objective_rigorous_optimum, member.surface
    if best is None or surface is None or surface.optimal or _ONLY_INSIDE in result.warnings:
        return None
    holds_nothing = len(surface.rows) == len(surface.gridded)
    if holds_nothing or abs(result.objective - best) <= _NO_GAP * abs(best):
        return 0.0
    held = _monolith(frame, solved).solve(frame, x, solved, holding=member)
    if not _is_near(held, frame, x):
        return None
    loss = frame.program.sense * (frame.objective(held.x) - best)
    return loss if abs(loss) > _NO_GAP * abs(best) else 0.0
