"""Noticing that the plant has changed, so that its past no longer counts.

A jump in time and a wrong guess at the plant's shape both surprise the belief. Going back to a
place that was visited before tells them apart, since only a changed plant then reads differently.
"""

import numpy as np

from surrogate.rto.context import Search
from surrogate.rto.gaussian_process.hyperparameters import Change
from surrogate.rto.gaussian_process.posterior import Belief
from surrogate.rto.records import Visit, Watch

# Logarithms of the odds for a jump. Every visit and output is another chance of a false alarm.
_SUSPECTED, _CERTAIN = 4.0, 7.0
_FAR = 0.3  # spans: a return of this length is a real upset to the plant


def second_look(search: Search, belief: Belief) -> Visit | Change | None:
    """A visit that would settle a suspicion, or the jump if it is certain."""
    change = belief.change()
    log_odds, first = change
    if log_odds < _SUSPECTED:
        return None
    is_later = np.array(belief.indices) >= first
    earlier, later = belief.points[~is_later], belief.points[is_later]
    has_returned = (earlier[:, None] == later).all(axis=2).any()
    if has_returned and len(later) > 1:
        return change if log_odds > _CERTAIN else None
    was_unsafe = (belief.values[~is_later, 1:] > search.scales.slight).any(axis=1)
    distances = np.array([search.distance(u) for u in earlier])
    is_left_behind = distances.min() > _FAR and len(later) > len(search.u) + 2
    if is_left_behind and belief.best_visit() >= first:
        return None  # right or wrong, those visits decide nothing that is worth the way back
    nearest = earlier[np.lexsort(np.array([distances, was_unsafe]))[0]].tolist()
    if any(visit.u == nearest and visit.values is None for visit in search.memory.visits[first:]):
        return change  # it ran there before, and now fails
    return Visit(u=nearest, role="probe")


def is_unsettling(belief: Belief) -> bool:
    """Whether the latest visits hint at a jump, which is too early to tell and too soon to stop."""
    log_odds, first = belief.change()
    return log_odds > 0 and first in belief.indices[-2:]


def forget_before(search: Search, first: int) -> None:
    """Begin anew at the latest good visit, with only the visits from `first` on."""
    memory = search.memory
    memory.current = max(k for k, visit in enumerate(memory.visits) if visit.values)
    memory.watch = Watch(since=first)
    memory.forget_slopes()
    memory.visits[first].note = f"{memory.visits[first].note}; the plant changed".lstrip("; ")
