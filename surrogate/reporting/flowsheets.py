"""The chapter on a flowsheet's optimum: what to set, what it earns, and whether to believe it."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from surrogate.optimization.results.outline import Outline, Scene
from surrogate.optimization.results.result import FlowsheetResult, scene_of
from surrogate.reporting.diagrams import diagram, flow_order
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Columns,
    Finding,
    Heading,
    Note,
    Part,
    Rank,
    TablePart,
    Tile,
    caveats,
    chapter,
    error_share,
    labelled,
    show,
    with_unit,
)
from surrogate.reporting.figures import BLUE, Axes, panels
from surrogate.reporting.gaps import gap_parts
from surrogate.reporting.streams import stream_data, stream_tables

_MOST_ABOVE_THE_LIMITS = 8  # settings; with more, the limits get a column of their own
_NARROW_NAME = 24  # characters, which still fit a third of the page
_MOST_PLOTTED = 8
# Of a result that was not made by solving
_NO_SCENE = Scene(Outline("", False, "", {}, (), (), (), is_exact=False), ())


@chapter.register
def _flowsheet(result: FlowsheetResult) -> Chapter:
    scene = scene_of(result) or _NO_SCENE
    outline, order = scene.outline, flow_order(scene.outline)
    settings, limits = _settings(result, outline), _limits(result, scene)
    names = result.decisions | result.inputs
    is_split = len(names) > _MOST_ABOVE_THE_LIMITS and max(map(len, names)) <= _NARROW_NAME
    columns = [settings, limits] if is_split else [settings + limits]
    if order:
        columns.append([Heading("Flowsheet"), diagram(outline, order, result.choices)])
    parts: list[Part] = [Columns(columns)]
    if outline.streams:
        parts += [Heading(f"Streams, {_source(result, outline)}"), *stream_tables(scene, order)]
    parts += gap_parts(result, outline)
    parts += _given_values(result, scene)
    if result.optima:
        rows = [(k, found.objective, found.starts) for k, found in enumerate(result.optima, 1)]
        parts += [Heading("Local optima"), TablePart(("", "Objective", "Starts"), rows, 6)]
    if result.refinement:
        parts.append(Collapsible("Refinement", _refinement(result)))
    parts.append(Collapsible("All ports and variables", [_all_values(result)]))
    return Chapter(
        "Flowsheet",
        [Finding("ok", _verdict(result, outline)), *caveats(result.warnings)],
        parts,
        {"flowsheet": _data(result, outline) | {"streams": stream_data(scene, order)}},
        rank=Rank.ANSWER,
        tiles=_tiles(result, outline),
    )


def _data(result: FlowsheetResult, outline: Outline) -> dict[str, Any]:
    public = (field.name for field in fields(result) if not field.name.startswith("_"))
    return {name: getattr(result, name) for name in public} | {
        "gap": result.gap,
        "objective": result.objective,
        "objective_unit": outline.objective_unit,
    }


def _verdict(result: FlowsheetResult, outline: Outline) -> str:
    figure = with_unit(result.objective, outline.objective_unit)
    head = f"These settings give an objective of {figure}"
    if outline.is_exact:
        return f"{head}, which is a local optimum of the flowsheet's equations."
    if result.objective_rigorous_at_point is None:
        return f"{head} on the surrogates, which was not checked on rigorous models."
    if result.objective_surrogate is None:
        return f"{head}, which is a local optimum of the rigorous models."
    head += " on the rigorous models"
    if result.refinement:
        head += f", after {len(result.refinement)} refining iterations"
    if result.gap is None:
        return f"{head}, where the surrogates gave {show(result.objective_surrogate, 6)}."
    return f"{head}, within {error_share(result.gap).removeprefix('< ')} of their optimum."


def _source(result: FlowsheetResult, outline: Outline) -> str:
    if outline.is_exact:
        return "from the equations"
    if result.objective_rigorous_at_point is None:
        return "on the surrogates, unchecked"
    return "on the rigorous models"


def _tiles(result: FlowsheetResult, outline: Outline) -> list[Tile]:
    aim = "maximized" if outline.is_maximized else "minimized"
    source = _source(result, outline)
    figure = with_unit(result.objective, outline.objective_unit)
    tiles = [Tile(f"Objective, {aim}" if outline.name else "Objective", figure, source)]
    if result.objective_surrogate is not None and result.gap is not None:
        best = with_unit(result.objective_rigorous_optimum, outline.objective_unit)
        tiles.append(Tile("Gap", error_share(result.gap), f"to the optimum of {best}"))
    return tiles


def _settings(result: FlowsheetResult, outline: Outline) -> list[Part]:
    """Left out are the decisions that repeat a choice, a real input or a constraint's value."""
    compared = {} if result.objective_surrogate is None else result.values_at_optimum
    setpoints, left_out = (
        dict(outline.setpoints),
        {*result.inputs, *outline.stand_ins, *outline.binaries},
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
    parts: list[Part] = []
    if result.choices:
        taken = [
            (name, option if f"{name}.{option}" in result.decisions else f"{option} (fixed by you)")
            for name, option in result.choices.items()
        ]
        parts.append(TablePart(("Choice", "Take"), taken))
    for title, values in tables.items():
        rows = [(key, x, result.units.get(key, ""), compared.get(key)) for key, x in values.items()]
        if rows:
            parts.append(_without_empty_columns((title, "Value", "Unit", "Rigorous optimum"), rows))
    return [Heading("What to set"), *(parts or ["Nothing is left to choose."])]


def _has_true_prices(result: FlowsheetResult, outline: Outline) -> bool:
    is_rigorous = result.objective_rigorous_optimum is not None or bool(result.refinement)
    return is_rigorous or outline.is_exact


def _limits(result: FlowsheetResult, scene: Scene) -> list[Part]:
    is_true = _has_true_prices(result, scene.outline)
    prices = dict.fromkeys(() if is_true else scene.outline.held, math.nan) | result.prices
    note = "A price is what the objective gains if the limit is relaxed by one of its own units."
    if not is_true:
        note += " These are the surrogates' prices, which may be far off: solve with refine=True."
    elif result.objective_surrogate is not None and not scene.outline.is_exact:
        note += " These are the limits and prices of the rigorous optimum."
    parts: list[Part] = [Heading("Limits that bind")]
    if prices:
        header = "Limit", labelled("Price", scene.outline.objective_unit)
        parts += [TablePart(header, list(prices.items())), Note(note)]
    else:
        parts.append("None was found to have a price.")
    if scene.room:
        table = TablePart(("Constraint", "Room left, in its own unit"), list(scene.room.items()))
        parts.append(Collapsible("Room left in the constraints", [table]))
    return parts


def _given_values(result: FlowsheetResult, scene: Scene) -> list[Part]:
    given = [
        (quantity.name, scene.value(quantity), quantity.unit, result.slopes.get(quantity.name))
        for quantity in scene.outline.given
        if quantity.name not in (*result.decisions, *scene.outline.binaries)
    ]
    source = "" if _has_true_prices(result, scene.outline) else ", on the surrogates"
    header = "", "Value", "Unit", f"Slope of the objective{source}"
    tables = {
        "Given values": [row for row in given if row[0] not in result.unconnected],
        "Inlets that are not connected": [row for row in given if row[0] in result.unconnected],
    }
    return [
        part
        for title, rows in tables.items()
        if rows
        for part in (Heading(title), _without_empty_columns(header, rows))
    ]


def _without_empty_columns(header: Sequence[str], rows: Sequence[Sequence[object]]) -> TablePart:
    kept = [k for k in range(len(header)) if any(row[k] not in (None, "") for row in rows)]
    return TablePart([header[k] for k in kept], [[row[k] for k in kept] for row in rows], 6)


def _all_values(result: FlowsheetResult) -> TablePart:
    sources = {
        "Surrogates": result.values,
        "Rigorous, at the decisions": result.values_at_point,
        "Rigorous optimum": result.values_at_optimum,
    }
    if result.objective_surrogate is None:
        sources = {"Value": result.values}
    shown = {title: values for title, values in sources.items() if values}
    rows = [
        [labelled(key, result.units.get(key)), *(values.get(key) for values in shown.values())]
        for key in result.values
    ]
    return TablePart(["", *shown], rows, 6)


def _refinement(result: FlowsheetResult) -> list[Part]:
    steps = result.refinement
    curves = [("objective", [s.objective for s in steps])]
    curves += [
        (labelled(key, result.units.get(key)), [s.decisions[key] for s in steps])
        for key in list(steps[0].decisions)[:_MOST_PLOTTED]
    ]

    def draw(axes: Axes, curve: tuple[str, list[float]]) -> None:
        axes.plot(range(1, len(steps) + 1), curve[1], "o-", color=BLUE, ms=4)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel="iteration", ylabel=curve[0])

    rows = [(k, s.objective, show(s.move, 2), show(s.violation, 2)) for k, s in enumerate(steps, 1)]
    return [
        "Each iteration optimizes on local models, and then solves every rigorous submodel there.",
        TablePart(("Iteration", "Objective", "Largest move", "Largest violation"), rows, 9),
        panels(curves, draw, "The optimum on the local models."),
    ]
