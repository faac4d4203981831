"""What the user should be told about a surrogate that has been built."""

from surrogate.engines.engine import Engine
from surrogate.fitting.accuracy import Validation, describe_error
from surrogate.fitting.surrogate import Surrogate, function_of, main_outputs, walls_of
from surrogate.generation.record import Build, comparisons_of
from surrogate.generation.refinement.active_learning import is_noisy
from surrogate.sampling.samples import (
    describe_failures,
    describe_infeasible,
    describe_unstable,
    locate,
    subset,
)

_POOR = 0.05  # of an output's range


def caveats_of(engine: Engine, built: Build, validation: Validation) -> list[str]:
    name, status, notes = built.surrogate.name, built.samples.status, list(engine.caveats)
    notes += _describe_walls(built)
    inside = subset(built.samples, ~function_of(built.surrogate).is_beyond(built.samples.points))
    if "failed" in inside.status:
        notes.append(
            f"{describe_failures(inside)} They were left out, so the surrogate only guesses there."
        )
    if "infeasible" in status:
        notes.append(describe_infeasible(built.samples))
    if unstable := describe_unstable(built.samples):
        notes.append(unstable)
    if failed := sum(errors.failed for errors in validation.sets.values()):
        notes.append(
            f"{failed} validation points of {name!r} could not be solved, and its error figures do "
            f"not cover them.{_first_failure(built)} Narrow the ranges, or ask for a tolerance "
            "with c left open."
        )
    if validation.tolerance is None and not validation.warnings:
        notes += _poor_outputs(engine, built.surrogate, validation)
    return notes


def _first_failure(built: Build) -> str:
    reasons = (reason for c in comparisons_of(built).values() for reason in c.optima.failures)
    return next((f" At the first, {reason}." for reason in reasons if reason), "")


def _describe_walls(built: Build) -> list[str]:
    surrogate, samples, notes = built.surrogate, built.samples, []
    if not (walls := walls_of(surrogate)):
        return []
    distances = function_of(surrogate).evaluate(samples.points)[:, -len(walls) :]
    for wall, beyond in zip(walls, distances.T > 0):
        place = f" {locate(samples.axes, samples.points, beyond)}" if beyond.any() else ""
        notes.append(
            f"{surrogate.name!r} leaves out the part of its box{place}: there, {wall.reason}. The "
            f"border is its limit {wall.name!r}. `predict` refuses points beyond it, and "
            "optimizers stay inside."
        )
    return notes


def _poor_outputs(engine: Engine, surrogate: Surrogate, validation: Validation) -> list[str]:
    """A note on the worst output, if it is far off."""
    shares = {}
    for output in main_outputs(surrogate):
        error = validation.largest(output.name) or 0.0
        if validation.is_constant(output.name):
            column = engine.layout.responses[output.name].column
            size = max(engine.nominal.scales[column], engine.resolution[column] / _POOR)
            error /= size
        shares[output] = error
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] <= _POOR:
        return []
    figure = f"{100 * shares[worst]:.3g} % of its range"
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
