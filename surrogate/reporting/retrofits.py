"""The chapter on a retrofit, with its four steps."""

from dataclasses import asdict

from surrogate._files import file_stem
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Grid,
    Heading,
    Part,
    caveats,
    chapter,
    labelled,
    show,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panels
from surrogate.retrofit.procedure import Retrofit
from surrogate.tables.writer import to_csv


@chapter.register
def _retrofit(result: Retrofit) -> Chapter:
    before, after, layer, controlled = (
        result.before,
        result.after,
        result.layer,
        result.choice.controlled,
    )
    file = f"{file_stem(result.name)}.layer.csv"

    def curve(axes: Axes, _: None) -> None:
        points = [(len(a.measurements), a.loss) for a in result.choice.curve]
        axes.semilogy(*zip(*points), ".-", color=BLUE)
        axes.plot(
            len(layer.measurements), controlled.average_loss, "o", color=ORANGE, label="chosen"
        )
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel="measurements", ylabel="estimated average loss")

    def course(axes: Axes, key: str | None) -> None:
        for run, colour, label in (
            (result.run_before, GREY, "existing"),
            (result.run_after, BLUE, "retrofit"),
        ):
            values = run.cost_rates if key is None else run.values[key]
            axes.plot(run.times, values, color=colour, lw=1, label=label)
        if key is not None:
            for bound in (layer.lower, layer.upper):
                axes.axhline(bound[layer.inputs.index(key)], color=ORANGE, ls=":", lw=0.8)
        axes.set(
            xlabel="time", ylabel="cost rate" if key is None else labelled(key, result.units[key])
        )

    table = layer.table()
    tuned = {"lag": layer.lags, "delay": layer.delays, "closed-loop time": layer.closed_loop_times}
    first, *rows = ([key, *values] for key, values in (table | tuned).items())
    parts: list[Part] = [
        Heading("1. The existing structure"),
        Grid(
            ("Scenario", "Optimal cost", "Loss"),
            [
                (key, cost, round(before.losses[key], 9))
                for key, cost in before.optimal_costs.items()
            ],
            5,
        ),
        Heading("2. Controlled variables"),
        f"The best {len(layer.measurements)} of {len(result.choice.candidates)} candidates: "
        f"{', '.join(layer.measurements)}. The estimated average loss, with noise, is "
        f"{show(controlled.average_loss, 3)}.",
        panels([None], curve, "The least loss for each number of measurements.", columns=2),
        Heading("3. The cascade layer"),
        f"Each PI loop moves one input, on the error setpoint minus H y. The file {file!r} has all "
        "digits; enter those, because the terms of H y largely cancel. Times are in the model's "
        "unit.",
        Grid(["", *first[1:]], rows, 6),
        Heading("4. Validation"),
        Grid(
            ("Loss on the nonlinear model", "Existing", "Retrofit"),
            [
                *((key, round(loss, 9), after.losses[key]) for key, loss in before.losses.items()),
                ("Weighted average", before.average, after.average),
                ("Total", before.total, after.total),
            ],
            3,
        ),
        panels(
            [None, *layer.inputs], course, "The schedule; dotted lines are the limits.", columns=2
        ),
    ]
    text = (
        f"{result.name}: the layer takes the average steady-state loss from "
        f"{show(before.average, 3)} to {show(after.average, 3)}, and the cost of the schedule from "
        f"{show(result.run_before.cost, 6)} to {show(result.run_after.cost, 6)}."
    )
    data = {
        "before": before, "after": after, "curve": result.choice.curve, "layer": asdict(layer),
        "cost_before": result.run_before.cost, "cost_after": result.run_after.cost,
    }  # fmt: skip
    findings = [Finding("ok", text), *caveats(result.warnings)]
    return Chapter(
        f"Retrofit: {result.name}",
        findings,
        parts,
        {"retrofits": {result.name: data}},
        {file: to_csv(table)},
    )
