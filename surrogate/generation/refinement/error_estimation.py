"""A posteriori error estimation on new points, which then join the training set.

Errors and losses are multiples of the tolerance.
"""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.state import LOSS_FRACTION, RefinementState
from surrogate.generation.regions.piecewise_fitter import SurfaceFit
from surrogate.generation.validation import pair_with_reference
from surrogate.sampling.surface import Surface

# Marks an error that lacked only the margin, so that the next round is small.
JUST_ABOVE_TOLERANCE = 1.0 + 1e-9
_GROWTH = 0.3  # a round's new solves, as a fraction of all so far
_BORDER_FRACTION = 0.6  # of a round's solves go near the borders, if there are any
_POINTS_PER_OPTIMUM = 3  # once c is settled; the other points are solved with c held


def estimate_errors(state: RefinementState, fitted: SurfaceFit) -> tuple[float, float]:
    """Solve one round of new points, and return the largest error and the largest loss."""
    surface, training_set, count = state.surface, state.training_set, _round_size(state)
    surrogates = [fitted.surrogate, *filter(None, [fitted.alternative])]
    is_beyond = function_of(fitted.surrogate).is_infeasible
    errors, loss = [np.zeros(len(surrogates))], 0.0

    infill = fitted.border_infill_points(int(_BORDER_FRACTION * count), state.random)
    if len(infill):
        errors.append(_solve_and_measure(state, infill, surrogates))
        count -= len(infill)
    if optima_count := _count_optima(state, count):
        optima = training_set.add_new_optima(optima_count, None if surface.gridded else is_beyond)
        optima = surface.comparable_optima(optima)
        errors.append(
            _largest_errors(
                state, surrogates, surface.matching_points(optima), optima, state.range_reference
            )
        )
        loss = estimate_loss(state, surface, optima)
    if count > optima_count:
        held = training_set.add_new_held(surface, count - optima_count, is_beyond)
        errors.append(
            _largest_errors(state, surrogates, held.points, held, state.held_range_reference)
        )
    largest = np.max(errors, axis=0).tolist()
    if fitted.alternative:
        state.fitter.record_comparison(fitted, *largest)
    return min(largest), loss


def has_error_at_predicted_switches(state: RefinementState, fitted: SurfaceFit) -> bool:
    """Return True if the error is too large where a switch is predicted to change sign.

    This looks, before validation, for a region that is too small to be sampled by chance.
    """
    points = state.fitter.predicted_switch_points(fitted)[: max(state.solves_left, 0)]
    return len(points) > 0 and bool(_solve_and_measure(state, points, [fitted.surrogate])[0] > 1)


def estimate_loss(state: RefinementState, surface: Surface, optima: Solutions) -> float:
    """Estimate the largest change in any output if c is held, relative to these optima."""
    derivatives = state.derivatives
    if surface.is_optimal or derivatives is None or not derivatives.free or not len(optima):
        return 0.0
    losses = loss_estimation.output_losses(surface, derivatives, optima)
    return state.tolerance.largest(losses, state.range_reference)


def _round_size(state: RefinementState) -> int:
    rounds = state.history.rounds
    growth = _GROWTH / 2 if rounds and rounds[-1].error == JUST_ABOVE_TOLERANCE else _GROWTH
    wanted = max(state.min_batch, int(growth * state.training_set.solves))
    return min(state.solves_left, wanted)


def _count_optima(state: RefinementState, count: int) -> int:
    """Return how many of a round's points are optima.

    Optima show the loss and can improve c. Once c is settled, points with c held are cheaper.
    """
    if not state.needs_optima:
        return 0
    rounds = state.history.rounds
    c_is_unsettled = state.may_change_c and (not rounds or rounds[-1].loss > LOSS_FRACTION)
    if state.surface.is_optimal or c_is_unsettled:
        return count
    return max(1, count // _POINTS_PER_OPTIMUM)


def _solve_and_measure(
    state: RefinementState, points: Array, surrogates: Sequence[Surrogate]
) -> Array:
    """Solve these points of the surface, and return each surrogate's largest error on them."""
    if state.surface.is_optimal:
        optima = state.training_set.add_optima(points)
        return _largest_errors(state, surrogates, optima.points, optima, state.range_reference)
    held = state.training_set.add_held(state.surface, points)
    return _largest_errors(state, surrogates, points, held, state.held_range_reference)


def _largest_errors(
    state: RefinementState,
    surrogates: Sequence[Surrogate],
    points: Array,
    reference: Solutions,
    range_reference: Solutions,
) -> Array:
    pairs = (
        pair_with_reference(surrogate, state.surface, points, reference) for surrogate in surrogates
    )
    return np.array(
        [state.tolerance.largest(p.values - p.reference, range_reference) for p in pairs]
    )
