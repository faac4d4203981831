"""Modifier adaptation with quadratic approximation, MAWQA (Cadavid, 2.3.2, after Gao et al.).

Differences between nearby visits are mostly noise. Here the plant's gradients come from a quadratic
that is fitted to well-spread past visits. The next setpoint is the optimum of the modified model or
of the quadratic itself, whichever predicted the last step better. The trust region is the
covariance ellipsoid of those visits. Step numbers are those of Cadavid's thesis.
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.errors import SolveError
from surrogate.rto import modifier_adaptation
from surrogate.rto.context import RTOContext
from surrogate.rto.gradient_estimation import probe_point, successful_visits
from surrogate.rto.modified_problem import (
    Function,
    ModifiedFunction,
    modifiers_at,
    solve_subproblem,
)
from surrogate.rto.records import Memory, Visit

_WELL_POISED = 0.05  # the least singular value of the regression, with offsets in radii
_PENALTY = 10.0  # on a violation, where the constraint and the cost have gradients of norm 1
_RADIUS_SLACK = 1e-9  # a probe at one radius counts as within it
_TRIAL_DIRECTIONS = 100  # among which a probe is chosen
_ALREADY_TRIED = 0.1  # radii from an earlier visit
_FAILED_PREDICTION = 1e6  # times the values: the prediction of a model that has no solution


def _quadratic_terms(offsets: Array) -> Array:
    first, second = np.triu_indices(offsets.shape[1])
    return np.c_[np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]]


def _undetermined_directions(offsets: Array) -> Array:
    """Return, as columns, the combinations of coefficients that the points leave undetermined."""
    terms = _quadratic_terms(offsets)
    eigenvalues, eigenvectors = np.linalg.eigh(terms.T @ terms)
    return eigenvectors[:, eigenvalues < _WELL_POISED**2]


def screen_points(offsets: Array) -> list[int]:
    """Return the indices of the regression set, given the points' offsets in radii.

    The set has all points within one radius, and the nearest others that improve its poisedness.
    """
    distances = np.linalg.norm(offsets, axis=1)
    chosen = np.flatnonzero(distances <= 1 + _RADIUS_SLACK).tolist()
    for k in np.argsort(distances, kind="stable")[len(chosen) :].tolist():
        undetermined = _undetermined_directions(offsets[chosen])
        row = _quadratic_terms(offsets[[k]])[0]
        if np.linalg.norm(row @ undetermined) > 2 * _WELL_POISED * max(1.0, distances[k]):
            chosen.append(k)
    return chosen


@dataclass(frozen=True)
class QuadraticApproximation:
    """A quadratic in (u - centre) / radius for the cost and for each constraint (eq. 2.12)."""

    centre: Array
    radius: Array
    coefficients: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        offset = (u - self.centre) / self.radius
        values = _quadratic_terms(offset[None])[0] @ self.coefficients
        steps = np.eye(len(u))
        differences = _quadratic_terms(offset + steps) - _quadratic_terms(
            offset - steps
        )  # exact for a quadratic
        return values, (differences @ self.coefficients).T / (2 * self.radius)


def accept_step(memory: Memory) -> bool:
    """Return True if the last visit lowers the merit function (step 5).

    Also record whether the modified model or the quadratic predicted that visit better.
    """
    assert memory.current is not None
    before = np.array(memory.visits[memory.current].values)
    after = np.array(memory.visits[-1].values)
    if memory.forecasts is None or memory.slopes is None:
        return memory.visits[-1].role == "iterate"
    change = after - before
    errors = np.abs(np.array(memory.forecasts) - change) / positive_or(np.abs(change), np.inf)
    model_error, quadratic_error = errors.max(axis=1)  # eqs. 2.16 and 2.17
    memory.quadratic_is_better = bool(quadratic_error < model_error)
    gradient_norms = positive_or(np.linalg.norm(memory.slopes, axis=1))
    return _merit(after / gradient_norms) < _merit(before / gradient_norms)


def _merit(values: Array) -> float:
    """Return the l1 merit function.

    The paper compares costs alone, which would make an infeasible point hard to leave.
    """
    return float(values[0] + _PENALTY * np.maximum(values[1:], 0).sum())


def propose_visit(context: RTOContext) -> Visit | None:
    """Return the next visit, or None at a fixed point."""
    problem, memory, settings = context.problem, context.memory, context.settings
    assert memory.current is not None
    u, values = context.u, np.array(context.setpoint.values)
    radius, ranges = settings.radius * context.step_scales, context.scaling.ranges
    points, readings = successful_visits(context.recent_visits)
    too_few_for_a_quadratic = len(points) < _quadratic_terms(u[None]).size
    if too_few_for_a_quadratic:
        visit = modifier_adaptation.propose_visit(context, "past-setpoints")
        if visit is not None:
            return visit

    offsets = (points - u) / radius
    chosen = screen_points(offsets)
    points, readings, offsets = points[chosen], readings[chosen], offsets[chosen]
    undetermined = _undetermined_directions(offsets)
    if undetermined.size:
        memory.forecasts = None
        return _geometry_probe(memory, u, undetermined, radius)

    fitted = QuadraticApproximation(
        u, radius, np.linalg.lstsq(_quadratic_terms(offsets), readings, rcond=None)[0]
    )
    _, jacobian = fitted(u)
    model = ModifiedFunction(problem, modifiers_at(problem, u, values, jacobian))
    quadratic = ModifiedFunction(fitted, modifiers_at(fitted, u, values, jacobian))
    ellipsoid = np.linalg.inv(np.atleast_2d(np.cov(points.T))) / settings.trust**2  # eq. 2.14
    trust_radius = _trust_radius(
        u, memory.visits[memory.current + 1 :], settings.largest_move, ranges
    )
    candidate = solve_subproblem(
        quadratic if memory.quadratic_is_better else model,
        u,
        trust_radius * ranges,
        ellipsoid,
        scales=ranges,
    )

    # Step 4: a short step is not trusted while the quadratic depends on distant points.
    nearer = _nearer_point(context.recent_visits, candidate, points, radius)
    if np.linalg.norm((candidate - u) / radius) < 1 and nearer is not None:
        visit = Visit(u=nearer.tolist(), role="probe")
    elif np.abs((candidate - u) / context.step_scales).max() < settings.tolerance:
        return None
    else:
        visit = Visit(u=candidate.tolist(), role="iterate")
    memory.slopes = jacobian.tolist()
    memory.forecasts = [_predicted_change(f, np.array(visit.u), values) for f in (model, quadratic)]
    return visit


def _geometry_probe(memory: Memory, u: Array, undetermined: Array, radius: Array) -> Visit:
    """Return the probe at one radius that best determines the `undetermined` coefficients."""
    rng = np.random.default_rng(len(memory.visits))
    directions = rng.standard_normal((_TRIAL_DIRECTIONS, len(u)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    candidates = np.array([probe_point(memory, u, direction, radius) for direction in directions])
    best = np.linalg.norm(
        _quadratic_terms((candidates - u) / radius) @ undetermined, axis=1
    ).argmax()
    return Visit(u=candidates[best].tolist(), role="probe")


def _trust_radius(u: Array, later_visits: list[Visit], largest_move: float, ranges: Array) -> float:
    """Return the longest step allowed, reduced so that a rejected candidate is not repeated."""
    rejected = [visit for visit in later_visits if visit.role == "iterate"]
    if len(rejected) > 1 or (rejected and rejected[-1].values is None):
        return min(largest_move, np.abs((u - rejected[-1].u) / ranges).max() / 2)
    return largest_move


def _nearer_point(
    visits: list[Visit], candidate: Array, points: Array, radius: Array
) -> Array | None:
    """Return the midpoint of the candidate and the farthest point, if it is distant and new."""
    distances = np.linalg.norm((points - candidate) / radius, axis=1)
    midway = (candidate + points[distances.argmax()]) / 2
    distance_to_visits = min(np.linalg.norm((midway - visit.u) / radius) for visit in visits)
    if distances.max() > 2 and distance_to_visits > _ALREADY_TRIED:
        return midway
    return None


def _predicted_change(function: Function, candidate: Array, values: Array) -> list[float]:
    """Return the change of the cost and the constraints that `function` predicts."""
    try:
        change = function(candidate)[0] - values
    except SolveError:  # the model has no solution there, so the quadratic must be preferred
        change = _FAILED_PREDICTION * (1 + np.abs(values))
    return change.tolist()
