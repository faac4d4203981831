"""Deciding after each round whether c stays, is refitted, or gives way to the optimal surface."""

from dataclasses import dataclass

from surrogate.engines.solutions import Solutions
from surrogate.generation.record import Round
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.error_estimation import loss_at
from surrogate.generation.refinement.state import LOSS_SHARE, Attempt
from surrogate.generation.regions.piecewise_fitter import PiecewiseFitter
from surrogate.sampling.surface import Surface


@dataclass(frozen=True)
class _Change:
    """A decision on c: the surface to go on with, and the held samples that lie on it."""

    action: str
    surface: Surface
    held: list[Solutions]


def close_round(
    attempt: Attempt, error: float, loss: float, *, failed_to_hold: bool = False
) -> None:
    """Act on what was measured, and record that."""
    action = "validated" if error <= 1 else "more samples"
    if attempt.may_drop_c:
        if loss > LOSS_SHARE or attempt.kink():
            action = improve_c(attempt)
        if failed_to_hold or (_samples_failed_to_hold(attempt) and not attempt.surface.optimal):
            action = _apply(attempt, _no_c(attempt))
    attempt.progress.rounds.append(Round(attempt.evidence.solves, error, loss, action))


def improve_c(attempt: Attempt) -> str:
    """Change c if that may be done and would help, and say what was done."""
    change = _better_c(attempt)
    return "more samples" if change is None else _apply(attempt, change)


def _samples_failed_to_hold(attempt: Attempt) -> bool:
    """A simulator's failures may be accidents, and say nothing of c."""
    batches = [attempt.evidence.optima, *attempt.evidence.held]
    return not attempt.engine.fallible and any(not batch.solved.all() for batch in batches)


def _better_c(attempt: Attempt) -> _Change | None:
    """H refitted to all optima, or no c at all if no linear one can be good enough."""
    local, evidence = attempt.local, attempt.evidence
    if not attempt.may_drop_c or local is None:
        return None
    if attempt.kink() or _samples_failed_to_hold(attempt):
        return _no_c(attempt)
    if not local.free:
        return None
    optima = evidence.optima.take(evidence.optima.solved)
    surface = loss_estimation.refit(attempt.surface, local, optima, attempt.options)
    can_move_samples = attempt.engine.exact_gradients or not evidence.held
    if loss_at(attempt, surface, optima) > LOSS_SHARE or not can_move_samples:
        return _no_c(attempt)
    moved = [loss_estimation.move_onto(surface, batch) for batch in evidence.held]
    return _Change("H refitted", surface, moved)


def _no_c(attempt: Attempt) -> _Change:
    return _Change(
        "switched to the optimal surface", loss_estimation.without_c(attempt.surface), []
    )


def _apply(attempt: Attempt, change: _Change) -> str:
    attempt.terrain = PiecewiseFitter(change.surface, attempt.terrain.domain, attempt.options)
    attempt.evidence.held = change.held
    return change.action
