"""Post-processing of an NLP solution into a result: decisions, sensitivities and warnings."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import listing, warn
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.sampled_ranges import (
    describe_data_gaps,
    describe_envelope_violations,
)
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import stream_values_at
from surrogate.optimization.structure.choices import is_idle
from surrogate.optimization.structure.identifiers import PortId, by_label
from surrogate.optimization.structure.units import Unit, bounds_of
from surrogate.optimization.structure.wiring import Wiring


def free_variables(glass_box: GlassBoxNLP, rigorous: Sequence[Unit]) -> dict[str, Pyomo]:
    """Return the decision variables by name, including the `rigorous` units' real inputs."""
    wiring = glass_box.wiring
    free = [*wiring.declared, *wiring.chosen_inlets]
    free += [unit.block.outputs[name] for unit in rigorous for name in unit.real_inputs]
    named = {glass_box.names[variable]: variable for variable in free if not variable.fixed}
    return {key: v for key, v in named.items() if key not in wiring.sources}


def decisions_at(glass_box: GlassBoxNLP, x: Array, rigorous: Sequence[Unit]) -> dict[str, float]:
    """Return the values of the `free_variables` at x."""
    return {key: glass_box.value(v, x) for key, v in free_variables(glass_box, rigorous).items()}


def unchecked_result(solution: FlowsheetSolution) -> FlowsheetResult:
    """Return the decisions and the values of a solution, by name."""
    glass_box, x = solution.glass_box, solution.x
    values = glass_box.named_values(x)
    return FlowsheetResult(
        objective_surrogate=glass_box.objective(x),
        decisions=decisions_at(glass_box, x, list(solution.signals)),
        inputs={key: values[key] for key in glass_box.wiring.real_inputs},
        values=values,
        _stream_values=stream_values_at(glass_box, x, solution.signals),
    )


def at_rigorous_point(
    result: FlowsheetResult, glass_box: GlassBoxNLP, x: Array, signals: Mapping[Unit, Array]
) -> FlowsheetResult:
    """Return the result with the values at x, where the rigorous units have these `signals`."""
    values = glass_box.named_values(x)
    return replace(
        result,
        objective_rigorous_at_point=glass_box.objective(x),
        inputs={key: values[key] for key in glass_box.wiring.real_inputs},
        values_at_point=values,
        _stream_values=stream_values_at(glass_box, x, signals),
    )


def with_sensitivities(result: FlowsheetResult, solution: FlowsheetSolution) -> FlowsheetResult:
    """Return the result with the derivatives, and the shadow prices except those of idle units."""
    sensitivities, wiring = solution.sensitivities(), solution.glass_box.wiring
    active = [each for each in sensitivities.shadow_prices if not is_idle(wiring, each.unit)]
    prices = by_label({each: sensitivities.shadow_prices[each] for each in active})
    derivatives = dict(sensitivities.derivatives)
    return replace(result, slopes=derivatives, prices=prices, _active=tuple(active))


def with_rigorous_reference(
    result: FlowsheetResult, optimum: FlowsheetSolution, *, is_known: bool
) -> FlowsheetResult:
    """Return the result with the rigorous `optimum`. A gap is reported only if `is_known`."""
    return replace(
        result,
        objective_rigorous_optimum=optimum.objective,
        values_at_optimum=optimum.glass_box.named_values(optimum.x),
        _is_optimum_known=is_known,
    )


def with_unchecked_units(result: FlowsheetResult, units: Iterable[Unit]) -> FlowsheetResult:
    """Return the result with a note of the units whose surrogates replaced rigorous models."""
    return replace(result, _unchecked_units=tuple(unit.name for unit in units))


def finalize_result(
    wiring: Wiring, result: FlowsheetResult, tolerance: float, issued: Sequence[str]
) -> FlowsheetResult:
    """Issue the warnings of a solve, and return the result as the user gets it.

    `tolerance` is that of the last build. The warnings in `issued` were given before the solve.
    """
    notes = [*describe_envelope_violations(wiring, tolerance), *result.warnings]
    notes += [*_describe_unchecked_units(result), *describe_data_gaps(wiring)]
    for note in notes:
        warn(note)
    unknown = [k for k, x in {**result.prices, **result.slopes}.items() if math.isnan(x)]
    notes += [describe_unknown_sensitivities(unknown, "check=True")] if unknown else []
    return replace(
        result,
        units={key: unit for key, unit in wiring.units_of_measure.items() if unit},
        unconnected=wiring.unconnected,
        warnings=(*issued, *notes),
    )


def describe_unknown_sensitivities(names: Sequence[str], option: str) -> str:
    """Return the note on shadow prices and derivatives that are NaN, which is no warning."""
    return (
        f"The surrogates do not give the shadow price or the derivative of {listing(names, 6)} "
        f"within 10 %, so it is NaN. Pass {option} for the exact one."
    )


def _describe_unchecked_units(result: FlowsheetResult) -> list[str]:
    """Return the warning on units that were checked only as surrogates, if there are any."""
    names = result._unchecked_units
    return [f"The rigorous checks still use the surrogates of {listing(names)}."] if names else []


def snap_to_active_bounds(wiring: Wiring, result: FlowsheetResult) -> FlowsheetResult:
    """Put each decision or input with an active bound exactly on it. Ipopt stops just inside."""
    reported, exact = result.decisions | result.inputs, {}
    for constraint in result._active:
        if constraint.bound is not None and (key := str(constraint.port)) in reported:
            scale = max(abs(reported[key]), 1.0)
            if abs(reported[key] - constraint.bound) <= SAME_POINT * _bound_width(
                wiring, key, scale
            ):
                exact[key] = float(constraint.bound)
    decisions, inputs = (
        {key: exact.get(key, x) for key, x in values.items()}
        for values in (result.decisions, result.inputs)
    )
    return replace(result, decisions=decisions, inputs=inputs)


def _bound_width(wiring: Wiring, key: str, otherwise: float) -> float:
    """Return the width of a variable's bounds, in its unit's model or in the flowsheet."""
    ranges = [bounds_of(wiring.ports[key])] if key in wiring.ports else []
    for unit in (unit for unit in wiring.units if unit.engine):
        ranges += [(v.lower, v.upper) for v in unit.layout.inputs if f"{unit.name}.{v.name}" == key]
    return next((upper - lower for lower, upper in ranges if upper - lower < math.inf), otherwise)


def inputs_at_range_ends(glass_box: GlassBoxNLP, x: Array) -> list[PortId]:
    """Return the inputs that are at an end of their sampled ranges."""
    return [
        key
        for unit in glass_box.units
        for key in unit.inputs_at_range_ends(lambda variable: glass_box.value(variable, x))
    ]


def add_range_end_warning(
    result: FlowsheetResult, at_range_ends: Sequence[PortId]
) -> FlowsheetResult:
    """Return the result with a warning on inputs at the ends of their sampled ranges.

    It comes first, since it is the likely cause of any other warnings.
    """
    if not at_range_ends:
        return result
    ports = listing(map(str, at_range_ends))
    note = (
        f"The optimum rests on the edge of the sampled range of {ports}. Unless that "
        "edge is a real limit, the true optimum lies beyond it: sample a wider range."
    )
    return replace(result, warnings=(note, *result.warnings))
