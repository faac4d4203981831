"""The acceptance test of a tolerance on a validation set, and the warning if the test fails."""

from dataclasses import replace

from surrogate._acceptance import ACCEPTANCE_MARGIN
from surrogate.fitting.accuracy import Validation, describe_error
from surrogate.generation.record import Build
from surrogate.generation.refinement.tolerance import Tolerance

_MAX_WRONGLY_REFUSED = 0.006  # fraction of the random points


def validation_of(built: Build) -> Validation:
    """Return a build's validation, which is empty if it was skipped."""
    return built.surrogate.validation or Validation()


def _has_inaccurate_boundary(validation: Validation) -> bool:
    random = validation.sets.get("random")
    if random is None:
        return False
    return random.wrongly_refused > _MAX_WRONGLY_REFUSED * (random.points + random.refused)


def check_tolerance(validation: Validation, tolerance: Tolerance, kink: str | None) -> Validation:
    """Record in the validation whether the tolerance is met.

    `kink` is the warning about a kink that the surrogate does not follow, if there is one.
    """
    reason = kink
    if not reason and any(errors.failed for errors in validation.sets.values()):
        reason = "Part of the domain could not be solved."
    if not reason and _has_inaccurate_boundary(validation):
        reason = "The feasibility boundary is not yet accurate."
    return replace(
        validation,
        tolerance=tolerance.fractions,
        tolerance_met=not reason and ACCEPTANCE_MARGIN * tolerance.worst(validation)[1] <= 1,
        warnings=(reason,) if reason else (),
    )


def explain_unmet_tolerance(built: Build, tolerance: Tolerance, reason: str | None) -> Build:
    """Add a warning that says why the tolerance is not met, unless it is met."""
    validation = validation_of(built)
    if validation.tolerance_met:
        return built
    name, excess = tolerance.worst(validation)
    sentences = [
        f"The tolerance {tolerance.fractions[name]:g} is not confirmed for "
        f"{built.surrogate.name!r}: the largest error in {name!r} is "
        f"{describe_error(validation, name)} after {built.solves} solves."
    ]
    if excess <= 1 and not validation.warnings:
        sentences.append(f"Confirming a tolerance needs a margin of {ACCEPTANCE_MARGIN:g}.")
    sentences.append("The best result is kept.")
    sentences.append(validation.warnings[0] if validation.warnings else reason or "")
    explained = replace(validation, warnings=(" ".join(sentences),))
    return replace(built, surrogate=replace(built.surrogate, validation=explained))
