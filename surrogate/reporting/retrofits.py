"""The chapter on a retrofit: the layer to install, what it gains, and how it was chosen."""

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
    Part,
    TablePart,
    caveats,
    chapter,
    labelled,
    show,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panel, panels
from surrogate.retrofit.procedure import Retrofit
from surrogate.tables.writer import to_csv

_DECIMALS = 9  # so that the round-off in a loss or a delay of zero shows as zero


@chapter.register
def _retrofit(result: Retrofit) -> Chapter:
    before, after = result.before, result.after
    file = f"{file_stem(result.name)}.layer.csv"
    text = (
        f"{result.name}: the layer takes the average steady-state loss from "
        f"{show(before.average, 3)} to {show(after.average, 3)}, and the cost of the schedule from "
        f"{show(result.run_before.cost, 6)} to {show(result.run_after.cost, 6)}."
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
        findings=[Finding("ok", text), *caveats(result.warnings)],
        parts=[*_layer(result, file), *_validation(result), *_choice(result), *_existing(result)],
        data={"retrofits": {result.name: data}},
        files={file: to_csv(result.layer.table())},
    )


def _existing(result: Retrofit) -> list[Part]:
    rows = [
        (name, cost, round(result.before.losses[name], _DECIMALS))
        for name, cost in result.before.optimal_costs.items()
    ]
    return [
        Heading("The existing structure"),
        TablePart(("Scenario", "Optimal cost", "Loss"), rows, digits=5),
    ]


def _choice(result: Retrofit) -> list[Part]:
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
        f"{', '.join(chosen)}. The estimated average loss, with noise, is {show(loss, 3)}.",
        panel(draw, "The least loss for each number of measurements."),
    ]


def _layer(result: Retrofit, file: str) -> list[Part]:
    layer = result.layer
    table = layer.table()
    header = ["", *table.pop("controlled variable")]
    delays = np.round(layer.delays, _DECIMALS)
    table |= {"lag": layer.lags, "delay": delays, "closed-loop time": layer.closed_loop_times}
    return [
        Heading("The cascade layer"),
        f"Each PI loop moves one input, on the error setpoint minus H y. The file {file!r} has all "
        "digits; enter those, because the terms of H y largely cancel. Times are in the model's "
        "unit.",
        TablePart(header, [[key, *values] for key, values in table.items()], digits=6),
    ]


def _validation(result: Retrofit) -> list[Part]:
    before, after = result.before, result.after
    rows = [
        (name, round(loss, _DECIMALS), after.losses[name]) for name, loss in before.losses.items()
    ]
    rows.append(("Weighted average", before.average, after.average))
    rows.append(("Total", before.total, after.total))
    plots: list[Callable[[Axes], None]] = [partial(_draw_cost, result)]
    plots += [partial(_draw_input, result, name) for name in result.layer.inputs]
    caption = "The schedule; dotted lines are the limits."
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
    axes.set(xlabel="time", ylabel=labelled(name, result.units[name]))


def _draw_runs(result: Retrofit, axes: Axes, signal: Callable[[Trajectory], Array]) -> None:
    before, after = result.run_before, result.run_after
    axes.plot(before.times, signal(before), color=GREY, lw=1, label="existing")
    axes.plot(after.times, signal(after), color=BLUE, lw=1, label="retrofit")
