"""The chapter on a surrogate that was built from a model."""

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
    Part,
    Rank,
    TablePart,
    chapter,
    labelled,
    show,
)
from surrogate.reporting.explorers import explorer_parts
from surrogate.reporting.figures import BLUE, GREY, ORANGE, Axes, panel
from surrogate.sampling.samples import Samples, describe_unstable
from surrogate.soc.controlled import ControlledVariables

_MOST_ROWS = 40
_METHODS = {
    "exact-local": "H comes from the exact local method.",
    "null-space": "H comes from the null-space method.",
    "global": "H comes from global SOC over sampled optima.",
    "given": "H was not computed: c was given, or is made of single signals.",
    "optimal": "There is no H: every sample is an optimum.",
    "no freedom": "No freedom is left for controlled variables.",
    "limits as setpoints": "The values of the limits that bind in places are the setpoints.",
    "gridded inputs": "More limits can bind than there are inputs, so the inputs are gridded.",
}


@chapter.register
def _build(built: Build) -> Chapter:
    surrogate = built.surrogate
    validation = surrogate.validation or Validation()
    influence = surrogates.influence(surrogate)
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
        parts.append(Collapsible("Error against solves", _history(built.history)))
    data = {surrogate.name: surrogates.surrogate_data(surrogate, influence) | _build_data(built)}
    findings = surrogates.verdict(surrogate, f"{built.solves:,} solves")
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


def _flowsheet_parts(surrogate: Surrogate) -> list[Part]:
    parts: list[Part] = [
        "A price is what one more unit of an output would add to the flowsheet's cost, at nominal.",
        TablePart(("Output", "Price"), list((surrogate.prices or {}).items())),
    ]
    if surrogate.constants:
        rows = [(labelled(v.name, v.unit), v.value) for v in surrogate.constants]
        parts.append(TablePart(("Constant inlet", "Value"), rows, digits=6))
    return parts


def _sample_parts(samples: Samples) -> list[Part]:
    counts = Counter(zip(samples.status, samples.reasons)).most_common(_MOST_ROWS)
    rows = [(status, reason, count) for (status, reason), count in counts]
    parts: list[Part] = [TablePart(("Status", "Reason", "Points"), rows)]
    if samples.growth_rates is not None:
        parts.append(
            describe_unstable(samples) or "No sample that was checked is open-loop unstable."
        )
    return parts


def _accuracy_parts(built: Build) -> list[Part]:
    if built.surrogate.prices is not None:
        fits = {name: comparison.fit for name, comparison in comparisons_of(built).items()}
        return [
            Heading("Accuracy"),
            "The error is the surrogate against the rigorous model with c held, over its whole "
            "region. It is fitted most closely where the flowsheet's optima lie.",
            *surrogates.error_tables(built.surrogate),
            *surrogates.error_plots(built.surrogate, fits, "rigorous"),
        ]
    pairs = {name: comparison.total for name, comparison in comparisons_of(built).items()}
    return [
        Heading("Accuracy"),
        "The error is the surrogate against the rigorous optimum. It has two causes: the fit "
        "error, against the rigorous model with c held, which more samples reduce; and the "
        "loss of holding c, which only a better c reduces.",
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


def controlled_parts(controlled: ControlledVariables) -> list[Part]:
    text = _METHODS.get(controlled.method, "")
    if controlled.held:
        text += f" Held at their limits: {', '.join(controlled.held)}."
    if controlled.average_loss is not None:
        text += (
            f" The estimated loss, with noise, is {show(controlled.average_loss, 3)} by the "
            "average criterion (half the sum of M's squared singular values) and "
            f"{show(controlled.worst_loss, 3)} by the worst-case one (half the largest)."
        )
    if controlled.proven is not None:
        text += f" The selection is {'proven optimal' if controlled.proven else 'the best found'}."
    parts: list[Part] = [Heading("Controlled variables"), text]
    if controlled.setpoints:
        parts += [*_coefficient_parts(controlled), _setpoint_table(controlled)]
    if controlled.ranking:
        ranked = [(a.block or "all", ", ".join(a.measurements), a.loss) for a in controlled.ranking]
        parts += ["The best subsets:", TablePart(("Input", "Measurements", "Loss"), ranked)]
    return parts


def _coefficient_parts(controlled: ControlledVariables) -> list[Part]:
    H = controlled.H
    header = ["H", *(v.name.removesuffix("_sp") for v in controlled.setpoints)]
    rows = [
        [name, *(x or None for x in column)]  # a zero is shown as a dash
        for name, column in zip(controlled.measurements, H.T)
    ]
    if len(rows) <= _MOST_ROWS:
        return [TablePart(header, rows)]
    largest = np.sort(np.argsort(-np.abs(H).max(axis=0))[:_MOST_ROWS])
    return [
        f"Of {len(rows)} measurements, those with the largest coefficients:",
        TablePart(header, [rows[k] for k in largest]),
    ]


def _setpoint_table(controlled: ControlledVariables) -> TablePart:
    rows = []
    for v in controlled.setpoints:
        span = (v.lower, v.upper) if v in controlled.gridded else ("fixed", "fixed")
        rows.append((labelled(v.name, v.unit), v.value, *span))
    return TablePart(("Setpoint", "Nominal", "Lower", "Upper"), rows, digits=6)


def _history(rounds: Sequence[Round]) -> list[Part]:
    def draw(axes: Axes) -> None:
        for label, colour in (("error", BLUE), ("loss", ORANGE)):
            shown = [(r.solves, getattr(r, label)) for r in rounds if getattr(r, label) > 0]
            if shown:
                axes.semilogy(*zip(*shown), "o-", color=colour, label=label, ms=4)
        axes.axhline(1, color=GREY, ls="--", lw=0.8, label="tolerance")
        axes.set(xlabel="solves", ylabel="multiple of the tolerance")

    rows = [(r.solves, r.error, r.loss, r.action) for r in rounds]
    return [
        panel(draw, "Each round's error and loss on its fresh points."),
        TablePart(("Solves", "Error / tolerance", "Loss / tolerance", "Then"), rows, digits=3),
    ]
