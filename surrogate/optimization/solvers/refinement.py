"""From the surrogates' optimum to the rigorous one, by the search on all rigorous models."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.layout import box
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.rigorous_check import checked, with_rigorous_optimum
from surrogate.optimization.results.decisions import (
    at_rigorous_point,
    decisions_at,
    edges_at,
    with_edges,
    with_sensitivities,
    with_unchecked_units,
)
from surrogate.optimization.results.result import FlowsheetResult, Refinement, warned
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


def refined(
    result: FlowsheetResult, frame: GlassBoxNLP, x: Array, request: Request
) -> FlowsheetResult:
    """`result` belongs to the surrogates, which ended at x."""
    known = [member for member in frame.members if member.engine]
    result = with_unchecked_units(result, (m for m in frame.members if m not in known))
    near = {member: _state_at(member, frame, x, request.runner) for member in known}
    search = TrustRegionSearch(frame, known, request.runner)
    try:
        found = search.solve(frame, x, near)
    except SearchError as error:
        if result.objective_surrogate is None:
            raise
        result = warned(
            result, f"Refining failed, so this is the surrogates' optimum: {error.cause}."
        )
        surfaces = {m: m.surface_for(request.runner) for m in known if m.surface}
        if len(surfaces) < len(known):
            return result
        result = checked(result, frame, x, surfaces, request.tolerance, by_unit=True)
        return with_edges(result, edges_at(frame, x))
    x = found.x
    frame.verify(x, found.signals)
    bare = [member for member in known if member.surrogate is None]
    result = replace(
        at_rigorous_point(with_sensitivities(result, found), frame, x, found.signals),
        decisions=decisions_at(frame, x, bare) | _released_setpoints(found),
        values=result.values or frame.named(x),
        refinement=tuple(_refinement(frame, step, bare) for step in found.iterations),
    )
    if found.caveat:
        result = warned(result, found.caveat)
    if request.check:
        result = with_rigorous_optimum(result, frame, x, found.signals)
    # Only the ranges of decisions, and of surrogates without a model, still confine the result.
    lower, upper = frame.unsampled_range(known)
    confined = {
        frame.name_of(k) for k in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
    }
    return with_edges(result, [key for key in edges_at(frame, x) if str(key) in confined])


def guesses_of(member: Unit, frame: GlassBoxNLP, x: Array) -> Array:
    """Its last states, or those declared, with the inputs and the inlets that x has."""
    layout = member.layout
    declared, lower, upper = box(layout.inputs + layout.states + layout.disturbances)
    near = declared if member.last is None else member.last[: len(declared)].copy()
    for column, v in enumerate(layout.inputs):
        near[column] = np.clip(frame.value(member.block.outputs[v.name], x), v.lower, v.upper)
    for column, v in enumerate(layout.disturbances, len(layout.inputs + layout.states)):
        near[column] = frame.value(member.block.inputs[v.name], x)
        if v.name in layout.inlets:
            near[column] = np.clip(near[column], lower[column], upper[column])
    return near


def _state_at(member: Unit, frame: GlassBoxNLP, x: Array, runner: Runner) -> Array:
    """The rigorous state that the surrogate stands for at x, or else the nearest that is known."""
    if member.surface is None:
        return guesses_of(member, frame, x)
    surface = member.surface_for(runner)
    found = surface.solve(frame.values(member.held_inputs, x)[None], "refining")
    return surface.engine.nominal.values if found.failures[0] else np.asarray(found.values[0])


def _released_setpoints(found: RigorousOptimum) -> dict[str, float]:
    """Where the search has moved the setpoints that the surrogates hold fixed."""
    return {
        f"{member.name}.{v.name}": float(row @ site.values)
        for member, site in found.sites.items()
        if member.surface and not is_idle(found.frame.wiring, member.name)
        for v, row in zip(member.surface.controlled.setpoints, member.surface.rows)
        if v.lower == v.upper
    }


def _refinement(frame: GlassBoxNLP, iteration: Iteration, bare: Sequence[Unit]) -> Refinement:
    x = iteration.point.x
    return Refinement(
        objective=frame.objective(x),
        move=iteration.move,
        violation=float(iteration.mismatch),
        decisions=decisions_at(frame, x, bare),
    )
