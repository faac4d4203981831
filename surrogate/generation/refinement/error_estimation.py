"""Measuring a fit on fresh points, which then join the evidence.

Errors and losses are multiples of the tolerance.
"""

from collections.abc import Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.solutions import Solutions
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.generation.refinement import loss_estimation
from surrogate.generation.refinement.state import LOSS_SHARE, Attempt
from surrogate.generation.regions.piecewise_fitter import Fitted
from surrogate.generation.validation import against
from surrogate.sampling.surface import Surface

JUST_TOO_LARGE = 1.0 + 1e-9  # an error that only lacked the margin still needs a small round
_GROWTH = 0.3  # a round's new solves, as a share of all so far
_TELLING_SHARE = 0.6  # of a round's solves go near the borders, if there are any
_OPTIMUM_IN = 3  # of so many points, one is still an optimum once c is settled


def measure_on_fresh_points(attempt: Attempt, fitted: Fitted) -> tuple[float, float]:
    """The largest error and the largest loss."""
    surface, evidence, count = attempt.surface, attempt.evidence, _round_size(attempt)
    rivals = [fitted.surrogate, *filter(None, [fitted.rival])]
    is_beyond = function_of(fitted.surrogate).is_beyond
    errors, loss = [np.zeros(len(rivals))], 0.0

    telling = fitted.telling_points(int(_TELLING_SHARE * count), attempt.random)
    if len(telling):
        errors.append(_errors_at(attempt, telling, rivals))
        count -= len(telling)
    if optima := _optima_among(attempt, count):
        found = evidence.add_fresh_optima(optima, None if surface.gridded else is_beyond)
        found = surface.comparable(found)
        errors.append(_errors(attempt, rivals, surface.beside(found), found, attempt.yardstick))
        loss = loss_at(attempt, surface, found)
    if count > optima:
        held = evidence.add_fresh_held(surface, count - optima, is_beyond)
        errors.append(_errors(attempt, rivals, held.points, held, attempt.yardstick_of_held))
    largest = np.max(errors, axis=0).tolist()
    if fitted.rival:
        attempt.terrain.note_race(fitted, *largest)
    return min(largest), loss


def scouts_find_error(attempt: Attempt, fitted: Fitted) -> bool:
    """Before a claim, look for a region that is too small to be met by chance."""
    points = attempt.terrain.scouts(fitted)[: max(attempt.solves_left, 0)]
    return len(points) > 0 and bool(_errors_at(attempt, points, [fitted.surrogate])[0] > 1)


def loss_at(attempt: Attempt, surface: Surface, optima: Solutions) -> float:
    """The most that holding the surface's c would move an output from these optima."""
    local = attempt.local
    if surface.optimal or local is None or not local.free or not len(optima):
        return 0.0
    shifts = loss_estimation.output_shifts(surface, local, optima)
    return attempt.tolerance.largest(shifts, attempt.yardstick)


def _round_size(attempt: Attempt) -> int:
    rounds = attempt.progress.rounds
    growth = _GROWTH / 2 if rounds and rounds[-1].error == JUST_TOO_LARGE else _GROWTH
    wanted = max(attempt.least_batch, int(growth * attempt.evidence.solves))
    return min(attempt.solves_left, wanted)


def _optima_among(attempt: Attempt, count: int) -> int:
    """Optima show the loss and can improve c. Once c is settled, held points are cheaper."""
    if not attempt.needs_optima:
        return 0
    rounds = attempt.progress.rounds
    c_is_unsettled = attempt.may_change_c and (not rounds or rounds[-1].loss > LOSS_SHARE)
    if attempt.surface.optimal or c_is_unsettled:
        return count
    return max(1, count // _OPTIMUM_IN)


def _errors_at(attempt: Attempt, points: Array, surrogates: Sequence[Surrogate]) -> Array:
    """Solve these points of the surface, and measure each surrogate on them."""
    if attempt.surface.optimal:
        found = attempt.evidence.add_optima(points)
        return _errors(attempt, surrogates, found.points, found, attempt.yardstick)
    held = attempt.evidence.add_held(attempt.surface, points)
    return _errors(attempt, surrogates, points, held, attempt.yardstick_of_held)


def _errors(
    attempt: Attempt,
    surrogates: Sequence[Surrogate],
    points: Array,
    truth: Solutions,
    yardstick: Solutions,
) -> Array:
    pairs = (against(surrogate, attempt.surface, points, truth) for surrogate in surrogates)
    return np.array([attempt.tolerance.largest(p.values - p.reference, yardstick) for p in pairs])
