"""Modifier adaptation with quadratic approximation (Cadavid, section 2.3.2, after Gao et al.).

Differences between nearby visits are mostly noise. Here the plant's slopes come from a quadratic
that is fitted to well-spread past visits. The next setpoint is the optimum of the corrected model
or of the quadratic itself, whichever foresaw the last move better, within the region that those
visits cover. Step numbers are the thesis's.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.errors import SolveError
from surrogate.rto import modifier_adaptation
from surrogate.rto.context import Search
from surrogate.rto.gradient_estimation import good_visits, probe
from surrogate.rto.modified_problem import Function, Modified, modifiers_at, optimize
from surrogate.rto.records import Memory, Visit

_WELL_POISED = 0.05  # the least singular value of the regression, in units of the radius
_PENALTY = 10.0  # for a violated constraint, where it and the cost have slopes of 1
_ROUND_OFF = 1e-9  # a probe at one radius counts as within it
_TRIAL_DIRECTIONS = 100  # among which a probe is chosen
_ALREADY_TRIED = 0.1  # radii from an earlier visit
_HOPELESS = 1e6  # times the values: the forecast of a model that has none


def _terms(offsets: Array) -> Array:
    first, second = np.triu_indices(offsets.shape[1])
    return np.c_[np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]]


def _weak(offsets: Array) -> Array:
    """The combinations of coefficients that these points leave undetermined, as columns."""
    terms = _terms(offsets)
    strengths, directions = np.linalg.eigh(terms.T @ terms)
    return directions[:, strengths < _WELL_POISED**2]


def screen(offsets: Array) -> list[int]:
    """All points within one radius, and the nearest beyond it that tell something new."""
    distances = np.linalg.norm(offsets, axis=1)
    chosen = np.flatnonzero(distances <= 1 + _ROUND_OFF).tolist()
    for k in np.argsort(distances, kind="stable")[len(chosen) :].tolist():
        weak = _weak(offsets[chosen])
        row = _terms(offsets[[k]])[0]
        if np.linalg.norm(row @ weak) > 2 * _WELL_POISED * max(1.0, distances[k]):
            chosen.append(k)
    return chosen


@dataclass(frozen=True)
class Quadratic:
    """Eq. 2.12 for the cost and each constraint."""

    centre: Array
    radius: Array
    coefficients: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        offset = (u - self.centre) / self.radius
        values = _terms(offset[None])[0] @ self.coefficients
        steps = np.eye(len(u))
        differences = _terms(offset + steps) - _terms(offset - steps)  # exact for a quadratic
        return values, (differences @ self.coefficients).T / (2 * self.radius)


def accept(memory: Memory) -> bool:
    """Step 5: whether the last visit is better. It also shows which model foresaw it best."""
    assert memory.current is not None
    before = np.array(memory.visits[memory.current].values)
    after = np.array(memory.visits[-1].values)
    if memory.forecasts is None or memory.slopes is None:
        return memory.visits[-1].role == "iterate"
    change = after - before
    misses = np.abs(np.array(memory.forecasts) - change) / positive_or(np.abs(change), np.inf)
    of_model, of_quadratic = misses.max(axis=1)  # eqs. 2.16 and 2.17
    memory.quadratic_is_better = bool(of_quadratic < of_model)
    sizes = positive_or(np.linalg.norm(memory.slopes, axis=1))
    return _merit(after / sizes) < _merit(before / sizes)


def _merit(values: Array) -> float:
    """The paper compares costs alone, which would make a point beyond a limit hard to leave."""
    return float(values[0] + _PENALTY * np.maximum(values[1:], 0).sum())


def propose(search: Search) -> Visit | None:
    """The next visit. None once the inputs stay put."""
    problem, memory, settings = search.problem, search.memory, search.settings
    assert memory.current is not None
    u, values = search.u, np.array(search.here.values)
    radius, ranges = settings.radius * search.lengths, search.scales.ranges
    points, results = good_visits(search.recent)
    too_few_for_a_quadratic = len(points) < _terms(u[None]).size
    if too_few_for_a_quadratic:
        visit = modifier_adaptation.propose(search, "past-setpoints")
        if visit is not None:
            return visit

    offsets = (points - u) / radius
    chosen = screen(offsets)
    points, results, offsets = points[chosen], results[chosen], offsets[chosen]
    weak = _weak(offsets)
    if weak.size:
        memory.forecasts = None
        return _most_telling_probe(memory, u, weak, radius)

    fitted = Quadratic(u, radius, np.linalg.lstsq(_terms(offsets), results, rcond=None)[0])
    _, slopes = fitted(u)
    model = Modified(problem, modifiers_at(problem, u, values, slopes))
    quadratic = Modified(fitted, modifiers_at(fitted, u, values, slopes))
    region = np.linalg.inv(np.atleast_2d(np.cov(points.T))) / settings.trust**2  # eq. 2.14
    reach = _reach(u, memory.visits[memory.current + 1 :], settings.largest_move, ranges)
    goal = optimize(
        quadratic if memory.quadratic_is_better else model, u, reach * ranges, region, units=ranges
    )

    # Step 4: a short move is not trusted while the quadratic rests on distant points.
    nearer = _nearer_point(search.recent, goal, points, radius)
    if np.linalg.norm((goal - u) / radius) < 1 and nearer is not None:
        visit = Visit(u=nearer.tolist(), role="probe")
    elif np.abs((goal - u) / search.lengths).max() < settings.tolerance:
        return None
    else:
        visit = Visit(u=goal.tolist(), role="iterate")
    memory.slopes = slopes.tolist()
    memory.forecasts = [_forecast(f, np.array(visit.u), values) for f in (model, quadratic)]
    return visit


def _most_telling_probe(memory: Memory, u: Array, weak: Array, radius: Array) -> Visit:
    """The point at one radius that says most about the `weak` combinations of coefficients."""
    random = np.random.default_rng(len(memory.visits))
    directions = random.standard_normal((_TRIAL_DIRECTIONS, len(u)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    trials = np.array([probe(memory, u, direction, radius) for direction in directions])
    best = np.linalg.norm(_terms((trials - u) / radius) @ weak, axis=1).argmax()
    return Visit(u=trials[best].tolist(), role="probe")


def _reach(u: Array, later_visits: list[Visit], largest_move: float, ranges: Array) -> float:
    """A candidate that failed or was no better must not come back unchanged."""
    misses = [visit for visit in later_visits if visit.role == "iterate"]
    if len(misses) > 1 or (misses and misses[-1].values is None):
        return min(largest_move, np.abs((u - misses[-1].u) / ranges).max() / 2)
    return largest_move


def _nearer_point(visits: list[Visit], goal: Array, points: Array, radius: Array) -> Array | None:
    """Halfway from the goal to the farthest point, if that is far and the place is new."""
    distances = np.linalg.norm((points - goal) / radius, axis=1)
    midway = (goal + points[distances.argmax()]) / 2
    to_a_visit = min(np.linalg.norm((midway - visit.u) / radius) for visit in visits)
    if distances.max() > 2 and to_a_visit > _ALREADY_TRIED:
        return midway
    return None


def _forecast(function: Function, goal: Array, values: Array) -> list[float]:
    """The change of the cost and the constraints that `function` expects."""
    try:
        change = function(goal)[0] - values
    except SolveError:  # the model has no solution there, so only the quadratic has a say
        change = _HOPELESS * (1 + np.abs(values))
    return change.tolist()
