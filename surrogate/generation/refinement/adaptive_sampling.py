"""Adaptive sampling: sequential refinement of a surrogate until it meets a tolerance.

Each round solves new points, measures the current surrogate on them, and adds them to the training
set. The optima among them also show the loss of holding c. While that loss limits the accuracy, c
is improved: first by global SOC on all optima so far (Ye, Cao and Yuan, 2015), then by sampling the
optimal surface itself, which also follows changes of the active set. `PiecewiseFitter` handles
kinks and infeasible regions. Errors and losses are multiples of the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.engine import Engine
from surrogate.fitting.surrogate import boundaries_of
from surrogate.generation.options import Options
from surrogate.generation.record import Build, comparisons_of, with_comparisons
from surrogate.generation.refinement.acceptance import (
    check_tolerance,
    explain_unmet_tolerance,
    validation_of,
)
from surrogate.generation.refinement.active_learning import has_no_runs_left
from surrogate.generation.refinement.error_estimation import (
    JUST_ABOVE_TOLERANCE,
    estimate_errors,
    estimate_loss,
    has_error_at_predicted_switches,
)
from surrogate.generation.refinement.loop import refine
from surrogate.generation.refinement.state import RefinementState
from surrogate.generation.refinement.structure_update import close_round, improve_c
from surrogate.generation.regions.piecewise_fitter import MAX_REGIONS, SurfaceFit
from surrogate.generation.validation import (
    Comparison,
    compare,
    describe_kink,
    newly_violated_limits,
    summarize,
)
from surrogate.model.optimum_sensitivities import nominal_optimum
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import contents_of

_VALIDATION_SWEEPS = 8
_MAX_VALIDATIONS_WITH_FAILURES = 4


def build_to_tolerance(engine: Engine, options: Options, runner: Runner) -> Build:
    """Sample, fit and validate in rounds until the tolerance is met or no round can help."""
    state = RefinementState(engine, options, runner)
    _solve_first_points(state)
    rounds, best = _Rounds(state), None
    if rounds.improve():
        best = refine(rounds)
    if rounds.final is not None:
        return _finish(state, rounds.final, _stopping_reason(state))
    built = _validate(state, state.fit())
    if best and _validated_error(state, built) > max(best[1], 1):
        earlier = _validate(state, best[0])
        if _validated_error(state, earlier) < _validated_error(state, built):
            built = earlier
    return _finish(state, built, rounds.stopping_reason)


class _Rounds:
    """The steps of the refinement loop for a model on its own. `final` is the accepted build."""

    def __init__(self, state: RefinementState) -> None:
        self._state, self.fit = state, state.fit
        self.final: Build | None = None
        self.stopping_reason: str | None = None

    def measure(self, fitted: SurfaceFit) -> float:
        """Solve a round of new points, which also join the training set and may improve c."""
        error, loss = estimate_errors(self._state, fitted)
        close_round(self._state, error, loss)
        return error

    def accept(self, fitted: SurfaceFit) -> bool:
        """Validate, and return True if that confirms the tolerance or more data cannot help."""
        state = self._state
        if _is_ready_to_validate(state, fitted):
            built = _validate(state, state.fit())
            if validation_of(built).tolerance_met or not _refine_after_validation(state, built):
                self.final = built
        return self.final is not None

    def improve(self) -> bool:
        """Return True if another round may help."""
        self.stopping_reason = _stopping_reason(self._state)
        return self.stopping_reason is None


def _solve_first_points(state: RefinementState) -> None:
    if state.needs_optima:
        state.training_set.add_new_optima(state.min_batch)
    improve_c(state)
    if not state.fits_optima:
        state.training_set.add_new_held(state.surface, state.min_batch)


def _stopping_reason(state: RefinementState) -> str | None:
    """Return the reason why more rounds would not help, or None to continue."""
    history = state.history
    if kink := state.describe_kink():
        return kink if history.rounds else None
    if not state.may_change_c and (loss := history.describe_excess_loss()):
        return loss
    if saturation := history.describe_saturation():
        return saturation
    if has_no_runs_left(state.engine):
        return "The runs that max_calls allows are used up: raise it, or narrow the ranges."
    if state.solves_left < 2:
        return (
            f"The budget of {state.options.max_solves} solves ran out: raise max_solves or "
            "narrow the ranges."
        )
    return history.describe_stagnation()


def _is_ready_to_validate(state: RefinementState, fitted: SurfaceFit) -> bool:
    has_kept_c = fitted.fitter is state.fitter
    if has_kept_c and has_error_at_predicted_switches(state, fitted):
        return False
    return not state.describe_kink()


def _validated_error(state: RefinementState, built: Build) -> float:
    return state.tolerance.worst(validation_of(built))[1]


def _validate(state: RefinementState, fitted: SurfaceFit) -> Build:
    """Validate the fit on points that no earlier validation has used."""
    surrogate, surface, options = fitted.surrogate, fitted.fitter.surface, state.options
    count = options.validation or state.engine.validation_points
    seed = options.seed + state.history.validations
    state.history.validations += 1
    borders = fitted.border_infill_points(count // 2, state.random, sweeps=_VALIDATION_SWEEPS)
    comparisons = compare(surface, surrogate, count, seed, borders)
    if violated := newly_violated_limits(surface, surrogate, comparisons):
        state.violated_in_validation += violated
        solutions = contents_of(fitted.samples).solutions
        surrogate = state.fit_to(fitted.fitter, solutions).surrogate
        comparisons = compare(surface, surrogate, count, seed, borders)
    validation, kink = summarize(surface, comparisons), None
    if not surface.is_optimal:
        kink = describe_kink(surface, validation.regions) or state.describe_kink()
    built = Build(
        surrogate=replace(surrogate, validation=check_tolerance(validation, state.tolerance, kink)),
        samples=fitted.samples,
        optimum=nominal_optimum(state.engine),
        solves=state.training_set.solves,
        history=tuple(state.history.rounds),
    )
    return with_comparisons(built, comparisons)


def _refine_after_validation(state: RefinementState, built: Build) -> bool:
    """Add the worst points of a failed validation. Return False if more data cannot help."""
    count = min(state.min_batch, state.solves_left)
    if count < 1:
        return False
    surface, comparisons = state.surface, list(comparisons_of(built).values())
    error = max(_validated_error(state, built), JUST_ABOVE_TOLERANCE)
    has_kink = not surface.is_optimal and describe_kink(surface, validation_of(built).regions)
    if state.may_drop_c and (has_kink or _are_failures_due_to_c(state.engine, comparisons)):
        close_round(state, error, 0.0, failed_to_hold=True)
        return True
    if has_kink or state.describe_kink():
        return False
    if any(c.failed for c in comparisons):
        state.history.validations_with_failures += 1
        is_hopeless = state.history.validations_with_failures > _MAX_VALIDATIONS_WITH_FAILURES
        if is_hopeless or not _may_be_infeasible_region(state, built):
            return False

    points = _worst_points(state, comparisons, count)
    if state.fits_optima:
        loss = estimate_loss(state, surface, state.training_set.add_optima(points))
    else:
        state.training_set.add_held(surface, points)
        losses = np.vstack([c.loss.values - c.loss.reference for c in comparisons])
        loss = state.tolerance.largest(losses, state.range_reference)
    close_round(state, error, loss)
    return True


def _are_failures_due_to_c(engine: Engine, comparisons: Sequence[Comparison]) -> bool:
    """Return True if points failed that the optimal surface would solve or show as infeasible."""
    if engine.fallible and not all(c.optima.solved.all() for c in comparisons):
        return False
    return any(c.failed for c in comparisons)


def _may_be_infeasible_region(state: RefinementState, built: Build) -> bool:
    """Return True if a feasibility boundary could exclude the validation's failed points.

    A simulator's failures may be sporadic, so they count only if it already has a boundary.
    """
    if state.engine.fallible and not boundaries_of(built.surrogate):
        return False
    has_failures = any(len(c.failed_points) for c in comparisons_of(built).values())
    return has_failures and state.options.skip_failed is None


def _worst_points(state: RefinementState, comparisons: Sequence[Comparison], count: int) -> Array:
    """Return infill points: up to half that failed, and then those with the largest errors."""
    failed = np.vstack([c.failed_points for c in comparisons])
    pairs = [c.total if state.fits_optima else c.fit for c in comparisons]
    errors = np.vstack([pair.values - pair.reference for pair in pairs])
    worst_first = np.argsort(-state.tolerance.multiples(errors, state.range_reference).max(axis=1))
    solved = np.vstack([pair.points for pair in pairs])[worst_first]
    return np.vstack([failed[: count // 2], solved])[:count]


def _finish(state: RefinementState, built: Build, reason: str | None) -> Build:
    if state.fitter.regions > MAX_REGIONS:
        reason = (
            f"The model's kinks cut its box into more than {MAX_REGIONS} regions, which is too "
            "many to fit one by one: narrow the ranges, or smooth the kinks."
        )
    return explain_unmet_tolerance(
        replace(built, solves=state.training_set.solves), state.tolerance, reason
    )
