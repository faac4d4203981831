"""Error tables, parity plots and one-at-a-time sensitivities of any surrogate."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ROUND_OFF
from surrogate.engines.layout import box
from surrogate.fitting.accuracy import ErrorSet, Pair, Validation
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.surrogate import Surrogate, function_of, main_outputs, withheld_rows
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Finding,
    Heading,
    Note,
    PagePart,
    Rank,
    TablePart,
    chapter,
    format_label,
    format_percent,
    format_value,
    warning_findings,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panels, scatter_plot
from surrogate.reporting.interactive_plots import explorer_parts
from surrogate.reporting.regions import feasible_interval, region_data, region_parts
from surrogate.reporting.structures import structure_data, structure_parts

_MAX_PLOTTED = 9
_MAX_NAMED = 3
_LARGE_ERROR = 0.05  # of a real input's range
_SET_NAMES = {"random": "random points", "corners": "corners", "borders": "points near borders"}
_POINT_NAMES = {"random": "random point", "corners": "corner", "borders": "point near a border"}
_NEGLIGIBLE = 1e-3  # of an output's range, unless a tolerance is tighter
_MAX_DOTS = 20_000
_LINES, _LINE_POINTS = 64, 9  # along each axis, to measure its influence
_TINY = 1e-300  # keeps the range of an output that is always zero positive


@chapter.register
def _surrogate_chapter(surrogate: Surrogate) -> Chapter:
    """Return the chapter on a surrogate that was fitted to a table or loaded from a file."""
    origin = (surrogate.validation or Validation()).origin
    influence = input_influence(surrogate)
    source = f", from {origin}" if origin else ""
    parts: list[PagePart] = [f"A {surrogate.description}{source}.", *explorer_parts(surrogate)]
    parts += [Heading("Accuracy"), *error_tables(surrogate)]
    if withheld := withheld_rows(surrogate):
        parts += error_plots(surrogate, {"withheld": withheld}, "table")
    parts += input_parts(surrogate, influence)
    data = {"submodels": {surrogate.name: surrogate_data(surrogate, influence)}}
    findings = accuracy_findings(surrogate, "cross-validated" if origin else surrogate.description)
    return Chapter(f"Surrogate {surrogate.name}", findings, parts, data, rank=Rank.UNIT)


def accuracy_findings(surrogate: Surrogate, origin: str) -> list[Finding]:
    """Return a finding on the validation error, followed by the validation's warnings."""
    validation = surrogate.validation or Validation()
    name = f"{surrogate.name!r} ({origin})"
    if not validation.sets:
        return warning_findings(
            [f"{name} was not validated, so the error is unknown.", *validation.warnings]
        )
    text = f"{name}: {_summary(surrogate, validation)}"
    if validation.tolerance_met is None:
        finding = Finding("ok", text)
    elif validation.tolerance_met:
        finding = Finding("ok", f"{text} The tolerance is met.")
    else:
        finding = Finding("failure", f"{text} The tolerance is not met.")
    return [finding, *warning_findings(validation.warnings)]


def _summary(surrogate: Surrogate, validation: Validation) -> str:
    """State the largest errors of the outputs, of constant outputs, and of poor real inputs."""
    errors = {o: validation.largest(o.name) or 0.0 for o in surrogate.outputs}
    ranked = sorted(errors, key=errors.__getitem__, reverse=True)
    constant = [o for o in ranked if validation.is_constant(o.name)]
    main = [o for o in ranked if o in main_outputs(surrogate) and o not in constant]
    real_inputs = [o for o in ranked if o not in main + constant and errors[o] > _LARGE_ERROR]

    def list_errors(outputs: list[Output]) -> str:
        return ", ".join(f"{format_percent(errors[o])} in {o.name}" for o in outputs[:_MAX_NAMED])

    sentences = []
    if main:
        sentences.append(
            f"the largest error, as a fraction of the output's range, is {list_errors(main)}."
        )
    if constant:
        figures = (
            f"{format_value(errors[o], 2)} {o.unit}".rstrip() + f" in {o.name}" for o in constant
        )
        sentences.append(
            f"{'Where' if main else 'where'} an output is constant, the largest absolute error is "
            f"{', '.join(list(figures)[:_MAX_NAMED])}."
        )
    if real_inputs:
        sentences.append(
            f"The real inputs are off by up to {list_errors(real_inputs)}, as a fraction of each "
            "input's range. Take the real inputs from the rigorous model."
        )
    return " ".join(sentences)


def error_tables(surrogate: Surrogate) -> list[PagePart]:
    """Return a table of each output's errors for each validation set."""
    parts: list[PagePart] = []
    for name, errors in (surrogate.validation or Validation()).sets.items():
        points = _SET_NAMES.get(name, f"points, by {name}")
        if errors.points == 1:
            points = _POINT_NAMES.get(name, f"point, by {name}")
        text = f"Error on {errors.points:,} {points}"
        if errors.failed:
            text += f", of which {errors.failed} could not be solved"
        parts += [f"{text}:", _error_table(surrogate, errors)]
    return parts


def _error_table(surrogate: Surrogate, errors: ErrorSet) -> TablePart:
    header = ["Output", "Largest", "Mean", "Largest / value", "Mean / value", "Largest / range"]
    shows_causes = bool(errors.total) and surrogate.controlled is not None
    if shows_causes:
        header += ["Largest fit error", "Largest loss"]
    rows = []
    for output in surrogate.outputs:
        error = (errors.total or errors.fit).get(output.name)
        if error is None:
            continue
        row: list[object] = [
            format_label(output.name, output.unit),
            error.max,
            error.mean,
            format_percent(error.max_relative),
            format_percent(error.mean_relative),
            "constant" if error.constant else format_percent(error.max_of_range),
        ]
        if shows_causes:
            for cause in (errors.fit, errors.loss):
                row.append(cause[output.name].max if output.name in cause else None)
        rows.append(row)
    return TablePart(header, rows, digits=3)


def error_plots(surrogate: Surrogate, pairs: Mapping[str, Pair], reference: str) -> list[PagePart]:
    """Return parity plots and residual plots. `reference` names the values compared with."""
    shown = range(min(len(surrogate.outputs), _MAX_PLOTTED))

    def scatter(axes: Axes, k: int, height: Callable[[Pair], Array], label: str) -> None:
        output = surrogate.outputs[k]
        for (name, pair), colour in zip(pairs.items(), (BLUE, ORANGE, GREY)):
            x, y = pair.reference[:_MAX_DOTS, k], height(pair)[:_MAX_DOTS, k]
            scatter_plot(axes, x, y, colour, _SET_NAMES.get(name))
        axes.set_xlabel(format_label(f"{output.name}, {reference}", output.unit))
        axes.set_ylabel(format_label(label, output.unit))

    def parity(axes: Axes, k: int) -> None:
        scatter(axes, k, lambda pair: pair.values, "surrogate")
        middle = np.mean(axes.get_xlim())
        axes.axline((middle, middle), slope=1, color=GREY, lw=0.7)

    def error(axes: Axes, k: int) -> None:
        scatter(axes, k, lambda pair: pair.values - pair.reference, "error")
        axes.axhline(0, color=GREY, lw=0.7)

    more = ""
    if len(surrogate.outputs) > _MAX_PLOTTED:
        more = f" The first {_MAX_PLOTTED} outputs are shown."
    plots = [
        panels(shown, parity, f"Parity plots on validation points.{more}"),
        panels(shown, error, f"Surrogate minus {reference}.{more}"),
    ]
    return [Collapsible("Plots of the error", plots)]


def input_influence(surrogate: Surrogate) -> dict[str, dict[str, Any]]:
    """Measure each input's largest effect on any output, and its largest nonlinearity.

    The nonlinearity is the deviation from the chord. Both are fractions of the output's range,
    measured along random lines through the whole domain.
    """
    validation = surrogate.validation or Validation()
    t = np.linspace(0, 1, _LINE_POINTS)
    values = _evaluate_on_lines(surrogate, t)
    all_values = values.reshape(-1, len(surrogate.outputs))
    ranges = np.maximum(
        np.ptp(all_values, axis=0), ROUND_OFF * np.abs(all_values).max(axis=0) + _TINY
    )
    ranges[[validation.is_constant(output.name) for output in surrogate.outputs]] = np.inf
    values = values / ranges

    chords = values[:, :, :1] + t[:, None] * (values[:, :, -1:] - values[:, :, :1])
    effects = np.ptp(values, axis=2).max(axis=(1, 2))
    nonlinearities = np.abs(values - chords).max(axis=(1, 2, 3))
    threshold = min(validation.tolerance.values()) if validation.tolerance else _NEGLIGIBLE
    return {
        v.name: {
            "effect": effect,
            "nonlinear": nonlinearity,
            "kind": _classify_effect(effect, nonlinearity, threshold),
        }
        for v, effect, nonlinearity in zip(
            surrogate.inputs, effects.tolist(), nonlinearities.tolist()
        )
    }


def _evaluate_on_lines(surrogate: Surrogate, t: Array) -> Array:
    """Evaluate random lines along each axis, as (axes, lines, fractions t, outputs)."""
    function = function_of(surrogate)
    domain = function.domain
    axes, outputs = len(domain.axes), len(surrogate.outputs)
    bases = domain.from_cube(np.random.default_rng(0).random((_LINES, axes)))
    bases[function.is_infeasible(bases)] = box(surrogate.inputs)[0]
    points = np.broadcast_to(bases[:, None], (axes, _LINES, len(t), axes)).copy()
    for axis in range(axes):
        points[axis, :, :, axis] = np.linspace(*feasible_interval(function, bases, axis), len(t)).T
    values = function_of(surrogate).evaluate(points.reshape(-1, axes))[:, :outputs]
    return values.reshape(axes, _LINES, len(t), outputs)


def _classify_effect(effect: float, nonlinearity: float, threshold: float) -> str:
    if effect < threshold:
        return "negligible"
    return "linear" if nonlinearity < threshold else "nonlinear"


def input_parts(surrogate: Surrogate, influence: Mapping[str, Mapping[str, Any]]) -> list[PagePart]:
    """Return the sections on the structure, the feasible region, the pieces and the inputs."""
    header = ("Input", "Lower", "Nominal", "Upper", "Largest effect", "Nonlinearity", "Acts as")
    rows = []
    for v, entry in zip(surrogate.inputs, influence.values()):
        fractions = format_percent(entry["effect"]), format_percent(entry["nonlinear"])
        rows.append(
            (format_label(v.name, v.unit), v.lower, v.value, v.upper, *fractions, entry["kind"])
        )
    note = Note("Effects are fractions of the range of the output that responds most.")
    return [
        *structure_parts(surrogate),
        *region_parts(surrogate),
        Collapsible("Inputs", [TablePart(header, rows, digits=5), note]),
    ]


def surrogate_data(surrogate: Surrogate, influence: Mapping[str, Any]) -> dict[str, Any]:
    """Return the surrogate's entry in report.json."""
    return {
        "fit": surrogate.description,
        "inputs": surrogate.inputs,
        "outputs": surrogate.outputs,
        "controlled": surrogate.controlled,
        "validation": surrogate.validation,
        "influence": influence,
        "structure": structure_data(surrogate),
        **region_data(surrogate),
    }
