"""The report's chapter on a flowsheet's surrogates and their validation over the envelope."""

import math
from dataclasses import fields

from surrogate.errors import listing
from surrogate.optimization.building.record import CONFIDENCE, FlowsheetBuild
from surrogate.optimization.results.postprocessing import describe_unknown_sensitivities
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Heading,
    Note,
    PagePart,
    Rank,
    TablePart,
    Tile,
    chapter,
    format_error,
    format_percent,
    warning_findings,
)


@chapter.register
def _flowsheet_build_chapter(built: FlowsheetBuild) -> Chapter:
    envelope = [(name, *bounds) for name, bounds in built.envelope.items()]
    rounds = [(r.solves, r.error, r.action) for r in built.history]
    parts: list[PagePart] = [
        "In each scenario the flowsheet was optimized on the surrogates and on the rigorous "
        "models, and the surrogates' decisions were tried on the rigorous models.",
        Heading("Envelope"),
        TablePart(("Disturbance", "Lower", "Upper"), envelope, digits=6),
        *_unit_parts(built),
        *_control_parts(built),
        *_sensitivity_parts(built),
        Heading("Rounds"),
        TablePart(("Solves", "Error / tolerance", "Next action"), rounds, digits=3),
        Note(_describe_solves(built)),
    ]
    data = {f.name: getattr(built, f.name) for f in fields(built) if f.name != "builds"}
    return Chapter(
        "Surrogates from the flowsheet",
        [_verdict(built), *warning_findings(built.warnings)],
        parts,
        {"flowsheet_build": data},
        details=list(built.builds.values()),
        rank=Rank.METHOD,
        tiles=[_tile(built)],
    )


def _verdict(built: FlowsheetBuild) -> Finding:
    if built.total_solves is None:
        cost = f"{built.solves:,} solves, not counting validation"
    else:
        cost = f"{built.total_solves:,} solves"
    accuracy = "The surrogates could not be checked in any scenario."
    if built.scenarios:
        accuracy = (
            f"In {built.scenarios} scenarios, the surrogates' largest error against the rigorous "
            f"optimum is {_format_fraction(built.error)}, and the largest constraint violation, "
            f"relative to the constraint's scale, is {_format_fraction(built.violation)}."
        )
    outcome = "met" if built.tolerance_met else "not confirmed"
    text = f"{accuracy} The tolerance of {format_percent(built.tolerance)} is {outcome}."
    if built.miss_bound is not None:
        text += (
            f" {built.missed} scenarios missed it. With {format_percent(CONFIDENCE)} confidence, "
            f"at most {format_percent(built.miss_bound)} of the envelope does."
        )
    if built.rigorous:
        text += f" The flowsheet therefore keeps {listing(built.rigorous)} rigorous."
    return Finding("ok" if built.tolerance_met else "failure", f"{text} The build took {cost}.")


def _format_fraction(fraction: float) -> str | None:
    return format_percent(fraction) if math.isfinite(fraction) else "unknown"


def _describe_solves(built: FlowsheetBuild) -> str:
    text = f"Solves without validation: {built.solves:,}."
    if built.total_solves is None:
        return f"{text} The version that made this build did not record the total."
    if built.optima:
        text += f" Exact optima for training and validation: {built.optima:,}."
    return f"{text} All rigorous solves: {built.total_solves:,}."


def _tile(built: FlowsheetBuild) -> Tile:
    note = f"in {built.scenarios} scenarios"
    if built.rigorous:
        note += ", before any unit was kept rigorous"
    return Tile("Largest error over the envelope", format_error(built.error), note)


def _unit_parts(built: FlowsheetBuild) -> list[PagePart]:
    """Tabulate each unit's fit, and say which units the flowsheet keeps rigorous."""
    header = "Unit", "The flowsheet uses", "Axes", "Samples", "Fit error / objective"
    rows = [
        (
            name,
            "the rigorous model" if name in built.rigorous else "the surrogate",
            len(unit.surrogate.inputs),
            unit.solves,
            _format_fraction(built.fit_errors[name]),
        )
        for name, unit in built.builds.items()
    ]
    parts: list[PagePart] = [Heading("Units"), TablePart(header, rows)]
    if built.rigorous:
        note = (
            "The errors were measured with a surrogate for every unit. The chapter on a unit that "
            "stays rigorous describes a surrogate that the flowsheet does not use."
        )
        parts.append(Note(note))
    return parts


def _control_parts(built: FlowsheetBuild) -> list[PagePart]:
    """Tabulate the candidates for each unit's c, and by how much the chosen one won."""
    rows = [
        (
            name if trial is trials[0] else "",
            trial.kind + (", chosen" if trial is trials[0] else ""),
            listing(trial.measurements, 4) if trial.measurements else "none",
            trial.axes,
            trial.error,
            trial.error / trials[0].error if trials[0].error else None,
        )
        for name, trials in (built.controls or {}).items()
        for trial in trials
    ]
    if not rows:
        return []
    header = "Unit", "c", "Made of", "Axes", "Trial error / allowed", "Times the chosen one's"
    note = (
        "Each candidate got a small fit to the same solves. Combinations c = H y are chosen if "
        "their loss is allowed and they save solves. Single measurements must halve the error of "
        "the real inputs."
    )
    return [Heading("Choice of c"), TablePart(header, rows, digits=2), Note(note)]


def _sensitivity_parts(built: FlowsheetBuild) -> list[PagePart]:
    if not built.unreliable:
        return []
    note = describe_unknown_sensitivities(built.unreliable, "refine=True to a sweep")
    return [Heading("Shadow prices and derivatives"), Note(note)]
