"""Update of the control structure after a round: keep c, refit H, or use the optimal surface."""

from dataclasses import dataclass

from surrogate.engines.solutions import Solutions
from surrogate.generation.record import Round
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.error_estimation import estimate_loss
from surrogate.generation.refinement.state import LOSS_FRACTION, RefinementState
from surrogate.generation.regions.piecewise_fitter import PiecewiseFitter
from surrogate.sampling.surface import Surface


@dataclass(frozen=True)
class _StructureUpdate:
    """A decision on c: the next surface, and the samples with c held that lie on it."""

    action: str
    surface: Surface
    held: list[Solutions]


def close_round(
    state: RefinementState, error: float, loss: float, *, failed_to_hold: bool = False
) -> None:
    """Update c according to a round's error and loss, and add the round to the history."""
    action = "validated" if error <= 1 else "more samples"
    if state.may_drop_c:
        if loss > LOSS_FRACTION or state.describe_kink():
            action = improve_c(state)
        if failed_to_hold or (_samples_failed_to_hold(state) and not state.surface.is_optimal):
            action = _apply(state, _optimal_surface_update(state))
    state.history.rounds.append(Round(state.training_set.solves, error, loss, action))


def improve_c(state: RefinementState) -> str:
    """Change c if that is allowed and would help. Return the action, for the history."""
    update = _propose_update(state)
    return "more samples" if update is None else _apply(state, update)


def _samples_failed_to_hold(state: RefinementState) -> bool:
    """Return True if a sample failed. A simulator's failures may be sporadic, and do not count."""
    batches = [state.training_set.optima, *state.training_set.held]
    return not state.engine.fallible and any(not batch.solved.all() for batch in batches)


def _propose_update(state: RefinementState) -> _StructureUpdate | None:
    """Propose H refitted to all optima, or the optimal surface if no linear c is good enough."""
    derivatives, training_set = state.derivatives, state.training_set
    if not state.may_drop_c or derivatives is None:
        return None
    if state.describe_kink() or _samples_failed_to_hold(state):
        return _optimal_surface_update(state)
    if not derivatives.free:
        return None
    optima = training_set.optima.take(training_set.optima.solved)
    surface = loss_estimation.refit_H(state.surface, derivatives, optima, state.options)
    can_project = state.engine.exact_gradients or not training_set.held
    if estimate_loss(state, surface, optima) > LOSS_FRACTION or not can_project:
        return _optimal_surface_update(state)
    projected = [loss_estimation.project_samples(surface, batch) for batch in training_set.held]
    return _StructureUpdate("H refitted", surface, projected)


def _optimal_surface_update(state: RefinementState) -> _StructureUpdate:
    return _StructureUpdate(
        "switched to the optimal surface", loss_estimation.optimal_surface(state.surface), []
    )


def _apply(state: RefinementState, update: _StructureUpdate) -> str:
    state.fitter = PiecewiseFitter(update.surface, state.fitter.domain, state.options)
    state.training_set.held = update.held
    return update.action
