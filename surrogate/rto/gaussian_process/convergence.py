"""The test behind `converged`: even a hopeful reading of the visits leaves little to gain.

The hopeful plant has a cost and constraints two standard deviations below the belief's. How much
its optimum near the setpoint gains is a bound on what the real plant can gain, and that optimum is
also the most telling place to look next.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.rto.context import Search
from surrogate.rto.gaussian_process.posterior import Belief
from surrogate.rto.modified_problem import Function, optimize

_HOPE = 2.0  # standard deviations
_REACH = 0.25  # spans: a convex cost that gains little within it gains little beyond
_SMALL = 0.01  # of the cost, and of how much it has varied
_NEGLIGIBLE = 1e-5  # of the cost
_ZERO = 1e-5  # of the cost at the start: one below it has no meaningful percentage
_DIRECTIONS = 8  # at random for each input, among which the search for the hopeful optimum starts
_SHARES = (1, -1, 0.3, -0.3, 0.05, -0.05)  # of the reach, along each of those
_AT_THE_RIM = 0.99  # of the reach
_PENALTY = 3.0  # on violations in choosing that start, where all sizes are 1
_ON_THE_LIMIT = 1e-3  # of a constraint's size
_BORNE_OUT = 1e-4  # of the changes between visits, by which told slopes may miss them
_INDEPENDENT = 0.1  # the least singular value of directions that count as different


class ConvergenceTest(NamedTuple):
    """`gain` bounds what is left, at `point`. It is infinite if the setpoint breaks a limit."""

    passed: bool
    gain: float
    point: Array


def small_gain(search: Search, belief: Belief) -> float:
    """What is not worth pursuing: at most 1 % of the cost, and less if it can be measured."""
    cost, costs = belief.at_setpoint()[0][0], belief.values[:, 0]
    variation = max(abs(costs[0] - cost), float(np.median(np.abs(costs - cost))))
    first = next(visit.values[0] for visit in search.recent if visit.values)
    zero = _ZERO * max(abs(first), _SMALL * search.scales.sizes[0])
    measurable = max(2 * belief.noise[0], _SMALL * variation, _NEGLIGIBLE * abs(cost))
    if abs(cost) < zero:
        return float(zero)
    return float(min(_SMALL * abs(cost), measurable))


def judge(search: Search, belief: Belief) -> ConvergenceTest:
    means, deviations = belief.at_setpoint()
    if has_told_slopes(search, belief):
        point, gain = _along_told_slopes(search, belief, means[1:] - _HOPE * deviations[1:])
    else:
        point, cost = _hopeful_optimum(search, belief.sceptical())
        gain = means[0] - cost
        if search.distance(point) > _AT_THE_RIM * _REACH:  # there is more beyond
            gain *= 2
    if (means[1:] > _ON_THE_LIMIT * search.scales.sizes[1:]).any():
        return ConvergenceTest(False, np.inf, point)
    return ConvergenceTest(bool(gain <= small_gain(search, belief)), max(float(gain), 0.0), point)


def has_told_slopes(search: Search, belief: Belief) -> bool:
    """Whether the setpoint came with slopes that can be relied on.

    Those of neighbouring extremals are the model's. They count only if they explain the changes
    to earlier visits in every direction, by the trapezoid rule.
    """
    here = search.here
    if here.slopes is None or search.settings.gradients == "exact":
        return here.slopes is not None
    directions = []
    for visit in (search.memory.visits[k] for k in belief.indices):
        move, change = np.subtract(visit.u, here.u), np.array(visit.values) - here.values
        if not move.any() or visit.slopes is None:
            continue
        expected = np.add(visit.slopes, here.slopes) @ move / 2
        usual = np.abs(change) + search.distance(visit.u) * search.scales.sizes
        if (np.abs(expected - change) > _BORNE_OUT * usual).any():
            return False
        directions.append(move / search.scales.spans / search.distance(visit.u))
    return bool(directions) and np.linalg.matrix_rank(directions, _INDEPENDENT) == len(here.u)


def _along_told_slopes(search: Search, belief: Belief, margins: Array) -> tuple[Array, float]:
    """The best point and its gain, with no more curvature than the plant itself has shown."""
    u, slopes, spans = search.u, np.array(search.here.slopes), search.scales.spans
    values = np.r_[0.0, np.minimum(margins, 0)]
    curvature = _shown_curvature(search, belief) / np.outer(spans, spans)

    def local(point: Array) -> tuple[Array, Array]:
        move = point - u
        there, slopes_there = values + slopes @ move, slopes.copy()
        there[0] += move @ curvature @ move / 2
        slopes_there[0] += curvature @ move
        return there, slopes_there

    point = optimize(local, u, _REACH * spans, units=spans)
    return point, float(-local(point)[0][0])


def _shown_curvature(search: Search, belief: Belief) -> Array:
    """Half the cost's Hessian in spans, from the nearest visits. It is zero where none has been."""
    here, spans = search.here, search.scales.spans
    visits = [search.memory.visits[k] for k in belief.indices]
    others = [visit for visit in visits if visit.slopes and visit.u != here.u]
    nearest = sorted(others, key=lambda visit: search.distance(visit.u))[: 2 * len(spans)]
    if not nearest:
        return np.zeros((len(spans), len(spans)))
    moves = (np.array([visit.u for visit in nearest]) - here.u) / spans
    changes = (np.array([visit.slopes for visit in nearest]) - here.slopes)[:, 0] * spans
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    inverse = np.linalg.pinv(moves / lengths, rcond=_INDEPENDENT)
    hessian = inverse @ (changes / lengths) @ inverse @ (moves / lengths)
    strengths, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asarray(directions * np.maximum(strengths, 0) @ directions.T / 2)


def _hopeful_optimum(search: Search, belief: Belief) -> tuple[Array, float]:
    u, spans, sizes = search.u, search.scales.spans, search.scales.sizes
    random = np.random.default_rng(len(search.memory.visits))
    directions = np.vstack([np.eye(len(u)), random.uniform(-1, 1, (_DIRECTIONS * len(u), len(u)))])
    moves = np.vstack([share * directions for share in _SHARES])
    points = np.vstack([u, np.clip(u + _REACH * spans * moves, 0, 1)])
    means, deviations = belief.predict(points)
    hoped = np.nan_to_num(means - _HOPE * deviations, nan=np.inf)
    violations = belief.violations(hoped[:, 1:])
    found = [(points[k], hoped[k, 0]) for k in np.flatnonzero(violations == 0)]

    function: Function = belief.function(lambda _, means, deviations: means - _HOPE * deviations)
    merits = hoped[:, 0] / sizes[0] + _PENALTY * violations

    def descend_from(start: Array) -> None:
        with contextlib.suppress(SolveError):
            point = optimize(function, u, _REACH * spans, units=spans, first=start, rough=True)
            found.append((point, function(point)[0][0]))

    first = 1 + merits[1:].argmin()
    descend_from(points[first])
    if min((cost for _, cost in found), default=np.inf) > means[0, 0] - small_gain(search, belief):
        # The test is about to pass, but a valley has two ends.
        is_opposite = ((points - u) / spans) @ ((points[first] - u) / spans) < 0
        descend_from(points[np.where(is_opposite, merits, np.inf).argmin()])
    return min(found, key=lambda pair: pair[1], default=(u, hoped[0, 0]))
