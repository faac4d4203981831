"""The report's chapter on a flowsheet's optimum: settings, shadow prices, streams and gap."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from surrogate.optimization.results.result import (
    FlowsheetResult,
    is_optimum_known,
    stream_values_of,
)
from surrogate.optimization.results.topology import StreamValues, Topology
from surrogate.reporting.diagrams import diagram, flow_order
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Columns,
    Finding,
    Heading,
    Note,
    PagePart,
    Rank,
    TablePart,
    Tile,
    chapter,
    format_error,
    format_label,
    format_quantity,
    format_value,
    warning_findings,
)
from surrogate.reporting.figures import BLUE, Axes, panels
from surrogate.reporting.optimality_gap import gap_parts
from surrogate.reporting.streams import stream_data, stream_tables

_MAX_STACKED_SETTINGS = 8  # with more, the active constraints get a column of their own
_NARROW_NAME = 24  # characters, which still fit a third of the page
_MAX_PLOTTED = 8
# For a result that was constructed directly, and not by a solve.
_NO_STREAMS = StreamValues(Topology("", False, "", {}, (), (), (), is_exact=False), ())


@chapter.register
def _flowsheet_chapter(result: FlowsheetResult) -> Chapter:
    stream_values = stream_values_of(result) or _NO_STREAMS
    topology, order = stream_values.topology, flow_order(stream_values.topology)
    settings, constraints = (
        _setting_parts(result, topology),
        _constraint_parts(result, stream_values),
    )
    names = result.decisions | result.inputs
    is_split = len(names) > _MAX_STACKED_SETTINGS and max(map(len, names)) <= _NARROW_NAME
    columns = [settings, constraints] if is_split else [settings + constraints]
    if order:
        columns.append([Heading("Flowsheet"), diagram(topology, order, result.choices)])
    parts: list[PagePart] = [Columns(columns)]
    if topology.streams:
        parts += [
            Heading(f"Streams, {_source(result, topology)}"),
            *stream_tables(stream_values, order),
        ]
    parts += gap_parts(result, topology)
    parts += _given_value_parts(result, stream_values)
    if result.optima:
        rows = [
            (k, optimum.objective, optimum.starts) for k, optimum in enumerate(result.optima, 1)
        ]
        parts += [Heading("Local optima"), TablePart(("", "Objective", "Starts"), rows, 6)]
    if result.refinement:
        parts.append(Collapsible("Refinement", _refinement_parts(result)))
    parts.append(Collapsible("All ports and variables", [_value_table(result)]))
    return Chapter(
        "Flowsheet",
        [Finding("ok", _verdict(result, topology)), *warning_findings(result.warnings)],
        parts,
        {
            "flowsheet": _flowsheet_data(result, topology)
            | {"streams": stream_data(stream_values, order)}
        },
        rank=Rank.ANSWER,
        tiles=_tiles(result, topology),
    )


def _flowsheet_data(result: FlowsheetResult, topology: Topology) -> dict[str, Any]:
    public = (field.name for field in fields(result) if not field.name.startswith("_"))
    return {name: getattr(result, name) for name in public} | {
        "gap": result.gap,
        "objective": result.objective,
        "objective_unit": topology.objective_unit,
    }


def _verdict(result: FlowsheetResult, topology: Topology) -> str:
    figure = format_quantity(result.objective, topology.objective_unit)
    head = f"These settings give an objective of {figure}"
    if topology.is_exact:
        return f"{head}, which is a local optimum of the flowsheet's equations."
    if result.objective_rigorous_at_point is None:
        return f"{head} on the surrogates. The objective was not checked on rigorous models."
    if result.objective_surrogate is None and not is_optimum_known(result):
        return (
            f"{head} on the rigorous models, at the end of the search. The optimality gap is "
            "unknown, because a simulator gives no independent optimum to compare with."
        )
    if result.objective_surrogate is None:
        return f"{head}, which is a local optimum of the rigorous models."
    head += " on the rigorous models"
    if result.refinement:
        head += f", after {len(result.refinement)} refining iterations"
    if result.gap is None:
        return f"{head}, where the surrogates gave {format_value(result.objective_surrogate, 6)}."
    return f"{head}, within {format_error(result.gap, as_bound=True)} of the rigorous optimum."


def _source(result: FlowsheetResult, topology: Topology) -> str:
    """Say which models the objective and the streams were computed on."""
    if topology.is_exact:
        return "from the equations"
    if result.objective_rigorous_at_point is None:
        return "on the surrogates, unchecked"
    return "on the rigorous models"


def _tiles(result: FlowsheetResult, topology: Topology) -> list[Tile]:
    sense = "maximized" if topology.is_maximized else "minimized"
    source = _source(result, topology)
    figure = format_quantity(result.objective, topology.objective_unit)
    tiles = [Tile(f"Objective, {sense}" if topology.name else "Objective", figure, source)]
    if result.objective_surrogate is not None and result.gap is not None:
        best = format_quantity(result.objective_rigorous_optimum, topology.objective_unit)
        tiles.append(Tile("Gap", format_error(result.gap), f"to the optimum of {best}"))
    return tiles


def _setting_parts(result: FlowsheetResult, topology: Topology) -> list[PagePart]:
    """Tabulate what to set, less decisions that repeat a choice, an input or a constraint."""
    compared = {} if result.objective_surrogate is None else result.values_at_optimum
    setpoints, left_out = (
        dict(topology.setpoints),
        {*result.inputs, *topology.constraint_setpoints, *topology.binaries},
    )
    decisions = {
        key: x
        for key, x in result.decisions.items()
        if key not in left_out and setpoints.get(key) not in result.inputs
    }
    tables = {
        "Decision": {key: x for key, x in decisions.items() if key not in setpoints},
        "Real input": result.inputs,
        "Setpoint": {key: x for key, x in decisions.items() if key in setpoints},
    }
    parts: list[PagePart] = []
    if result.choices:
        taken = [
            (name, option if f"{name}.{option}" in result.decisions else f"{option} (fixed by you)")
            for name, option in result.choices.items()
        ]
        parts.append(TablePart(("Choice", "Take"), taken))
    header = "Value", "Unit", _optimum_title(result)
    for title, values in tables.items():
        rows = [(key, x, result.units.get(key, ""), compared.get(key)) for key, x in values.items()]
        if rows:
            parts.append(_compact_table((title, *header), rows))
    return [Heading("What to set"), *(parts or ["Nothing is left to choose."])]


def _optimum_title(result: FlowsheetResult) -> str:
    return "Rigorous optimum" if is_optimum_known(result) else "Rigorous, in the sampled ranges"


def _has_rigorous_sensitivities(result: FlowsheetResult, topology: Topology) -> bool:
    has_optimum = result.objective_rigorous_optimum is not None or bool(result.refinement)
    return has_optimum or topology.is_exact


def _constraint_parts(result: FlowsheetResult, stream_values: StreamValues) -> list[PagePart]:
    """Tabulate the active constraints with their shadow prices, and the constraints' margins."""
    is_rigorous = _has_rigorous_sensitivities(result, stream_values.topology)
    prices = (
        dict.fromkeys(() if is_rigorous else stream_values.topology.always_active, math.nan)
        | result.prices
    )
    note = (
        "A shadow price is the improvement of the objective when the constraint is relaxed by one "
        "unit of measure."
    )
    if not is_rigorous:
        note += " The surrogates' shadow prices may be inaccurate: solve with refine=True."
    elif result.objective_surrogate is not None and not stream_values.topology.is_exact:
        note += " The active set and the shadow prices are those of the rigorous models."
    parts: list[PagePart] = [Heading("Active constraints")]
    if prices:
        header = "Constraint", format_label("Shadow price", stream_values.topology.objective_unit)
        parts += [TablePart(header, list(prices.items())), Note(note)]
    else:
        parts.append("No constraint was found to have a shadow price.")
    if stream_values.slacks:
        table = TablePart(
            ("Constraint", "Margin, in the constraint's unit"), list(stream_values.slacks.items())
        )
        parts.append(Collapsible("Constraint margins", [table]))
    return parts


def _given_value_parts(result: FlowsheetResult, stream_values: StreamValues) -> list[PagePart]:
    """Tabulate the given values, with the optimal objective's derivative in each."""
    given = [
        (
            quantity.name,
            stream_values.value(quantity),
            quantity.unit,
            result.slopes.get(quantity.name),
        )
        for quantity in stream_values.topology.given
        if quantity.name not in (*result.decisions, *stream_values.topology.binaries)
    ]
    source = (
        "" if _has_rigorous_sensitivities(result, stream_values.topology) else ", on the surrogates"
    )
    header = "", "Value", "Unit", f"Derivative of the objective{source}"
    tables = {
        "Given values": [row for row in given if row[0] not in result.unconnected],
        "Inlets that are not connected": [row for row in given if row[0] in result.unconnected],
    }
    return [
        part
        for title, rows in tables.items()
        if rows
        for part in (Heading(title), _compact_table(header, rows))
    ]


def _compact_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> TablePart:
    """Return a table without its empty columns."""
    kept = [k for k in range(len(header)) if any(row[k] not in (None, "") for row in rows)]
    return TablePart([header[k] for k in kept], [[row[k] for k in kept] for row in rows], 6)


def _value_table(result: FlowsheetResult) -> TablePart:
    sources = {
        "Surrogates": result.values,
        "Rigorous, at the decisions": result.values_at_point,
        _optimum_title(result): result.values_at_optimum,
    }
    if result.objective_surrogate is None:
        sources = {"Value": result.values}
    shown = {title: values for title, values in sources.items() if values}
    rows = [
        [format_label(key, result.units.get(key)), *(values.get(key) for values in shown.values())]
        for key in result.values
    ]
    return TablePart(["", *shown], rows, 6)


def _refinement_parts(result: FlowsheetResult) -> list[PagePart]:
    steps = result.refinement
    curves = [("objective", [s.objective for s in steps])]
    curves += [
        (format_label(key, result.units.get(key)), [s.decisions[key] for s in steps])
        for key in list(steps[0].decisions)[:_MAX_PLOTTED]
    ]

    def draw(axes: Axes, curve: tuple[str, list[float]]) -> None:
        axes.plot(range(1, len(steps) + 1), curve[1], "o-", color=BLUE, ms=4)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel="iteration", ylabel=curve[0])

    rows = [
        (k, s.objective, format_value(s.move, 2), format_value(s.violation, 2))
        for k, s in enumerate(steps, 1)
    ]
    return [
        "Each iteration optimizes on local models, and then solves every rigorous submodel at the "
        "new iterate.",
        TablePart(("Iteration", "Objective", "Largest step", "Largest violation"), rows, 9),
        panels(curves, draw, "The optimum on the local models."),
    ]
