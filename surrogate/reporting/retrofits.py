"""The report's chapter on a retrofit: the cascade layer, its loss, and the selection of c."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from surrogate._arrays import Array
from surrogate._files import file_stem
from surrogate.dynamics.simulation import Trajectory
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Heading,
    PagePart,
    TablePart,
    chapter,
    format_label,
    format_value,
    warning_findings,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panel, panels
from surrogate.retrofit.procedure import Retrofit
from surrogate.tables.writer import to_csv

_DECIMALS = 9  # so that the round-off in a loss or a delay of zero shows as zero


@chapter.register
def _retrofit_chapter(result: Retrofit) -> Chapter:
    before, after = result.before, result.after
    file = f"{file_stem(result.name)}.layer.csv"
    text = (
        f"{result.name}: the layer takes the average steady-state loss from "
        f"{format_value(before.average, 3)} to {format_value(after.average, 3)}, "
        "and the cost of the schedule from "
        f"{format_value(result.run_before.cost, 6)} to {format_value(result.run_after.cost, 6)}."
    )
    data = {
        "before": before,
        "after": after,
        "curve": result.choice.curve,
        "layer": asdict(result.layer),
        "cost_before": result.run_before.cost,
        "cost_after": result.run_after.cost,
    }
    return Chapter(
        title=f"Retrofit: {result.name}",
        findings=[Finding("ok", text), *warning_findings(result.warnings)],
        parts=[
            *_layer_parts(result, file),
            *_validation_parts(result),
            *_selection_parts(result),
            *_existing_structure_parts(result),
        ],
        data={"retrofits": {result.name: data}},
        files={file: to_csv(result.layer.table())},
    )


def _existing_structure_parts(result: Retrofit) -> list[PagePart]:
    rows = [
        (name, cost, round(result.before.losses[name], _DECIMALS))
        for name, cost in result.before.optimal_costs.items()
    ]
    return [
        Heading("The existing structure"),
        TablePart(("Scenario", "Optimal cost", "Loss"), rows, digits=5),
    ]


def _selection_parts(result: Retrofit) -> list[PagePart]:
    chosen = result.layer.measurements
    loss = result.choice.controlled.average_loss

    def draw(axes: Axes) -> None:
        points = [(len(best.measurements), best.loss) for best in result.choice.curve]
        axes.semilogy(*zip(*points), ".-", color=BLUE)
        axes.plot(len(chosen), loss, "o", color=ORANGE, label="chosen")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel="measurements", ylabel="estimated average loss")

    return [
        Heading("Controlled variables"),
        f"The best {len(chosen)} of {len(result.choice.candidates)} candidates: "
        f"{', '.join(chosen)}. "
        f"The estimated average loss, with noise, is {format_value(loss, 3)}.",
        panel(draw, "The least loss for each number of measurements."),
    ]


def _layer_parts(result: Retrofit, file: str) -> list[PagePart]:
    layer = result.layer
    table = layer.table()
    header = ["", *table.pop("controlled variable")]
    delays = np.round(layer.delays, _DECIMALS)
    table |= {"lag": layer.lags, "delay": delays, "closed-loop time": layer.closed_loop_times}
    return [
        Heading("The cascade layer"),
        "Each PI loop manipulates one input, and its control error is the setpoint minus H y. "
        f"Enter the coefficients with all the digits in the file {file!r}, because the terms of "
        "H y largely cancel. Times are in the model's unit of time.",
        TablePart(header, [[key, *values] for key, values in table.items()], digits=6),
    ]


def _validation_parts(result: Retrofit) -> list[PagePart]:
    before, after = result.before, result.after
    rows = [
        (name, round(loss, _DECIMALS), after.losses[name]) for name, loss in before.losses.items()
    ]
    rows.append(("Weighted average", before.average, after.average))
    rows.append(("Total", before.total, after.total))
    plots: list[Callable[[Axes], None]] = [partial(_draw_cost, result)]
    plots += [partial(_draw_input, result, name) for name in result.layer.inputs]
    caption = "The schedule; dotted lines are the inputs' bounds."
    return [
        Heading("Validation"),
        TablePart(("Loss on the nonlinear model", "Existing", "Retrofit"), rows, digits=3),
        panels(plots, lambda axes, plot: plot(axes), caption, columns=2),
    ]


def _draw_cost(result: Retrofit, axes: Axes) -> None:
    _draw_runs(result, axes, lambda run: run.cost_rates)
    axes.set(xlabel="time", ylabel="cost rate")


def _draw_input(result: Retrofit, name: str, axes: Axes) -> None:
    _draw_runs(result, axes, lambda run: run.values[name])
    layer = result.layer
    for bound in (layer.lower, layer.upper):
        axes.axhline(bound[layer.inputs.index(name)], color=ORANGE, ls=":", lw=0.8)
    axes.set(xlabel="time", ylabel=format_label(name, result.units[name]))


def _draw_runs(result: Retrofit, axes: Axes, signal: Callable[[Trajectory], Array]) -> None:
    before, after = result.run_before, result.run_after
    axes.plot(before.times, signal(before), color=GREY, lw=1, label="existing")
    axes.plot(after.times, signal(after), color=BLUE, lw=1, label="retrofit")
