"""Judging a flowsheet's optimum: range edges, and what the rigorous submodels say of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from surrogate._arrays import Array
from surrogate.errors import InputError, SolveError, listing
from surrogate.optimization import refinement
from surrogate.optimization.block import Pyomo
from surrogate.optimization.result import FlowsheetResult, Refinement
from surrogate.optimization.rigorous import Frame, Member, State
from surrogate.sampling.runner import Runner
from surrogate.sampling.surface import Surface

_NOTABLE_GAP = 0.01
_NOTABLE_VIOLATION = 1e-5  # of the limited signal's size


def examine(
    model: Pyomo,
    members: Sequence[Member],
    ports: Mapping[str, Pyomo],
    names: ComponentMap,
    declared: Sequence[Pyomo],
    units: Mapping[str, str],
    *,
    check: bool,
    refine: bool,
    runner: Runner,
) -> FlowsheetResult:
    """The result for a model that has just been solved. `declared` are its free variables."""
    values = {key: float(v.value) for key, v in ports.items()}
    real = [f"{m.name}.{o.name}" for m in members for o in m.surrogate.outputs if o.manipulated]
    inlets = [v for m in members for v in m.block.inputs.values() if not v.fixed]
    chosen = [v for v in inlets if names[v] not in model.connections]
    edges, notes = [key for member in members for key in member.edges()], list[str]()
    result = FlowsheetResult(
        float(pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))),
        decisions={names[v]: float(v.value) for v in (*declared, *chosen)},
        inputs={key: values[key] for key in real},
        values=values,
        units={key: unit for key, unit in units.items() if unit},
    )
    known = [
        replace(m, surface=Surface(m.surface.engine, m.surface.controlled, runner))
        for m in members
        if m.surface
    ]
    if refine and not known:
        raise InputError("Refining needs the rigorous models: pass model=... to Flowsheet.add.")
    if not (known and (check or refine)):
        return _with_warnings(result, edges, notes)
    if others := [m.name for m in members if not m.surface]:
        notes.append(f"The rigorous checks still use the surrogates of {listing(others)}.")
    try:
        frame = Frame(model, known)
        decisions = frame.decisions([*chosen, *declared, *inlets])
        shown = {names.get(v := frame.variables[i], v.name): i for i in decisions}
        x, history = frame.program.start, list[Refinement]()
        if refine:
            x, history, trouble = refinement.refine(frame, shown)
            # The refined point may have left an edge, or reached one.
            edges = [key for member in members for key in member.edges(lambda v: frame.value(v, x))]
            if trouble:
                notes.append(f"Refining stopped short, at its last good point: {trouble}.")
        state = frame.simulate(x, decisions)
    except (SolveError, InputError) as error:
        notes.append(f"The optimum could not be checked. {error}")
        return _with_warnings(result, edges, notes)

    def named(x: Array) -> dict[str, float]:
        return {key: frame.value(v, x) for key, v in ports.items()}

    released = {
        f"{m.name}.{v.name}": float(target)
        for m in (frame.members if refine else ())
        if m.surface
        for v, target in zip(m.surface.controlled.setpoints, m.surface.targets)
        if v.lower == v.upper
    }
    result = replace(
        result,
        objective_rigorous_at_point=frame.objective(state.x),
        decisions={key: float(state.x[i]) for key, i in shown.items()} | released,
        refinement=tuple(history),
        inputs={key: frame.value(ports[key], state.x) for key in real},
        values_at_point=named(state.x),
    )
    if broken := _violations(frame, state):
        notes.append(
            f"On the rigorous models this point breaks {', '.join(broken)}. Refine the optimum, "
            "build the surrogates to a tolerance, or back off from these limits."
        )
    best = _rigorous_optimum(frame, state, notes) if check else None
    if best is not None:
        result = replace(
            result, objective_rigorous_optimum=frame.objective(best), values_at_optimum=named(best)
        )
    if (result.gap or 0) > _NOTABLE_GAP:
        notes.append(
            f"The rigorous objective here is {100 * (result.gap or 0):.3g} % from the rigorous "
            "optimum. Refine it, give setpoints a range, or sample wider or finer."
        )
    return _with_warnings(result, edges, notes)


def _with_warnings(
    result: FlowsheetResult, edges: Sequence[str], notes: Sequence[str]
) -> FlowsheetResult:
    if edges:
        on_edge = (
            f"The optimum rests on the edge of the sampled range of {listing(edges)}. Unless that "
            "edge is a real limit, the true optimum lies beyond it: sample a wider range."
        )
        notes = [on_edge, *notes]
    return replace(result, warnings=tuple(notes))


def _violations(frame: Frame, state: State) -> list[str]:
    found = frame.excesses(state.x)
    for member, solution in zip(frame.members, state.solutions):
        assert member.surface is not None
        layout, scales = member.surface.layout, member.surface.engine.nominal.scales
        margins = layout.margins(solution.values[0])
        share = max(_NOTABLE_VIOLATION, 10 * member.surface.engine.accuracy)
        for j in member.enforced():
            if margins[j] > share * scales[layout.limit_columns[j]]:
                found[f"{member.name}: {layout.limits[j].name}"] = margins[j]
    return [f"{name!r} by {excess:.3g}" for name, excess in found.items()]


def _rigorous_optimum(frame: Frame, state: State, notes: list[str]) -> Array | None:
    """Optimize all equations at once, from the point just checked so as to stay on its branch."""
    for sampled_ranges in (False, True):
        program = frame.monolith(state, sampled_ranges=sampled_ranges)
        if program is None:
            return None
        found = program.solve({"mu_init": 1e-6})
        size = len(state.x)
        jump = np.abs(found.x - program.start) / np.maximum(program.scale, np.abs(program.start))
        if found.ok and (sampled_ranges or jump.max() < 10):
            if sampled_ranges:
                notes.append("The rigorous optimum was only found inside the sampled ranges.")
            return found.x[:size]
    notes.append(f"The rigorous flowsheet's own optimum was not found (Ipopt: {found.status}).")
    return None
