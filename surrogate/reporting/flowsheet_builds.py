"""The report's chapter on a flowsheet's surrogates and their validation over the envelope."""

from dataclasses import fields

from surrogate.optimization.building.record import FlowsheetBuild
from surrogate.reporting.document import (
    Chapter,
    Finding,
    Heading,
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
        Heading("Units"),
        TablePart(("Unit", "Axes", "Samples", "Fit error / objective"), _unit_rows(built)),
        Heading("Rounds"),
        TablePart(("Solves", "Error / tolerance", "Next action"), rounds, digits=3),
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
    solves = built.total_solves or built.solves
    text = (
        f"In {built.scenarios} scenarios, surrogates from {solves:,} solves are within "
        f"{format_percent(built.error)} of the rigorous optimum, and violate no constraint by "
        f"more than {format_percent(built.violation)} of its scale. "
        f"The tolerance of {format_percent(built.tolerance)} is"
    )
    if built.tolerance_met:
        return Finding("ok", f"{text} met.")
    return Finding("failure", f"{text} not confirmed.")


def _tile(built: FlowsheetBuild) -> Tile:
    note = f"in {built.scenarios} scenarios"
    return Tile("Largest error over the envelope", format_error(built.error), note)


def _unit_rows(built: FlowsheetBuild) -> list[tuple[object, ...]]:
    return [
        (name, len(unit.surrogate.inputs), unit.solves, format_percent(built.fit_errors[name]))
        for name, unit in built.builds.items()
    ]
