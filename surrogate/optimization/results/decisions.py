"""From a point of a flowsheet's program to the names and values in its result."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import listing, warn
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.sampled_ranges import beyond_the_envelope, far_from_rows
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import scene_at
from surrogate.optimization.structure.choices import is_idle
from surrogate.optimization.structure.identifiers import PortId, by_label
from surrogate.optimization.structure.units import Unit, bounds_of
from surrogate.optimization.structure.wiring import Wiring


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


def with_sensitivities(result: FlowsheetResult, solution: FlowsheetSolution) -> FlowsheetResult:
    """Return the result with the solution's derivatives and shadow prices, less idle units'."""
    sensitivities, wiring = solution.sensitivities(), solution.frame.wiring
    active = [each for each in sensitivities.shadow_prices if not is_idle(wiring, each.unit)]
    prices = by_label({each: sensitivities.shadow_prices[each] for each in active})
    slopes = dict(sensitivities.derivatives)
    return replace(result, slopes=slopes, prices=prices, _active=tuple(active))


def with_rigorous_reference(
    result: FlowsheetResult, optimum: FlowsheetSolution, *, is_known: bool
) -> FlowsheetResult:
    """Return the result with the rigorous `optimum`. It has a gap only if that `is_known`."""
    return replace(
        result,
        objective_rigorous_optimum=optimum.objective,
        values_at_optimum=optimum.frame.named(optimum.x),
        _is_optimum_known=is_known,
    )


def with_unchecked_units(result: FlowsheetResult, units: Iterable[Unit]) -> FlowsheetResult:
    """Return the result with a note of the units whose surrogates stood in for rigorous models."""
    return replace(result, _unchecked_units=tuple(unit.name for unit in units))


def finalize_result(
    wiring: Wiring, result: FlowsheetResult, tolerance: float, issued: Sequence[str]
) -> FlowsheetResult:
    """Issue the warnings of a solve, and return the result as the user gets it.

    `tolerance` is that of the last build. The warnings in `issued` were given before the solve.
    """
    notes = [*beyond_the_envelope(wiring, tolerance), *result.warnings]
    notes += [*_describe_unchecked_units(result), *far_from_rows(wiring)]
    for note in notes:
        warn(note)
    return replace(
        result,
        units={key: unit for key, unit in wiring.units.items() if unit},
        unconnected=wiring.unconnected,
        warnings=(*issued, *notes),
    )


def _describe_unchecked_units(result: FlowsheetResult) -> list[str]:
    """Return the warning on those units, if there are any."""
    names = result._unchecked_units
    return [f"The rigorous checks still use the surrogates of {listing(names)}."] if names else []


def on_their_bounds(wiring: Wiring, result: FlowsheetResult) -> FlowsheetResult:
    """Put each setting with an active bound exactly on it. Ipopt stops just inside."""
    settings, exact = result.decisions | result.inputs, {}
    for constraint in result._active:
        if constraint.bound is not None and (key := str(constraint.port)) in settings:
            scale = max(abs(settings[key]), 1.0)
            if abs(settings[key] - constraint.bound) <= SAME_POINT * _span(wiring, key, scale):
                exact[key] = float(constraint.bound)
    decisions, inputs = (
        {key: exact.get(key, x) for key, x in values.items()}
        for values in (result.decisions, result.inputs)
    )
    return replace(result, decisions=decisions, inputs=inputs)


def _span(wiring: Wiring, key: str, otherwise: float) -> float:
    """Return the width of a setting's bounds, in its unit's model or in the flowsheet."""
    ranges = [bounds_of(wiring.ports[key])] if key in wiring.ports else []
    for member in (m for m in wiring.members if m.engine):
        ranges += [
            (v.lower, v.upper) for v in member.layout.inputs if f"{member.name}.{v.name}" == key
        ]
    return next((upper - lower for lower, upper in ranges if upper - lower < math.inf), otherwise)


def edges_at(frame: GlassBoxNLP, x: Array) -> list[PortId]:
    """The inputs that sit at an end of their sampled ranges."""
    return [
        key for m in frame.members for key in m.edges(lambda variable: frame.value(variable, x))
    ]


def with_edges(result: FlowsheetResult, edges: Sequence[PortId]) -> FlowsheetResult:
    """This warning comes first, since it is the likely cause of any others."""
    if not edges:
        return result
    ports = listing(map(str, edges))
    note = (
        f"The optimum rests on the edge of the sampled range of {ports}. Unless that "
        "edge is a real limit, the true optimum lies beyond it: sample a wider range."
    )
    return replace(result, warnings=(note, *result.warnings))
