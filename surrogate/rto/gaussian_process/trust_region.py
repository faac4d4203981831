"""Gaussian-process modifier adaptation in a trust region (after del Rio Chanona and others, 2021).

The target is a hopeful optimum of the belief, in a box around the best visit so far. The plant is
sent to the nearest point that keeps clear of each constraint by the belief's own uncertainty.
Optimizing under those margins instead would creep along a limit, since a long step needs a wide
margin, which costs more than the step gains. Probes are held to the same risk.
"""

from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.rto.context import Search
from surrogate.rto.gaussian_process.convergence import small_gain
from surrogate.rto.gaussian_process.posterior import Belief
from surrogate.rto.modified_problem import optimize
from surrogate.rto.records import Visit

# In spans.
_LONGEST_PROBE = 0.15
_FIRST_REACH, _LONGEST_REACH = 0.4, 0.8
_NEAR_A_FAILURE = 0.3  # of the distance to it

# In standard deviations: a setpoint keeps the first from each limit, and any visit keeps the
# second from a slight violation.
_BACK_OFF, _SAFETY = 1.0, 3.0
_PROBE_SAFETY, _WARINESS = 2.0, 6.0
_NEW_DIRECTION = 0.3  # the least sine of a probe's angle to the moves so far
_SEEN = 0.02  # of a probe's length: visits that extend less in a direction have not taken it
_LEAST_NEWS = 0.05  # of a probe's length, in new directions, once the bounds have cut it
_PROBE_SHARES = (1, -1, 0.5, -0.5, 0.2, -0.2)  # of its length, for where there is little room
_DIRECTIONS = 12  # at random for each input, among which a first probe is chosen
_SHARES = 0.7 ** np.arange(12)  # of the way to a point that is to be probed
_HOPE = 1.0  # standard deviations below the mean, which draws a step to what is unknown
_MUCH = 5.0  # times a gain that is small
_SURPRISE = 3.0  # times the noise
_DISTANCE_OFFSET = 10.0
_WORTH_A_MOVE = 0.2  # of the cost's noise
_COST_WHILE_INFEASIBLE = 0.05  # its weight beside the violations, where all sizes are 1
_SMOOTHING = 1e-3  # of a constraint's size, at the kink where it is met


class Step(NamedTuple):
    """Where to go, the cost expected there, and whether it is too near or too poor to count."""

    point: Array
    cost: float
    is_settled: bool


def first_probe(search: Search, belief: Belief) -> Visit | None:
    """A probe in a direction that no visit has taken yet. None once there is no such direction."""
    u, spans, count = search.u, search.scales.spans, len(search.u)
    length = min(search.settings.step, search.settings.largest_move)
    _, extents, axes = np.linalg.svd((belief.points - u) / spans)
    unseen = axes[np.sum(extents > _SEEN * length) :]
    if not len(unseen):
        return None

    random = np.random.default_rng(len(search.memory.visits))
    directions = np.vstack([unseen, random.standard_normal((_DIRECTIONS * count, count))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions[np.linalg.norm(directions @ unseen.T, axis=1) > _NEW_DIRECTION]
    moves = np.vstack([share * directions for share in _PROBE_SHARES])
    points = np.clip(u + length * spans * moves, 0, 1)
    news = np.linalg.norm((points - u) / spans @ unseen.T, axis=1) / length
    means, deviations = belief.predict(points)
    usable = np.isfinite(means).all(axis=1) & (news > _LEAST_NEWS)
    usable &= ~_near_failures(search, points)
    if not usable.any():
        raise SolveError("no probe can be made around the setpoint")
    # So far the deviations are mostly the prior's, so the margin is narrower than for a step. Among
    # the probes that tell as much, it takes the one least likely to cross a limit, or the cheapest.
    feared = means[:, 1:] + _PROBE_SAFETY * deviations[:, 1:]
    risks = belief.violations(feared - _tolerated(search, belief))
    nearness = belief.violations(means[:, 1:] + _WARINESS * deviations[:, 1:])
    order = np.lexsort((means[:, 0], nearness, -news.round(1), risks, ~usable))
    return Visit(u=points[order[0]].tolist(), role="probe")


def resize(search: Search, belief: Belief) -> None:
    """Widen the trust region after a step that went as foreseen, and narrow it after harm."""
    watch, last = search.memory.watch, search.memory.visits[-1]
    length = search.distance(last.u)
    if last.role != "iterate" or not length or watch.forecast is None:
        return
    if last.values is None:
        watch.reach = length / 2
        return
    before, noise = belief.at_setpoint()[0][0], _SURPRISE * belief.noise
    is_dearer = last.values[0] > max(before, watch.forecast) + noise[0]
    if is_dearer or (last.values[1:] > _tolerated(search, belief) + noise[1:]).any():
        watch.reach = max(length, _reach(search) / 2) / 2
    elif last.values[0] <= watch.forecast + abs(before - watch.forecast) / 2 + noise[0]:
        watch.reach = min(max(_reach(search), 2 * length), _LONGEST_REACH)


def next_step(search: Search, belief: Belief) -> Step:
    u, scales = search.u, search.scales
    reach = np.minimum(_reach(search) * scales.spans, search.settings.largest_move * scales.ranges)
    means, deviations = belief.at_setpoint()
    # A plant beyond its limits is best led back where the optimum is, however far that may be.
    is_outside = (means[1:] > scales.slight).any()
    target = _target(search, belief, _LONGEST_REACH * scales.spans if is_outside else reach)
    overshoot = np.abs((target - u) / reach).max()
    if is_outside and overshoot > 1:
        point = u + (target - u) / overshoot
    else:
        point = _clear_of_limits(search, belief, target, reach, back_off=_BACK_OFF)

    at_point, at_target = belief.predict(np.array([point, target]))[0][:, 0]
    if not np.isfinite(at_point):
        raise SolveError(f"{search.problem.layout.name!r} cannot be solved at the next step")
    is_done = (
        means[0] - at_point < _WORTH_A_MOVE * belief.noise[0]
        and means[0] - at_target < small_gain(search, belief)
        and not belief.violations(means[1:] + _BACK_OFF / 2 * deviations[1:])
    )
    is_near = search.distance(point) < search.settings.tolerance
    return Step(point, float(at_point), bool(is_near or is_done))


def _target(search: Search, belief: Belief, reach: Array) -> Array:
    """A hopeful optimum while that promises much, and then the expected one.

    If nothing within reach is feasible, it is the point that comes nearest to being so.
    """
    spans, sizes = search.scales.spans, search.scales.sizes

    def hopeful(_: Array, means: Array, deviations: Array) -> Array:
        return means - _HOPE * deviations

    def expected(_: Array, means: Array, deviations: Array) -> Array:
        return means

    def excess(_: Array, means: Array, deviations: Array) -> Array:
        broken = np.maximum(means[:, 1:], 0) / sizes[1:]
        total = np.sqrt(np.sum(broken**2, axis=1) + _SMOOTHING**2)
        return (total + _COST_WHILE_INFEASIBLE * means[:, 0] / sizes[0])[:, None]

    try:
        function = belief.function(hopeful)
        point = optimize(function, search.u, reach, units=spans, rough=True)
        promise = belief.at_setpoint()[0][0] - function(point)[0][0]
        if promise > _MUCH * small_gain(search, belief):
            return point
        return optimize(belief.function(expected), search.u, reach, units=spans, rough=True)
    except SolveError:
        return optimize(belief.function(excess), search.u, reach, units=spans, rough=True)


def _clear_of_limits(
    search: Search, belief: Belief, target: Array, reach: Array, *, back_off: float
) -> Array:
    """The point nearest to `target` that is safe, and `back_off` deviations inside each limit."""
    spans, tolerated = search.scales.spans, _tolerated(search, belief)

    def rows(points: Array, means: Array, deviations: Array) -> Array:
        backed_off = means[:, 1:] + back_off * deviations[:, 1:]
        safe = means[:, 1:] + _SAFETY * deviations[:, 1:] - tolerated
        # The constant keeps the distance from being scaled up where it vanishes.
        return np.c_[
            _DISTANCE_OFFSET + np.sum(((points - target) / spans) ** 2, axis=1), backed_off, safe
        ]

    function = belief.function(rows)
    try:
        if (function(target)[0][1:] <= 0).all():
            return target
        return optimize(function, search.u, reach, units=spans, first=target, rough=True)
    except SolveError:  # no point is sure to be feasible, so it goes only as far as is safe
        return _safe_part(search, belief, target)


def probe_towards(search: Search, belief: Belief, target: Array) -> Visit:
    """As near to `target` as a probe may safely go. At worst, the setpoint again."""
    u, scales = search.u, search.scales
    reach = np.minimum(_LONGEST_PROBE * scales.spans, search.settings.largest_move * scales.ranges)
    nearer = u + (target - u) / max(1.0, np.abs((target - u) / reach).max())
    point = _clear_of_limits(search, belief, nearer.clip(0, 1), reach, back_off=0.0)
    return Visit(u=_safe_part(search, belief, point).tolist(), role="probe")


def _safe_part(search: Search, belief: Belief, target: Array) -> Array:
    """The farthest point on the way to `target` that risks only a slight violation."""
    u = search.u
    points = np.clip(u + np.outer(_SHARES, target - u), 0, 1)
    means, deviations = belief.predict(points)
    # Noise at the setpoint is no reason to stay there, so only the added doubt counts in full.
    doubts = _SAFETY * deviations[:, 1:] - (_SAFETY - _BACK_OFF) * belief.at_setpoint()[1][1:]
    is_safe = (means[:, 1:] + doubts <= _tolerated(search, belief)).all(axis=1)
    usable = is_safe & np.isfinite(means[:, 0]) & ~_near_failures(search, points)
    return points[usable][0] if usable.any() else u


def _reach(search: Search) -> float:
    return search.memory.watch.reach or _FIRST_REACH


def _tolerated(search: Search, belief: Belief) -> Array:
    """The constraints' values that a visit may reach: slightly worse than met, or than they are."""
    return np.maximum(belief.at_setpoint()[0][1:], 0) + search.scales.slight


def _near_failures(search: Search, points: Array) -> Array:
    near = np.zeros(len(points), dtype=bool)
    for visit in search.recent:
        if visit.values is None:
            apart = np.abs((points - visit.u) / search.scales.spans).max(axis=1)
            near |= apart < _NEAR_A_FAILURE * search.distance(visit.u)
    return near
