"""The optimality gap of a surrogate optimum, measured on the rigorous models.

First the recycles are converged on the rigorous models at fixed decisions, which gives the true
objective. Then the full-space NLP is solved from there, which gives the true optimum. The first
difference is attributed to the units' fits, and the second to their fixed setpoints.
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
from surrogate.optimization.results.postprocessing import (
    at_rigorous_point,
    with_rigorous_reference,
    with_sensitivities,
    with_unchecked_units,
)
from surrogate.optimization.results.result import (
    FlowsheetResult,
    UnitGap,
    is_optimum_known,
    with_warning,
)
from surrogate.optimization.structure.units import Unit
from surrogate.sampling.surface import Surface

_NOTABLE_GAP = 0.01
_NEGLIGIBLE_GAP = 1e-8  # of the objective: about the accuracy of Ipopt's optimum
_NOTABLE_VIOLATION = 1e-5  # of the constrained quantity's scale
_ZERO_FRACTION = 1e-6  # of a variable's scale
_MAX_DISTANCE = 10.0  # times a variable's scale: an optimum further away is not this plant's


def choose_decisions(glass_box: GlassBoxNLP, recycles: Recycles, x: Array) -> list[int]:
    """Return the indices of variables that determine all others, preferring the user's own."""
    wiring = glass_box.wiring
    rigorous = [unit for unit in glass_box.units if unit.surrogate is None]
    real = [unit.block.outputs[name] for unit in rigorous for name in unit.real_inputs]
    preferred = [*wiring.chosen_inlets, *wiring.declared, *real, *wiring.free_inlets]
    return recycles.decisions(glass_box, x, preferred)


def check_optimum(
    result: FlowsheetResult,
    glass_box: GlassBoxNLP,
    x: Array,
    surfaces: dict[Unit, Surface],
    allowed_violation: float,
    *,
    by_unit: bool = False,
) -> FlowsheetResult:
    """Return the result with the rigorous objective at x, and the rigorous optimum.

    A relative violation up to `allowed_violation` gives no warning. Attributing the gaps `by_unit`
    may take one more optimization for each unit.
    """
    result = with_unchecked_units(
        result, (unit for unit in glass_box.units if unit not in surfaces)
    )
    try:
        key = [(unit, surface.engine, surface.runner) for unit, surface in surfaces.items()]
        recycles = glass_box.cached(Recycles, key, lambda: Recycles(glass_box, surfaces))
        decisions = choose_decisions(glass_box, recycles, x)
        state = recycles.converge(glass_box, x, decisions)
    except (SolveError, InputError) as error:
        return with_warning(result, f"The optimum could not be checked. {error}")
    solved = {unit: solution.values[0] for unit, solution in state.solutions.items()}
    for unit, values in solved.items():
        assert unit.engine is not None
        unit.engine.verify(values)
    result = replace(
        at_rigorous_point(result, glass_box, state.x, solved),
        decisions={glass_box.name_of(index): float(state.x[index]) for index in decisions},
    )
    notable = max(_NOTABLE_VIOLATION, allowed_violation)
    if violated := [
        violation
        for violation in recycles.violations(glass_box, state)
        if violation.relative > notable
    ]:
        amounts = ", ".join(
            f"{violation.name!r} by {violation.amount:.3g}" for violation in violated
        )
        result = with_warning(
            result,
            f"On the rigorous models this point violates {amounts}. Refine the optimum, build the "
            "surrogates to a tolerance, or back off from these constraints.",
        )
    result = with_rigorous_optimum(result, glass_box, state.x, solved)
    if not by_unit:
        return result
    gaps = {
        unit.name: UnitGap(error, _setpoint_loss(unit, result, glass_box, state.x, solved))
        for unit, error in recycles.fit_errors(glass_box, x, decisions, state).items()
    }
    return replace(result, gaps=gaps)


def with_rigorous_optimum(
    result: FlowsheetResult, glass_box: GlassBoxNLP, x: Array, solved: Mapping[Unit, Array]
) -> FlowsheetResult:
    """Return the result with the full-space optimum, if all `solved` units have equations.

    The solve starts from x and the units' signals there, to stay on their branches.
    """
    if not FullSpaceNLP.is_possible(solved):
        return result
    best = _nearby_optimum(glass_box, x, solved)
    if best is None:
        try:
            best = FullSpaceNLP(glass_box, solved, glass_box.program.x_range).solve(
                glass_box, x, solved
            )
        except FullSpaceError as error:
            note = f"The rigorous flowsheet's own optimum was not found (Ipopt: {error})."
            return with_warning(result, note)
        note = "The rigorous optimum was only found inside the sampled ranges."
        result = with_rigorous_reference(with_warning(result, note), best, is_known=False)
    else:
        result = with_rigorous_reference(result, best, is_known=True)
    if not result.refinement:  # which has rigorous shadow prices already
        result = with_sensitivities(result, best)
    if result.gap is not None and result.gap > _NOTABLE_GAP:
        return with_warning(
            result,
            f"The rigorous objective here is {100 * result.gap:.3g} % from the rigorous "
            "optimum. Refine it, give setpoints a range, or sample wider or finer.",
        )
    return result


def _nearby_optimum(
    glass_box: GlassBoxNLP, x: Array, solved: Mapping[Unit, Array], fixed_unit: Unit | None = None
) -> FlowsheetSolution | None:
    """Return the full-space optimum with the sampled ranges lifted, unless it is far from x."""
    free = glass_box.unsampled_range(list(solved), of_decisions=True)
    full_space = FullSpaceNLP.of(glass_box, solved, free)
    try:
        optimum = full_space.solve(glass_box, x, solved, fixed_unit=fixed_unit)
    except FullSpaceError:
        return None
    # A variable that is zero at x, such as a duty that is off, has no scale to be judged by.
    scale = glass_box.program.scale
    jumps = np.abs(optimum.x - x) / np.maximum(scale, np.abs(x))
    return (
        optimum
        if jumps[np.abs(x) > _ZERO_FRACTION * scale].max(initial=0.0) < _MAX_DISTANCE
        else None
    )


def _setpoint_loss(
    unit: Unit,
    result: FlowsheetResult,
    glass_box: GlassBoxNLP,
    x: Array,
    solved: Mapping[Unit, Array],
) -> float | None:
    """Return the loss if only this unit keeps its surrogate's fixed setpoints and active set."""
    best, surface = result.objective_rigorous_optimum, unit.surface
    if best is None or surface is None or surface.is_optimal or not is_optimum_known(result):
        return None
    has_no_fixed_setpoint = len(surface.rows) == len(surface.gridded)
    if has_no_fixed_setpoint or abs(result.objective - best) <= _NEGLIGIBLE_GAP * abs(best):
        return 0.0
    if (restricted := _nearby_optimum(glass_box, x, solved, unit)) is None:
        return None
    loss = glass_box.program.sense * (restricted.objective - best)
    return loss if abs(loss) > _NEGLIGIBLE_GAP * abs(best) else 0.0
