"""Warnings about a finished surrogate: failed samples, feasibility boundaries and large errors."""

from surrogate.engines.engine import Engine
from surrogate.fitting.accuracy import Validation, describe_error
from surrogate.fitting.surrogate import Surrogate, boundaries_of, function_of, main_outputs
from surrogate.generation.record import Build, comparisons_of
from surrogate.generation.refinement.active_learning import is_noisy
from surrogate.sampling.samples import (
    describe_failures,
    describe_infeasible,
    describe_location,
    describe_unstable,
    subset,
)

_LARGE_ERROR = 0.05  # fraction of an output's range


def caveats_of(engine: Engine, built: Build, validation: Validation) -> list[str]:
    """Return the warnings for a build, apart from those that its validation already has."""
    name, status, notes = built.surrogate.name, built.samples.status, list(engine.caveats)
    notes += _describe_boundaries(built)
    inside = subset(
        built.samples, ~function_of(built.surrogate).is_infeasible(built.samples.points)
    )
    if "failed" in inside.status:
        notes.append(
            f"{describe_failures(inside)} They were left out, so the surrogate is unreliable there."
        )
    if "infeasible" in status:
        notes.append(describe_infeasible(built.samples))
    if unstable := describe_unstable(built.samples):
        notes.append(unstable)
    if failed := sum(errors.failed for errors in validation.sets.values()):
        notes.append(
            f"{failed} validation points of {name!r} could not be solved, and its error figures do "
            f"not cover them.{_describe_first_failure(built)} Narrow the ranges, or ask for a "
            "tolerance with c left open."
        )
    if validation.tolerance is None and not validation.warnings:
        notes += _describe_largest_error(engine, built.surrogate, validation)
    return notes


def _describe_first_failure(built: Build) -> str:
    reasons = (reason for c in comparisons_of(built).values() for reason in c.optima.failures)
    return next((f" At the first, {reason}." for reason in reasons if reason), "")


def _describe_boundaries(built: Build) -> list[str]:
    surrogate, samples, notes = built.surrogate, built.samples, []
    if not (boundaries := boundaries_of(surrogate)):
        return []
    distances = function_of(surrogate).evaluate(samples.points)[:, -len(boundaries) :]
    for boundary, beyond in zip(boundaries, distances.T > 0):
        location = (
            f" {describe_location(samples.axes, samples.points, beyond)}" if beyond.any() else ""
        )
        notes.append(
            f"{surrogate.name!r} leaves out the part of its box{location}: there, "
            f"{boundary.reason}. The feasibility boundary is the limit {boundary.name!r}. "
            "`predict` refuses points beyond that limit, and optimizers stay inside."
        )
    return notes


def _describe_largest_error(
    engine: Engine, surrogate: Surrogate, validation: Validation
) -> list[str]:
    """Return a warning about the output with the largest error, if that error is large."""
    fractions = {}
    for output in main_outputs(surrogate):
        error = validation.largest(output.name) or 0.0
        if validation.is_constant(output.name):
            column = engine.layout.responses[output.name].column
            scale = max(engine.nominal.scales[column], engine.resolution[column] / _LARGE_ERROR)
            error /= scale
        fractions[output] = error
    worst = max(fractions, key=fractions.__getitem__)
    if fractions[worst] <= _LARGE_ERROR:
        return []
    figure = f"{100 * fractions[worst]:.3g} % of its range"
    if validation.is_constant(worst.name):
        figure = describe_error(validation, worst.name, worst.unit)
    note = (
        f"The largest error in {worst.name!r} of {surrogate.name!r} is {figure}. If that matters, "
        "ask for a tolerance, or use more measurements or points."
    )
    if is_noisy(engine):
        note += (
            f" The simulator's own noise, up to {engine.accuracy:.1g} of a result, may be the "
            "cause: tighten its tolerance, and pass more digits to it and from it."
        )
    return [note]
