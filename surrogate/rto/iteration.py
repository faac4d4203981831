"""One step of any method, and the decision that the search is over.

A method only proposes moves. When it has no more, or its moves stop paying, the visits are put to
the test of convergence. What does not pass is probed, resumed, or given up with its reason.
"""

import numpy as np

from surrogate.rto import mawqa, modifier_adaptation
from surrogate.rto.context import Search
from surrogate.rto.gaussian_process import change_detection, convergence, trust_region
from surrogate.rto.gaussian_process.convergence import ConvergenceTest
from surrogate.rto.gaussian_process.hyperparameters import Change
from surrogate.rto.gaussian_process.posterior import Belief
from surrogate.rto.records import Outcome, Visit

_MOST_RESUMPTIONS = 3
_REFINEMENT = 0.25  # of a method's lengths, when it is resumed
_CLEAR_PROBE = 30.0  # times the noise: a probe with such an effect can afford to be shorter
_SHORT_DETOUR = 0.05  # spans
_MEASURABLE = 3.0  # times the noise
_NOTABLE_NOISE = 1e-3  # of a constraint's size
_REVERSALS = 0.5  # the share of moves that turn back, in a search that is cycling
_LESS_BROKEN = 0.9  # times the record's violation, which counts as progress
# Shares of the gain that is not worth pursuing
_WORTH_RETURNING, _NOTABLE_COST_NOISE = 0.01, 0.1


def advance(search: Search) -> Visit | None:
    """Take in the last visit and propose the next. None if the search is over, for good or ill."""
    memory = search.memory
    belief = Belief(search)
    is_learning = search.settings.method == "gaussian-process"
    if not is_learning:
        _accept_or_take_back(search, belief)
    doubt = change_detection.second_look(search, belief)
    if isinstance(doubt, Change):
        change_detection.forget_before(search, doubt.first)
        belief = Belief(search)
    # The other methods lean on the distant past only once their result is tested.
    elif doubt and (is_learning or search.distance(doubt.u) <= _SHORT_DETOUR):
        return doubt
    if is_learning:
        trust_region.resize(search, belief)
        memory.current = belief.best_visit()
        return _learn(search, belief)
    return _follow_method(search, belief)


def _learn(search: Search, belief: Belief) -> Visit | None:
    """The step of the Gaussian-process method."""
    if probe := trust_region.first_probe(search, belief):
        return probe
    is_idle = _is_idle(search, belief)
    step = trust_region.next_step(search, belief)
    search.memory.watch.forecast = step.cost
    if not (step.is_settled or is_idle):
        return Visit(u=step.point.tolist(), role="iterate")
    verdict = convergence.judge(search, belief)
    if verdict.passed and search.settings.tolerance:
        if _is_confirmed(search, belief) or is_idle:
            return _finish(search, belief, verdict)
        is_near = search.distance(step.point) < search.settings.tolerance
        return Visit(u=step.point.tolist() if is_near else search.here.u, role="iterate")
    if is_idle:
        return _finish(search, belief, verdict)
    return trust_region.probe_towards(search, belief, verdict.point)


def _is_confirmed(search: Search, belief: Belief) -> bool:
    """Whether the last visit repeated the setpoint, which shows the noise and any late change."""
    near = [search.distance(u) <= search.settings.tolerance for u in belief.points]
    return near[-1] and sum(near) > 1


def _accept_or_take_back(search: Search, belief: Belief) -> None:
    memory = search.memory
    last = memory.visits[-1]
    if last.values is None or memory.watch.checks is not None:
        return
    if last.u == search.here.u:
        accepted = True
    elif search.settings.method == "mawqa" and memory.forecasts is not None:
        accepted = mawqa.accept(memory)
    else:
        accepted = last.role == "iterate" and modifier_adaptation.accept(search, belief.noise)
    if accepted:
        memory.current = len(memory.visits) - 1


def _follow_method(search: Search, belief: Belief) -> Visit | None:
    """The step of a method that works on gradients."""
    watch = search.memory.watch
    if watch.checks is None:
        if not _is_idle(search, belief) and (visit := _propose(search)):
            return visit
        watch.checks = 0
    return _check(search, belief)


def _propose(search: Search) -> Visit | None:
    if search.settings.method == "mawqa":
        return mawqa.propose(search)
    return modifier_adaptation.propose(search, search.settings.gradients)


def _check(search: Search, belief: Belief) -> Visit | None:
    """Test the point at which a method has stopped, with probes where the visits do not tell."""
    memory, watch = search.memory, search.memory.watch
    assert watch.checks is not None
    if isinstance(doubt := change_detection.second_look(search, belief), Visit):
        return doubt
    gained = _return_to_best(search, belief)
    verdict = convergence.judge(search, belief)
    if verdict.passed and search.settings.tolerance:
        return _finish(search, belief, verdict)
    has_slopes = convergence.has_told_slopes(search, belief)
    is_noisy = _is_noisy(search, belief)
    if not has_slopes and gained <= convergence.small_gain(search, belief):
        if watch.checks >= _patience(search) / 2 + 2:
            return _finish(search, belief, verdict)
        watch.checks += 1
        if is_noisy and not _has_repeats(belief):
            return Visit(u=search.here.u, role="probe")
        return trust_region.probe_towards(search, belief, verdict.point)
    if watch.resumptions >= _MOST_RESUMPTIONS and search.settings.tolerance:
        return _finish(search, belief, verdict)

    # The method stopped short. Unless noise misled it, its probes or its tolerance were too long.
    watch.resumptions += 1
    probe_length = search.settings.step * (search.lengths / search.scales.spans).min()
    probe_effect = probe_length * belief.sizes[0]
    if not is_noisy or probe_effect > _CLEAR_PROBE * belief.noise[0]:
        watch.fineness *= _REFINEMENT
    watch.checks = watch.reach = watch.record = None
    memory.forget_slopes()
    return _propose(search) or Visit(u=search.here.u, role="iterate")


def _return_to_best(search: Search, belief: Belief) -> float:
    """Make a measurably better visit the setpoint, and say how much that gains."""
    before = belief.at_setpoint()[0]
    best = belief.best_visit()
    after = belief.at_visits()[0][belief.indices.index(best)]
    small = convergence.small_gain(search, belief)
    if (before[1:] > search.scales.sizes[1:] * _NOTABLE_NOISE).any():
        # From just outside a limit, a probe gets further than a retreat to a much dearer visit.
        if after[0] - before[0] < 2 * small or (before[1:] > search.scales.slight).any():
            search.memory.current = best
    elif before[0] - after[0] > belief.noise[0] + _WORTH_RETURNING * small:
        search.memory.current = best
        return float(before[0] - after[0])
    return 0.0


def _is_idle(search: Search, belief: Belief) -> bool:
    """Whether so many visits have passed without progress that more of the same will not help."""
    memory, watch = search.memory, search.memory.watch
    if watch.record not in belief.indices or _beats_record(search, belief):
        watch.record, watch.record_at = memory.current, len(memory.visits)
    has_waited = len(memory.visits) - watch.record_at >= _patience(search)
    return has_waited and search.settings.tolerance > 0


def _patience(search: Search) -> int:
    """As many visits as a quadratic has terms, and some steps besides."""
    count = len(search.u)
    return (count + 1) * (count + 2) // 2 + 3 * count + 4


def _beats_record(search: Search, belief: Belief) -> bool:
    assert search.memory.watch.record is not None
    old = belief.at_visits()[0][belief.indices.index(search.memory.watch.record)]
    new = belief.at_setpoint()[0]
    before, after = (belief.violations(x[1:] - belief.noise[1:]) for x in (old, new))
    if before > _NOTABLE_NOISE and after < _LESS_BROKEN * before:
        return True
    is_cheaper = old[0] - new[0] > max(convergence.small_gain(search, belief) / 2, belief.noise[0])
    return bool(is_cheaper and after <= before + _NOTABLE_NOISE)


def _is_noisy(search: Search, belief: Belief) -> bool:
    in_the_cost = belief.noise[0] > _NOTABLE_COST_NOISE * convergence.small_gain(search, belief)
    return bool(in_the_cost or (belief.noise[1:] > _NOTABLE_NOISE * search.scales.sizes[1:]).any())


def _has_repeats(belief: Belief) -> bool:
    return len(np.unique(belief.points, axis=0)) < len(belief.points)


def _finish(search: Search, belief: Belief, verdict: ConvergenceTest) -> Visit | None:
    """Record how the search has ended. There is no next visit, unless the last was in doubt."""
    if search.memory.visits[-1].values is None or change_detection.is_unsettling(belief):
        return Visit(u=search.here.u, role="iterate")
    watch = search.memory.watch
    search.memory.converged = verdict.passed
    watch.outcome = None if verdict.passed else _what_happened(search, belief)
    watch.gain = verdict.gain if np.isfinite(verdict.gain) else None
    watch.checks = watch.record = None  # so that being told more is a fresh try
    return None


def _what_happened(search: Search, belief: Belief) -> Outcome:
    broken = belief.at_setpoint()[0][1:] - _MEASURABLE * belief.noise[1:]
    if _is_noisy(search, belief) and not belief.violations(broken):
        return "limited by noise"
    latest = search.memory.visits[search.memory.watch.record_at :]
    setpoints = [visit.u for visit in latest if visit.role == "iterate"] or [search.here.u]
    moves = np.diff(setpoints, axis=0) / search.scales.spans
    turns = np.sum(moves[1:] * moves[:-1], axis=1)
    return "cycling" if len(turns) > 2 and np.mean(turns < 0) > _REVERSALS else "stalled"
