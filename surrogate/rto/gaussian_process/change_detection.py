"""Change-point detection by a Bayes factor, confirmed by repeating an earlier visit.

A jump in time and a wrong estimate of the plant's response both give unexpected readings. A
repeated visit tells them apart, since only a changed plant then reads differently. Visits from
before a confirmed change are no longer used.
"""

import numpy as np

from surrogate.rto.context import RTOContext
from surrogate.rto.gaussian_process.hyperparameters import ChangePoint
from surrogate.rto.gaussian_process.posterior import PlantPosterior
from surrogate.rto.records import SearchProgress, Visit

# Thresholds on the odds of a jump. Every visit and output is another chance of a false alarm.
_SUSPECTED_LOG_ODDS, _CERTAIN_LOG_ODDS = 4.0, 7.0
_FAR_DISTANCE = 0.3  # in input scales: a return of this length upsets the plant


def detect_change(context: RTOContext, posterior: PlantPosterior) -> Visit | ChangePoint | None:
    """Return a confirmed change point, a visit that would test a suspected one, or None."""
    change = posterior.change_point()
    log_odds, first = change
    if log_odds < _SUSPECTED_LOG_ODDS:
        return None
    is_later = np.array(posterior.indices) >= first
    earlier, later = posterior.points[~is_later], posterior.points[is_later]
    has_returned = (earlier[:, None] == later).all(axis=2).any()
    if has_returned and len(later) > 1:
        return change if log_odds > _CERTAIN_LOG_ODDS else None
    was_unsafe = (posterior.values[~is_later, 1:] > context.scaling.allowed_violation).any(axis=1)
    distances = np.array([context.distance(u) for u in earlier])
    is_left_behind = distances.min() > _FAR_DISTANCE and len(later) > len(context.u) + 2
    if is_left_behind and posterior.best_visit() >= first:
        return None  # those visits affect no decision enough to justify the return
    nearest = earlier[np.lexsort(np.array([distances, was_unsafe]))[0]].tolist()
    if any(visit.u == nearest and visit.values is None for visit in context.memory.visits[first:]):
        return change  # the plant ran there before, and now fails
    return Visit(u=nearest, role="probe")


def is_change_suspected(posterior: PlantPosterior) -> bool:
    """Return True if the last two visits suggest a jump, so that it is too early to stop."""
    log_odds, first = posterior.change_point()
    return log_odds > 0 and first in posterior.indices[-2:]


def discard_visits_before(context: RTOContext, first: int) -> None:
    """Restart at the latest successful visit, using only the visits from index `first` on."""
    memory = context.memory
    memory.current = max(k for k, visit in enumerate(memory.visits) if visit.values)
    memory.watch = SearchProgress(since=first)
    memory.reset_gradients()
    memory.visits[first].note = f"{memory.visits[first].note}; the plant changed".lstrip("; ")
