"""From a point of a flowsheet's program to the names and values in its result."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import listing
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import scene_at
from surrogate.optimization.structure.units import Unit, bound_label, bounds_of
from surrogate.optimization.structure.wiring import Wiring

_BARRIER_GAP = 1e-5  # of a variable's range


def free_variables(frame: GlassBoxNLP, rigorous: Sequence[Unit]) -> dict[str, Pyomo]:
    """Those that the optimizer chooses, with the real inputs of the `rigorous` members."""
    wiring = frame.wiring
    free = [*wiring.declared, *wiring.chosen_inlets]
    free += [member.block.outputs[name] for member in rigorous for name in member.real_inputs]
    named = {frame.names[variable]: variable for variable in free if not variable.fixed}
    return {key: v for key, v in named.items() if key not in wiring.sources}


def decisions_at(frame: GlassBoxNLP, x: Array, rigorous: Sequence[Unit]) -> dict[str, float]:
    return {key: frame.value(v, x) for key, v in free_variables(frame, rigorous).items()}


def at_rigorous_point(
    result: FlowsheetResult, frame: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]
) -> FlowsheetResult:
    """`result` with what the rigorous models give, which have these `signals` at x."""
    values = frame.named(x)
    return replace(
        result,
        objective_rigorous_at_point=frame.objective(x),
        inputs={key: values[key] for key in frame.wiring.real_inputs},
        values_at_point=values,
        _scene=scene_at(frame, x, signals),
    )


def on_their_bounds(wiring: Wiring, result: FlowsheetResult) -> FlowsheetResult:
    """Ipopt stops just inside a bound that binds, and nobody would set a valve to 6e-13."""
    if not result.prices:
        return result
    settings, exact = result.decisions | result.inputs, {}
    for key, label, lower, upper in _bounded_settings(wiring, settings):
        size = upper - lower if upper - lower < math.inf else max(abs(settings[key]), 1.0)
        for bound, side in ((lower, -1), (upper, 1)):
            is_near = abs(settings[key] - bound) <= _BARRIER_GAP * size
            if is_near and bound_label(label, bound, side) in result.prices:
                exact[key] = float(bound)
    decisions, inputs = (
        {key: exact.get(key, x) for key, x in values.items()}
        for values in (result.decisions, result.inputs)
    )
    return replace(result, decisions=decisions, inputs=inputs)


def _bounded_settings(
    wiring: Wiring, keys: Collection[str]
) -> Iterator[tuple[str, str, float, float]]:
    """Each with the name that it has in the label of a limit, and its bounds."""
    for key in keys:
        if key in wiring.ports:
            yield key, key, *bounds_of(wiring.ports[key])
    for member in wiring.members:
        for v in member.layout.inputs if member.engine else ():
            if (key := f"{member.name}.{v.name}") in keys:
                yield key, f"{member.name}: {v.name}", v.lower, v.upper


def edges_at(frame: GlassBoxNLP, x: Array) -> list[str]:
    """The inputs that sit at an end of their sampled ranges."""
    return [
        key for m in frame.members for key in m.edges(lambda variable: frame.value(variable, x))
    ]


def with_edges(result: FlowsheetResult, edges: Sequence[str]) -> FlowsheetResult:
    """This warning comes first, since it is the likely cause of any others."""
    if not edges:
        return result
    note = (
        f"The optimum rests on the edge of the sampled range of {listing(edges)}. Unless that "
        "edge is a real limit, the true optimum lies beyond it: sample a wider range."
    )
    return replace(result, warnings=(note, *result.warnings))
