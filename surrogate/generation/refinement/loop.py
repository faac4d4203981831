"""Building a surrogate to a tolerance with few solves.

Each round solves fresh points, measures the present surrogate on them, and then adds them to the
fit. The optima among them also show the loss of holding c. While that loss limits the accuracy, c
is improved: first by global SOC on all optima so far (Ye, Cao and Yuan, 2015), then by sampling the
optimal surface itself, which is also how a change of active limits is followed. Kinks and holes are
the `Terrain`'s concern. Errors and losses are measured as multiples of the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.fitting.surrogate import walls_of
from surrogate.generation.options import Options
from surrogate.generation.record import Build, comparisons_of
from surrogate.generation.refinement.acceptance import explain, judge, validation_of
from surrogate.generation.refinement.active_learning import has_no_runs_left
from surrogate.generation.refinement.error_estimation import (
    JUST_TOO_LARGE,
    loss_at,
    measure_on_fresh_points,
    scouts_find_error,
)
from surrogate.generation.refinement.state import Attempt
from surrogate.generation.refinement.structure_update import close_round, improve_c
from surrogate.generation.regions.piecewise_fitter import MOST_REGIONS, Fitted
from surrogate.generation.validation import (
    Comparison,
    compare,
    describe_kink,
    summarize,
    uncarried_limits,
)
from surrogate.model.analysis import nominal_optimum
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import contents_of

_VALIDATION_SWEEPS = 8
_MOST_VALIDATIONS_WITH_FAILURES = 4


def build_to_tolerance(engine: Engine, options: Options, runner: Runner) -> Build:
    attempt = Attempt(engine, options, runner)
    _solve_first_points(attempt)
    best: tuple[float, Fitted] | None = None
    while (obstacle := _obstacle(attempt)) is None:
        fitted = attempt.fit()
        error, loss = measure_on_fresh_points(attempt, fitted)
        close_round(attempt, error, loss)
        if best is None or error < best[0]:
            best = error, fitted
        if error <= 1 and _is_ready_to_validate(attempt, fitted):
            built = _validate(attempt, attempt.fit())
            if validation_of(built).tolerance_met or not _learn_from(attempt, built):
                return _explain(attempt, built, _obstacle(attempt))

    built = _validate(attempt, attempt.fit())
    if best and _excess(attempt, built) > max(best[0], 1):
        earlier = _validate(attempt, best[1])
        if _excess(attempt, earlier) < _excess(attempt, built):
            built = earlier
    return _explain(attempt, built, obstacle)


def _solve_first_points(attempt: Attempt) -> None:
    if attempt.needs_optima:
        attempt.evidence.add_fresh_optima(attempt.least_batch)
    improve_c(attempt)
    if not attempt.fits_optima:
        attempt.evidence.add_fresh_held(attempt.surface, attempt.least_batch)


def _obstacle(attempt: Attempt) -> str | None:
    """Why more rounds would not help, if so."""
    progress = attempt.progress
    if kink := attempt.kink():
        return kink if progress.rounds else None
    if not attempt.may_change_c and (loss := progress.loss_too_large()):
        return loss
    if size := progress.polynomial_too_large():
        return size
    if has_no_runs_left(attempt.engine):
        return "The runs that max_calls allows are used up: raise it, or narrow the ranges."
    if attempt.solves_left < 2:
        return (
            f"The budget of {attempt.options.max_solves} solves ran out: raise max_solves or "
            "narrow the ranges."
        )
    return progress.no_gain()


def _is_ready_to_validate(attempt: Attempt, fitted: Fitted) -> bool:
    has_kept_c = fitted.terrain is attempt.terrain
    if has_kept_c and scouts_find_error(attempt, fitted):
        return False
    return not attempt.kink()


def _excess(attempt: Attempt, built: Build) -> float:
    return attempt.tolerance.worst(validation_of(built))[1]


def _validate(attempt: Attempt, fitted: Fitted) -> Build:
    """On points that no earlier validation has seen."""
    surrogate, surface, options = fitted.surrogate, fitted.terrain.surface, attempt.options
    count = options.validation or attempt.engine.validation_points
    seed = options.seed + attempt.progress.validations
    attempt.progress.validations += 1
    borders = fitted.telling_points(count // 2, attempt.random, sweeps=_VALIDATION_SWEEPS)
    comparisons = compare(surface, surrogate, count, seed, borders)
    if broken := uncarried_limits(surface, surrogate, comparisons):
        attempt.broken_in_validation += broken
        solutions = contents_of(fitted.samples).solutions
        surrogate = attempt.fit_to(fitted.terrain, solutions).surrogate
        comparisons = compare(surface, surrogate, count, seed, borders)
    validation, kink = summarize(surface, comparisons), None
    if not surface.optimal:
        kink = describe_kink(surface, validation.regions) or attempt.kink()
    return Build(
        surrogate=replace(surrogate, validation=judge(validation, attempt.tolerance, kink)),
        samples=fitted.samples,
        optimum=nominal_optimum(attempt.engine),
        solves=attempt.evidence.solves,
        history=tuple(attempt.progress.rounds),
        _comparisons=comparisons,
    )


def _learn_from(attempt: Attempt, built: Build) -> bool:
    """Make a round of a validation that failed. False if more data cannot help."""
    count = min(attempt.least_batch, attempt.solves_left)
    if count < 1:
        return False
    surface, checked = attempt.surface, list(comparisons_of(built).values())
    excess = max(_excess(attempt, built), JUST_TOO_LARGE)
    has_kink = not surface.optimal and describe_kink(surface, validation_of(built).regions)
    if attempt.may_drop_c and (has_kink or _is_fault_of_c(attempt.engine, checked)):
        close_round(attempt, excess, 0.0, failed_to_hold=True)
        return True
    if has_kink or attempt.kink():
        return False
    if any(c.failed for c in checked):
        attempt.progress.validations_with_failures += 1
        is_hopeless = attempt.progress.validations_with_failures > _MOST_VALIDATIONS_WITH_FAILURES
        if is_hopeless or not _may_be_a_wall(attempt, built):
            return False

    points = _worst_points(attempt, checked, count)
    if attempt.fits_optima:
        loss = loss_at(attempt, surface, attempt.evidence.add_optima(points))
    else:
        attempt.evidence.add_held(surface, points)
        shifts = np.vstack([c.loss.values - c.loss.reference for c in checked])
        loss = attempt.tolerance.largest(shifts, attempt.yardstick)
    close_round(attempt, excess, loss)
    return True


def _is_fault_of_c(engine: Engine, checked: Sequence[Comparison]) -> bool:
    """Whether points failed that the optimal surface would solve, or else set a wall before."""
    if engine.fallible and not all(c.optima.solved.all() for c in checked):
        return False
    return any(c.failed for c in checked)


def _may_be_a_wall(attempt: Attempt, built: Build) -> bool:
    """Whether the validation's failures could be fenced off. A simulator's may be accidents."""
    if attempt.engine.fallible and not walls_of(built.surrogate):
        return False
    has_missed = any(len(c.missed) for c in comparisons_of(built).values())
    return has_missed and attempt.options.skip_failed is None


def _worst_points(attempt: Attempt, checked: Sequence[Comparison], count: int) -> Array:
    """Up to half are points that failed, and the rest those with the largest errors."""
    missed = np.vstack([c.missed for c in checked])
    pairs = [c.total if attempt.fits_optima else c.fit for c in checked]
    errors = np.vstack([pair.values - pair.reference for pair in pairs])
    worst_first = np.argsort(-attempt.tolerance.multiples(errors, attempt.yardstick).max(axis=1))
    solved = np.vstack([pair.points for pair in pairs])[worst_first]
    return np.vstack([missed[: count // 2], solved])[:count]


def _explain(attempt: Attempt, built: Build, obstacle: str | None) -> Build:
    if attempt.terrain.regions > MOST_REGIONS:
        obstacle = (
            f"The model's kinks cut its box into more than {MOST_REGIONS} regions, which is too "
            "many to fit one by one: narrow the ranges, or smooth the kinks."
        )
    return explain(replace(built, solves=attempt.evidence.solves), attempt.tolerance, obstacle)
