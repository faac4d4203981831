"""Modifier adaptation (Cadavid, eqs. 2.5 to 2.8).

An affine correction gives the model the plant's values and slopes at the present setpoint, and the
corrected model's optimum is the next setpoint. Where that stops moving, the plant's own optimality
conditions hold, however wrong the model is. A model of the wrong curvature can overshoot for ever,
so a step that made the plant worse is taken back, and the next one is shorter.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.rto import gradient_estimation
from surrogate.rto.context import Search
from surrogate.rto.modified_problem import Modified, modifiers_at, optimize
from surrogate.rto.records import Visit

_MEASURABLE = 2.0  # times the noise, in a difference of two readings
_WIDEST_MARGIN = 0.02  # of a size, since with few visits a bad step itself looks like noise
_ROUND_OFF = 1e-6  # of a constraint's size
_SWING = 0.7  # of the move before: a move back that is longer is hardly dying down


def accept(search: Search, noise: Array) -> bool:
    """Whether the last visit is no worse than the setpoint. The trust region follows from that."""
    memory, scales = search.memory, search.scales
    last = memory.visits[-1]
    before, after = np.array(search.here.values), np.array(last.values)
    margins = np.minimum(_MEASURABLE * noise, _WIDEST_MARGIN * scales.sizes)

    def violation(values: Array, allowed: Array | float = 0.0) -> float:
        return float(((values[1:] - allowed) / scales.sizes[1:]).max(initial=0.0))

    if violation(after, scales.slight + margins[1:]) > violation(before):
        accepted = False
    elif violation(after) < violation(before) - _ROUND_OFF:
        accepted = True
    else:
        accepted = bool(after[0] <= before[0] + margins[0])

    length = search.distance(last.u)
    if not accepted or _swings_back(search, np.array(last.u)):
        memory.watch.reach = length / 2
    elif memory.watch.reach is not None and after[0] < before[0] - margins[0]:
        memory.watch.reach = max(memory.watch.reach, 2 * length)
    if not accepted and search.settings.gradients == "broyden":
        memory.slopes = memory.slopes_at = None  # they misled, so they are measured afresh
    return accepted


def _swings_back(search: Search, u: Array) -> bool:
    memory = search.memory
    earlier = memory.visits[memory.watch.since : memory.current]
    setpoints = [visit.u for visit in earlier if visit.role == "iterate"]
    if not setpoints:
        return False
    back, move = ((point - search.u) / search.scales.spans for point in (setpoints[-1], u))
    return bool(back.any() and np.linalg.norm(move - back) < (1 - _SWING) * np.linalg.norm(back))


def propose(search: Search, kind: str) -> Visit | None:
    """The next visit, with gradients of the given `kind`. None once the inputs stay put."""
    problem, memory, settings = search.problem, search.memory, search.settings
    here, u, scales = search.here, search.u, search.scales
    if _is_below_resolution(search):
        return None
    slopes = gradient_estimation.estimate(search, kind)
    if isinstance(slopes, Visit):  # a probe must come first
        return slopes
    memory.slopes, memory.slopes_at = slopes.tolist(), memory.current

    fresh = modifiers_at(problem, u, np.array(here.values), slopes)
    modifiers = fresh
    if memory.modifiers is not None:
        modifiers = fresh + (1 - settings.modifier_filter) * (np.array(memory.modifiers) - fresh)
    memory.modifiers = modifiers.tolist()

    # Each failure since the last good setpoint halves how far the next move may go.
    since = memory.visits[memory.current :]
    failures = [visit for visit in since if visit.values is None and visit.role == "iterate"]
    halves = [np.abs((u - visit.u) / scales.ranges).max() / 2 for visit in failures]
    longest = min([settings.largest_move, *filter(None, halves)]) * scales.ranges
    reach = np.minimum(
        longest, (memory.watch.reach or np.inf) * scales.spans / settings.input_filter
    )

    def best_move(modifiers: Array) -> Array:
        corrected = Modified(problem, modifiers)
        try:
            return optimize(corrected, u, reach, units=scales.ranges) - u
        except SolveError:  # the limits cannot be met so near, but the way to them is known
            move = optimize(corrected, u, longest, units=scales.ranges) - u
            return move / max(1.0, np.abs(move / reach).max())

    def is_short(move: Array) -> bool:
        return bool(np.abs(move / search.lengths).max() < settings.tolerance)

    move = best_move(modifiers)
    stays = not failures and is_short(move)
    if stays and modifiers is not fresh:
        # A filter can be slow to pass on what the plant shows, which is not convergence.
        stays = is_short(best_move(fresh))
    if not stays:
        return Visit(u=np.clip(u + settings.input_filter * move, 0, 1).tolist(), role="iterate")
    has_just_moved = memory.current != 0 and memory.current == len(memory.visits) - 1
    if kind == "broyden" and has_just_moved:
        # Broyden's gradient is only right along the last moves, so it is measured afresh.
        memory.slopes, memory.slopes_at = None, None
        return propose(search, kind)
    return None


def _is_below_resolution(search: Search) -> bool:
    """Whether a step shorter than a probe has just been taken back. Differences see no finer."""
    last, settings = search.memory.visits[-1], search.settings
    if last.role != "iterate" or last.values is None or last.slopes or not settings.tolerance:
        return False
    return bool(0 < np.abs((last.u - search.u) / search.lengths).max() < settings.step)
