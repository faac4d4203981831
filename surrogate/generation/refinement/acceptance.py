"""Whether a validation confirms a tolerance, and what to tell the user if it does not."""

from dataclasses import replace

from surrogate._claims import CLAIM_MARGIN
from surrogate.fitting.accuracy import Validation, describe_error
from surrogate.generation.record import Build
from surrogate.generation.refinement.tolerance import Tolerance

_MOST_WRONGLY_REFUSED = 0.006  # of the random points


def validation_of(built: Build) -> Validation:
    return built.surrogate.validation or Validation()


def _has_rough_walls(validation: Validation) -> bool:
    random = validation.sets.get("random")
    if random is None:
        return False
    return random.wrongly_refused > _MOST_WRONGLY_REFUSED * (random.points + random.refused)


def judge(validation: Validation, tolerance: Tolerance, kink: str | None) -> Validation:
    """`kink` describes one that the surrogate does not follow."""
    obstacle = kink
    if not obstacle and any(errors.failed for errors in validation.sets.values()):
        obstacle = "Part of the domain could not be solved."
    if not obstacle and _has_rough_walls(validation):
        obstacle = "The border of the feasible region is still rough."
    return replace(
        validation,
        tolerance=tolerance.shares,
        tolerance_met=not obstacle and CLAIM_MARGIN * tolerance.worst(validation)[1] <= 1,
        warnings=(obstacle,) if obstacle else (),
    )


def explain(built: Build, tolerance: Tolerance, obstacle: str | None) -> Build:
    """Say in the surrogate's warnings why its tolerance is not met, if so."""
    validation = validation_of(built)
    if validation.tolerance_met:
        return built
    name, excess = tolerance.worst(validation)
    sentences = [
        f"The tolerance {tolerance.shares[name]:g} is not confirmed for "
        f"{built.surrogate.name!r}: the largest error in {name!r} is "
        f"{describe_error(validation, name)} after {built.solves} solves."
    ]
    if excess <= 1 and not validation.warnings:
        sentences.append(f"A claim needs a margin of {CLAIM_MARGIN:g}.")
    sentences.append("The best result is kept.")
    sentences.append(validation.warnings[0] if validation.warnings else obstacle or "")
    explained = replace(validation, warnings=(" ".join(sentences),))
    return replace(built, surrogate=replace(built.surrogate, validation=explained))
