"""The report's chapter on a surrogate built from a model: c = H y, errors and samples."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogate.fitting.accuracy import Validation
from surrogate.fitting.surrogate import Surrogate
from surrogate.generation.record import Build, Round, comparisons_of
from surrogate.reporting import surrogates
from surrogate.reporting.document import (
    Chapter,
    Collapsible,
    Heading,
    PagePart,
    Rank,
    TablePart,
    chapter,
    format_label,
    format_value,
)
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panel
from surrogate.reporting.interactive_plots import explorer_parts
from surrogate.sampling.samples import Samples, describe_unstable
from surrogate.soc.controlled import ControlledVariables

_MAX_ROWS = 40
_METHOD_DESCRIPTIONS = {
    "exact-local": "H comes from the exact local method.",
    "null-space": "H comes from the null-space method.",
    "global": "H comes from global SOC over sampled optima.",
    "given": "H was not computed: c was given, or is made of single signals.",
    "optimal": "There is no H: every sample is an optimum.",
    "no freedom": "No degree of freedom is left for controlled variables.",
    "limits as setpoints": "The setpoints are the values of the constraints that can be active.",
    "gridded inputs": "More constraints can be active than there are inputs, "
    "so the inputs are gridded.",
}


@chapter.register
def _build_chapter(built: Build) -> Chapter:
    surrogate = built.surrogate
    validation = surrogate.validation or Validation()
    influence = surrogates.input_influence(surrogate)
    parts = [_introduction(built), *explorer_parts(surrogate)]
    parts += controlled_parts(built.samples.controlled)
    if validation.sets:
        parts += _accuracy_parts(built)
    parts += surrogates.input_parts(surrogate, influence)
    if len(validation.regions) > 1:
        rows = [(", ".join(r.active) or "none", r.points, r.where) for r in validation.regions]
        parts.append(
            Collapsible("Active constraints", [TablePart(("Active", "Optima", "Where"), rows)])
        )
    if surrogate.prices is not None:
        parts.append(Collapsible("From the flowsheet", _flowsheet_parts(surrogate)))
    parts.append(Collapsible("Samples", _sample_parts(built.samples)))
    if built.history:
        parts.append(Collapsible("Error against solves", _history_parts(built.history)))
    data = {surrogate.name: surrogates.surrogate_data(surrogate, influence) | _build_data(built)}
    findings = surrogates.accuracy_findings(surrogate, f"{built.solves:,} solves")
    title = f"Submodel {surrogate.name}"
    return Chapter(title, findings, parts, {"submodels": data}, rank=Rank.UNIT)


def _introduction(built: Build) -> str:
    text = f"A {built.surrogate.description}, from {built.solves:,} solves."
    if built.calls_per_point is not None:
        text += (
            f" The simulator ran {built.setup_calls} times at nominal, and "
            f"{built.calls_per_point:.1f} times for each sample."
        )
    return " ".join([text, *built.corrections])


def _flowsheet_parts(surrogate: Surrogate) -> list[PagePart]:
    parts: list[PagePart] = [
        "An output's price is the derivative of the flowsheet's cost with respect to that output, "
        "at the nominal point.",
        TablePart(("Output", "Price"), list((surrogate.prices or {}).items())),
    ]
    if surrogate.constants:
        rows = [(format_label(v.name, v.unit), v.value) for v in surrogate.constants]
        parts.append(TablePart(("Constant inlet", "Value"), rows, digits=6))
    return parts


def _sample_parts(samples: Samples) -> list[PagePart]:
    counts = Counter(zip(samples.status, samples.reasons)).most_common(_MAX_ROWS)
    rows = [(status, reason, count) for (status, reason), count in counts]
    parts: list[PagePart] = [TablePart(("Status", "Reason", "Points"), rows)]
    if samples.growth_rates is not None:
        parts.append(
            describe_unstable(samples) or "No sample that was checked is open-loop unstable."
        )
    return parts


def _accuracy_parts(built: Build) -> list[PagePart]:
    """Show the fit error of a flowsheet's unit, or the total error of any other surrogate."""
    if built.surrogate.prices is not None:
        fits = {name: comparison.fit for name, comparison in comparisons_of(built).items()}
        return [
            Heading("Accuracy"),
            "The error is the difference between the surrogate and the rigorous model with c at "
            "its setpoint, over the whole sampled region. The surrogate is most accurate near the "
            "flowsheet's optima.",
            *surrogates.error_tables(built.surrogate),
            *surrogates.error_plots(built.surrogate, fits, "rigorous"),
        ]
    pairs = {name: comparison.total for name, comparison in comparisons_of(built).items()}
    return [
        Heading("Accuracy"),
        "The error is the difference between the surrogate and the rigorous optimum, and has two "
        "causes. The fit error is the difference from the rigorous model with c at its setpoint; "
        "more samples reduce the fit error. The loss comes from keeping c at its setpoint; only a "
        "better c reduces the loss.",
        *surrogates.error_tables(built.surrogate),
        *surrogates.error_plots(built.surrogate, pairs, "optimal"),
    ]


def _build_data(built: Build) -> dict[str, Any]:
    samples = built.samples
    return {
        "solves": built.solves,
        "setup_calls": built.setup_calls,
        "calls_per_point": built.calls_per_point,
        "samples": {
            key: samples.status.count(key) for key in ("converged", "infeasible", "failed")
        },
        "unstable": None if samples.growth_rates is None else (samples.growth_rates > 0).sum(),
        "nominal_optimum": built.optimum,
        "history": built.history,
        "corrections": built.corrections,
    }


def controlled_parts(controlled: ControlledVariables) -> list[PagePart]:
    """Return the section on the controlled variables c = H y and how they were selected."""
    text = _METHOD_DESCRIPTIONS.get(controlled.method, "")
    if controlled.held:
        text += f" Constraints that are kept active: {', '.join(controlled.held)}."
    if controlled.average_loss is not None:
        text += (
            f" The estimated loss, with noise, is {format_value(controlled.average_loss, 3)} "
            "by the average criterion (half the sum of M's squared singular values) and "
            f"{format_value(controlled.worst_loss, 3)} by the worst-case criterion "
            "(half the largest)."
        )
    if controlled.proven is not None:
        text += f" The selection is {'proven optimal' if controlled.proven else 'the best found'}."
    parts: list[PagePart] = [Heading("Controlled variables"), text]
    if controlled.setpoints:
        parts += [*_coefficient_parts(controlled), _setpoint_table(controlled)]
    if controlled.ranking:
        ranked = [(a.block or "all", ", ".join(a.measurements), a.loss) for a in controlled.ranking]
        parts += ["The best subsets:", TablePart(("Input", "Measurements", "Loss"), ranked)]
    return parts


def _coefficient_parts(controlled: ControlledVariables) -> list[PagePart]:
    """Tabulate H transposed, keeping the measurements with the largest coefficients."""
    H = controlled.H
    header = ["H", *(v.name.removesuffix("_sp") for v in controlled.setpoints)]
    rows = [
        [name, *(x or None for x in column)]  # a zero is shown as a dash
        for name, column in zip(controlled.measurements, H.T)
    ]
    if len(rows) <= _MAX_ROWS:
        return [TablePart(header, rows)]
    largest = np.sort(np.argsort(-np.abs(H).max(axis=0))[:_MAX_ROWS])
    return [
        f"Of {len(rows)} measurements, those with the largest coefficients:",
        TablePart(header, [rows[k] for k in largest]),
    ]


def _setpoint_table(controlled: ControlledVariables) -> TablePart:
    rows = []
    for v in controlled.setpoints:
        bounds = (v.lower, v.upper) if v in controlled.gridded else ("fixed", "fixed")
        rows.append((format_label(v.name, v.unit), v.value, *bounds))
    return TablePart(("Setpoint", "Nominal", "Lower", "Upper"), rows, digits=6)


def _history_parts(rounds: Sequence[Round]) -> list[PagePart]:
    def draw(axes: Axes) -> None:
        for label, colour in (("error", BLUE), ("loss", ORANGE)):
            shown = [(r.solves, getattr(r, label)) for r in rounds if getattr(r, label) > 0]
            if shown:
                axes.semilogy(*zip(*shown), "o-", color=colour, label=label, ms=4)
        axes.axhline(1, color=GREY, ls="--", lw=0.8, label="tolerance")
        axes.set(xlabel="solves", ylabel="multiple of the tolerance")

    rows = [(r.solves, r.error, r.loss, r.action) for r in rounds]
    return [
        panel(draw, "The error and the loss on each round's validation set."),
        TablePart(
            ("Solves", "Error / tolerance", "Loss / tolerance", "Next action"), rows, digits=3
        ),
    ]
