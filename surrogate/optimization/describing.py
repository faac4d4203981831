"""From a point of a flowsheet's program to the names and values in its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from surrogate._arrays import Array
from surrogate.algebraic.block import Pyomo
from surrogate.errors import listing
from surrogate.optimization.frame import Frame
from surrogate.optimization.members import Member
from surrogate.optimization.result import FlowsheetResult
from surrogate.optimization.streams import scene_at


def free_variables(frame: Frame, rigorous: Sequence[Member]) -> dict[str, Pyomo]:
    """Those that the optimizer chooses, with the real inputs of the `rigorous` members."""
    wiring = frame.wiring
    free = [*wiring.declared, *wiring.chosen_inlets]
    free += [member.block.outputs[name] for member in rigorous for name in member.real_inputs]
    named = {frame.names[variable]: variable for variable in free if not variable.fixed}
    return {key: v for key, v in named.items() if key not in wiring.sources}


def decisions_at(frame: Frame, x: Array, rigorous: Sequence[Member]) -> dict[str, float]:
    return {key: frame.value(v, x) for key, v in free_variables(frame, rigorous).items()}


def at_rigorous_point(
    result: FlowsheetResult, frame: Frame, x: Array, signals: Mapping[Member, Array]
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


def edges_at(frame: Frame, x: Array) -> list[str]:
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
