"""Modifier adaptation with quadratic approximation (section 2.3.2, after Gao et al.)."""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.errors import SolveError
from surrogate.rto import adaptation
from surrogate.rto.gradients import good_visits, probe
from surrogate.rto.problem import Function, Modified, Problem, modifiers_at, optimize
from surrogate.rto.records import Memory, Settings, Visit

_WELL_POISED = 0.05  # the least singular value of the regression, in units of the radius
_PENALTY = 10.0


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
    chosen = np.flatnonzero(distances <= 1 + 1e-9).tolist()
    for k in np.argsort(distances, kind="stable")[len(chosen) :].tolist():
        weak, row = _weak(offsets[chosen]), _terms(offsets[[k]])[0]
        if np.linalg.norm(row @ weak) > 2 * _WELL_POISED * max(1.0, distances[k]):
            chosen.append(k)
    return chosen


@dataclass(frozen=True)
class Quadratic:
    """Eq. 2.12 for the cost and each constraint."""

    centre: Array
    radius: float
    coefficients: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        offset, steps = (u - self.centre) / self.radius, np.eye(len(u))
        differences = _terms(offset + steps) - _terms(offset - steps)  # exact for a quadratic
        return _terms(offset[None])[0] @ self.coefficients, (differences @ self.coefficients).T / (
            2 * self.radius
        )


def accept(memory: Memory) -> bool:
    """Step 5: whether the last visit is better. It also shows which model foresaw it best."""
    assert memory.current is not None
    before, after = (np.array(memory.visits[k].values) for k in (memory.current, -1))
    if memory.forecasts is None or memory.slopes is None:
        return memory.visits[-1].role == "iterate"
    forecasts, change = np.array(memory.forecasts), after - before
    ratings = np.abs(forecasts - change) / positive_or(np.abs(change), np.inf)  # eqs. 2.16, 2.17
    memory.quadratic_is_better = bool(ratings[1].max() < ratings[0].max())
    # The paper compares costs alone, which would make a point beyond a constraint hard to leave.
    sizes = positive_or(np.linalg.norm(memory.slopes, axis=1))
    merits = [
        v[0] / sizes[0] + _PENALTY * np.maximum(v[1:] / sizes[1:], 0).sum() for v in (before, after)
    ]
    return bool(merits[1] < merits[0])


def propose(problem: Problem, memory: Memory, settings: Settings) -> Visit | None:
    assert memory.current is not None
    here, radius = memory.visits[memory.current], settings.radius
    u, values, (points, results) = (
        np.array(here.u),
        np.array(here.values),
        good_visits(memory.visits),
    )
    if len(points) < _terms(u[None]).size and (
        visit := adaptation.propose(problem, memory, settings, "past-setpoints")
    ):
        return visit
    offsets = (points - u) / radius
    chosen = screen(offsets)
    if (weak := _weak(offsets[chosen])).size:
        directions = np.random.default_rng(len(memory.visits)).standard_normal((100, len(u)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        trials = np.array([probe(memory, u, direction, radius) for direction in directions])
        memory.forecasts = None
        best = np.linalg.norm(_terms((trials - u) / radius) @ weak, axis=1).argmax()
        return Visit(u=trials[best].tolist(), role="probe")

    fitted = Quadratic(u, radius, np.linalg.lstsq(_terms(offsets[chosen]), results[chosen])[0])
    slopes = fitted(u)[1]
    models: list[Function] = [
        Modified(f, modifiers_at(f, u, values, slopes)) for f in (problem, fitted)
    ]
    region = np.linalg.inv(np.atleast_2d(np.cov(points[chosen].T))) / settings.trust**2  # eq. 2.14
    # A candidate that failed or was no better must not come back unchanged.
    misses = sum(visit.role == "iterate" for visit in memory.visits[memory.current + 1 :])
    last = [visit for visit in memory.visits[memory.current + 1 :] if visit.role == "iterate"][-1:]
    reach = settings.largest_move
    if last and (misses > 1 or last[0].values is None):
        reach = min(reach, np.abs(u - last[0].u).max() / 2)
    goal, role = optimize(models[memory.quadratic_is_better], u, reach, region), "iterate"
    distances = np.linalg.norm(points[chosen] - goal, axis=1)
    midway = (goal + points[chosen][distances.argmax()]) / 2
    untried = min(np.linalg.norm(midway - visit.u) for visit in memory.visits) > 0.1 * radius
    if np.linalg.norm(goal - u) < radius and distances.max() > 2 * radius and untried:  # step 4
        goal, role = midway, "probe"
    elif np.abs(goal - u).max() < settings.tolerance:
        return None
    memory.slopes = slopes.tolist()
    try:
        memory.forecasts = [(model(goal)[0] - values).tolist() for model in models]
    except SolveError:  # the model has no solution there, so only the quadratic has a say
        memory.forecasts = [
            (1e6 * (1 + np.abs(values))).tolist(),
            (models[1](goal)[0] - values).tolist(),
        ]
    return Visit.model_validate({"u": goal.tolist(), "role": role})
