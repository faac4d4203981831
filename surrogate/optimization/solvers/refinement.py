"""Refinement of the surrogates' optimum by the trust-region method on the rigorous models."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.rigorous_check import check_optimum, with_rigorous_optimum
from surrogate.optimization.results.postprocessing import (
    add_range_end_warning,
    at_rigorous_point,
    decisions_at,
    inputs_at_range_ends,
    with_sensitivities,
    with_unchecked_units,
)
from surrogate.optimization.results.result import FlowsheetResult, Refinement, with_warning
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.structure.choices import is_idle
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.funnel import Iteration
from surrogate.optimization.trust_region.search import (
    RigorousOptimum,
    SearchError,
    TrustRegionSearch,
)
from surrogate.sampling.runner import Runner


def refine_optimum(
    result: FlowsheetResult, glass_box: GlassBoxNLP, x: Array, request: Request
) -> FlowsheetResult:
    """Return the surrogates' `result`, continued from their optimum x to the rigorous one."""
    with_models = [unit for unit in glass_box.units if unit.engine]
    result = with_unchecked_units(
        result, (unit for unit in glass_box.units if unit not in with_models)
    )
    guess = {unit: _state_at(unit, glass_box, x, request.runner) for unit in with_models}
    search = TrustRegionSearch(glass_box, with_models, request.runner)
    try:
        optimum = search.solve(glass_box, x, guess)
    except SearchError as error:
        if result.objective_surrogate is None:
            raise
        result = with_warning(
            result, f"Refining failed, so this is the surrogates' optimum: {error.cause}."
        )
        surfaces = {unit: unit.surface_for(request.runner) for unit in with_models if unit.surface}
        if len(surfaces) < len(with_models):
            return result
        result = check_optimum(result, glass_box, x, surfaces, request.tolerance, by_unit=True)
        return add_range_end_warning(result, inputs_at_range_ends(glass_box, x))
    x = optimum.x
    glass_box.verify(x, optimum.signals)
    without_surrogates = [unit for unit in with_models if unit.surrogate is None]
    result = replace(
        at_rigorous_point(with_sensitivities(result, optimum), glass_box, x, optimum.signals),
        decisions=decisions_at(glass_box, x, without_surrogates) | _released_setpoints(optimum),
        values=result.values or glass_box.named_values(x),
        refinement=tuple(
            _refinement(glass_box, step, without_surrogates) for step in optimum.iterations
        ),
    )
    if optimum.caveat:
        result = with_warning(result, optimum.caveat)
    if request.check:
        result = with_rigorous_optimum(result, glass_box, x, optimum.signals)
    # Only the ranges of decisions, and of surrogates without a model, still confine the result.
    lower, upper = glass_box.unsampled_range(with_models)
    confined = {
        glass_box.name_of(k)
        for k in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
    }
    return add_range_end_warning(
        result, [key for key in inputs_at_range_ends(glass_box, x) if str(key) in confined]
    )


def initial_guess(unit: Unit, glass_box: GlassBoxNLP, x: Array) -> Array:
    """Return a unit's last or declared states, with the inputs and the inlets from x."""
    layout = unit.layout
    declared, lower, upper = box(layout.inputs + layout.states + layout.disturbances)
    guess = declared if unit.last_signals is None else unit.last_signals[: len(declared)].copy()
    for column, v in enumerate(layout.inputs):
        guess[column] = np.clip(glass_box.value(unit.block.outputs[v.name], x), v.lower, v.upper)
    for column, v in enumerate(layout.disturbances, len(layout.inputs + layout.states)):
        guess[column] = glass_box.value(unit.block.inputs[v.name], x)
        if v.name in layout.inlets:
            guess[column] = np.clip(guess[column], lower[column], upper[column])
    return guess


def _state_at(unit: Unit, glass_box: GlassBoxNLP, x: Array, runner: Runner) -> Array:
    """Return the rigorous state that the surrogate represents at x, or else a known one."""
    if unit.surface is None:
        return initial_guess(unit, glass_box, x)
    surface = unit.surface_for(runner)
    solved = surface.solve(glass_box.values(unit.specified_inputs, x)[None], "refining")
    return surface.engine.nominal.values if solved.failures[0] else np.asarray(solved.values[0])


def _released_setpoints(optimum: RigorousOptimum) -> dict[str, float]:
    """Return the optimal values of the setpoints that are fixed in the surrogates."""
    return {
        f"{unit.name}.{v.name}": float(row @ taylor.values)
        for unit, taylor in optimum.taylor_models.items()
        if unit.surface and not is_idle(optimum.glass_box.wiring, unit.name)
        for v, row in zip(unit.surface.controlled.setpoints, unit.surface.rows)
        if v.lower == v.upper
    }


def _refinement(
    glass_box: GlassBoxNLP, iteration: Iteration, without_surrogates: Sequence[Unit]
) -> Refinement:
    x = iteration.iterate.x
    return Refinement(
        objective=glass_box.objective(x),
        move=iteration.step_norm,
        violation=float(iteration.infeasibility),
        decisions=decisions_at(glass_box, x, without_surrogates),
    )
