"""Gaussian-process modifier adaptation in a trust region (after del Rio Chanona and others, 2021).

The target minimizes a lower confidence bound, in a box around the best visit so far. The plant is
sent to the nearest point that backs off from each constraint by the posterior's uncertainty.
Optimizing under those back-offs instead would creep along a constraint, since a long step needs a
large back-off, which costs more than the step saves. Probes are allowed the same risk.
"""

from typing import NamedTuple

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.rto.context import RTOContext
from surrogate.rto.gaussian_process.convergence import reduction_tolerance
from surrogate.rto.gaussian_process.posterior import PlantPosterior
from surrogate.rto.modified_problem import solve_subproblem
from surrogate.rto.records import Visit

# In input scales.
_MAX_PROBE_LENGTH = 0.15
_INITIAL_RADIUS, _MAX_RADIUS = 0.4, 0.8
_FAILURE_RADIUS = 0.3  # of the distance from the setpoint to the failed visit

# In standard deviations: a setpoint's back-off from each constraint, and any visit's margin from
# the allowed violation.
_BACK_OFF, _SAFETY_FACTOR = 1.0, 3.0
_PROBE_SAFETY_FACTOR, _PROBE_RANKING_FACTOR = 2.0, 6.0
_MIN_SINE = 0.3  # of a probe's angle to the steps so far
_EXPLORED_EXTENT = 0.02  # of a probe's length: a direction with less extent is unexplored
_MIN_NOVELTY = 0.05  # of a probe's length, in unexplored directions, after clipping
_PROBE_FRACTIONS = (1, -1, 0.5, -0.5, 0.2, -0.2)  # of its length, for where there is little room
_RANDOM_DIRECTIONS = 12  # for each input, among which an initial probe is chosen
_BACKTRACKING = 0.7 ** np.arange(12)  # fractions of the step to a target
_EXPLORATION_FACTOR = 1.0  # standard deviations below the mean, in the lower confidence bound
_LARGE_REDUCTION = 5.0  # times the reduction tolerance
_SIGNIFICANT_CHANGE = 3.0  # times the noise
_DISTANCE_OFFSET = 10.0  # added to a squared distance, so that it is not scaled up near zero
_MIN_REDUCTION = 0.2  # of the cost's noise
_RESTORATION_COST_WEIGHT = 0.05  # relative to the violations, with all outputs scaled
_SMOOTHING = 1e-3  # of a constraint's scale, at the kink where the violation begins


class TrustRegionStep(NamedTuple):
    """The next point, its predicted cost, and whether the step or its reduction is negligible."""

    point: Array
    predicted_cost: float
    is_negligible: bool


def initial_probe(context: RTOContext, posterior: PlantPosterior) -> Visit | None:
    """Return a probe in a direction that no visit has explored, or None if there is none."""
    u, input_scales, count = context.u, context.scaling.input_scales, len(context.u)
    length = min(context.settings.step, context.settings.largest_move)
    _, extents, axes = np.linalg.svd((posterior.points - u) / input_scales)
    unexplored = axes[np.sum(extents > _EXPLORED_EXTENT * length) :]
    if not len(unexplored):
        return None

    rng = np.random.default_rng(len(context.memory.visits))
    directions = np.vstack([unexplored, rng.standard_normal((_RANDOM_DIRECTIONS * count, count))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions[np.linalg.norm(directions @ unexplored.T, axis=1) > _MIN_SINE]
    steps = np.vstack([fraction * directions for fraction in _PROBE_FRACTIONS])
    points = np.clip(u + length * input_scales * steps, 0, 1)
    novelty = np.linalg.norm((points - u) / input_scales @ unexplored.T, axis=1) / length
    means, deviations = posterior.predict(points)
    usable = np.isfinite(means).all(axis=1) & (novelty > _MIN_NOVELTY)
    usable &= ~_near_failures(context, points)
    if not usable.any():
        raise SolveError("no probe can be made around the setpoint")
    # So far the standard deviations are mostly the prior's, so the margin is narrower than for a
    # step. Among equally informative probes, take the one least likely to violate a constraint, and
    # then the cheapest.
    upper_bounds = means[:, 1:] + _PROBE_SAFETY_FACTOR * deviations[:, 1:]
    risks = posterior.violations(upper_bounds - _constraint_ceilings(context, posterior))
    proximity = posterior.violations(means[:, 1:] + _PROBE_RANKING_FACTOR * deviations[:, 1:])
    order = np.lexsort((means[:, 0], proximity, -novelty.round(1), risks, ~usable))
    return Visit(u=points[order[0]].tolist(), role="probe")


def update_trust_radius(context: RTOContext, posterior: PlantPosterior) -> None:
    """Enlarge the trust radius after a well-predicted step, and reduce it after a harmful one."""
    progress, last = context.memory.watch, context.memory.visits[-1]
    length = context.distance(last.u)
    if last.role != "iterate" or not length or progress.forecast is None:
        return
    if last.values is None:
        progress.reach = length / 2
        return
    before, noise = posterior.at_setpoint()[0][0], _SIGNIFICANT_CHANGE * posterior.noise
    is_costlier = last.values[0] > max(before, progress.forecast) + noise[0]
    if (
        is_costlier
        or (last.values[1:] > _constraint_ceilings(context, posterior) + noise[1:]).any()
    ):
        progress.reach = max(length, _trust_radius(context) / 2) / 2
    elif last.values[0] <= progress.forecast + abs(before - progress.forecast) / 2 + noise[0]:
        progress.reach = min(max(_trust_radius(context), 2 * length), _MAX_RADIUS)


def next_step(context: RTOContext, posterior: PlantPosterior) -> TrustRegionStep:
    """Solve the trust-region subproblem, and back its solution off from the constraints."""
    u, scaling = context.u, context.scaling
    trust_radius = np.minimum(
        _trust_radius(context) * scaling.input_scales,
        context.settings.largest_move * scaling.ranges,
    )
    means, deviations = posterior.at_setpoint()
    # An infeasible plant is best led towards the optimum, however far that may be.
    is_infeasible = (means[1:] > scaling.allowed_violation).any()
    target = _target(
        context, posterior, _MAX_RADIUS * scaling.input_scales if is_infeasible else trust_radius
    )
    overshoot = np.abs((target - u) / trust_radius).max()
    if is_infeasible and overshoot > 1:
        point = u + (target - u) / overshoot
    else:
        point = _back_off(context, posterior, target, trust_radius, back_off=_BACK_OFF)

    cost_at_point, cost_at_target = posterior.predict(np.array([point, target]))[0][:, 0]
    if not np.isfinite(cost_at_point):
        raise SolveError(f"{context.problem.layout.name!r} cannot be solved at the next step")
    is_done = (
        means[0] - cost_at_point < _MIN_REDUCTION * posterior.noise[0]
        and means[0] - cost_at_target < reduction_tolerance(context, posterior)
        and not posterior.violations(means[1:] + _BACK_OFF / 2 * deviations[1:])
    )
    is_near = context.distance(point) < context.settings.tolerance
    return TrustRegionStep(point, float(cost_at_point), bool(is_near or is_done))


def _target(context: RTOContext, posterior: PlantPosterior, trust_radius: Array) -> Array:
    """Return the optimum of the lower confidence bound if it promises much, else of the mean.

    If no point in the trust region is feasible, return the least infeasible one.
    """
    input_scales, output_scales = context.scaling.input_scales, context.scaling.output_scales

    def lower_bound(_: Array, means: Array, deviations: Array) -> Array:
        return means - _EXPLORATION_FACTOR * deviations

    def mean(_: Array, means: Array, deviations: Array) -> Array:
        return means

    def infeasibility(_: Array, means: Array, deviations: Array) -> Array:
        violations = np.maximum(means[:, 1:], 0) / output_scales[1:]
        total = np.sqrt(np.sum(violations**2, axis=1) + _SMOOTHING**2)
        return (total + _RESTORATION_COST_WEIGHT * means[:, 0] / output_scales[0])[:, None]

    try:
        function = posterior.acquisition_function(lower_bound)
        point = solve_subproblem(
            function, context.u, trust_radius, scales=input_scales, approximate=True
        )
        predicted_reduction = posterior.at_setpoint()[0][0] - function(point)[0][0]
        if predicted_reduction > _LARGE_REDUCTION * reduction_tolerance(context, posterior):
            return point
        return solve_subproblem(
            posterior.acquisition_function(mean),
            context.u,
            trust_radius,
            scales=input_scales,
            approximate=True,
        )
    except SolveError:
        return solve_subproblem(
            posterior.acquisition_function(infeasibility),
            context.u,
            trust_radius,
            scales=input_scales,
            approximate=True,
        )


def _back_off(
    context: RTOContext,
    posterior: PlantPosterior,
    target: Array,
    trust_radius: Array,
    *,
    back_off: float,
) -> Array:
    """Return the safe point nearest to `target`, `back_off` deviations inside each constraint."""
    input_scales, ceilings = context.scaling.input_scales, _constraint_ceilings(context, posterior)

    def projection(points: Array, means: Array, deviations: Array) -> Array:
        backed_off = means[:, 1:] + back_off * deviations[:, 1:]
        safe = means[:, 1:] + _SAFETY_FACTOR * deviations[:, 1:] - ceilings
        return np.c_[
            _DISTANCE_OFFSET + np.sum(((points - target) / input_scales) ** 2, axis=1),
            backed_off,
            safe,
        ]

    function = posterior.acquisition_function(projection)
    try:
        if (function(target)[0][1:] <= 0).all():
            return target
        return solve_subproblem(
            function, context.u, trust_radius, scales=input_scales, guess=target, approximate=True
        )
    except SolveError:  # no point is surely feasible, so go only as far as is safe
        return _backtrack(context, posterior, target)


def probe_towards(context: RTOContext, posterior: PlantPosterior, target: Array) -> Visit:
    """Return the safe probe nearest to `target`. At worst, it repeats the setpoint."""
    u, scaling = context.u, context.scaling
    trust_radius = np.minimum(
        _MAX_PROBE_LENGTH * scaling.input_scales, context.settings.largest_move * scaling.ranges
    )
    nearer = u + (target - u) / max(1.0, np.abs((target - u) / trust_radius).max())
    point = _back_off(context, posterior, nearer.clip(0, 1), trust_radius, back_off=0.0)
    return Visit(u=_backtrack(context, posterior, point).tolist(), role="probe")


def _backtrack(context: RTOContext, posterior: PlantPosterior, target: Array) -> Array:
    """Return the farthest point towards `target` that risks only the allowed violation."""
    u = context.u
    points = np.clip(u + np.outer(_BACKTRACKING, target - u), 0, 1)
    means, deviations = posterior.predict(points)
    # Noise at the setpoint is no reason to stay, so only the added uncertainty counts in full.
    margins = (
        _SAFETY_FACTOR * deviations[:, 1:]
        - (_SAFETY_FACTOR - _BACK_OFF) * posterior.at_setpoint()[1][1:]
    )
    is_safe = (means[:, 1:] + margins <= _constraint_ceilings(context, posterior)).all(axis=1)
    usable = is_safe & np.isfinite(means[:, 0]) & ~_near_failures(context, points)
    return points[usable][0] if usable.any() else u


def _trust_radius(context: RTOContext) -> float:
    return context.memory.watch.reach or _INITIAL_RADIUS


def _constraint_ceilings(context: RTOContext, posterior: PlantPosterior) -> Array:
    """Return the constraint values that a visit may have: the current violation plus a little."""
    return np.maximum(posterior.at_setpoint()[0][1:], 0) + context.scaling.allowed_violation


def _near_failures(context: RTOContext, points: Array) -> Array:
    near = np.zeros(len(points), dtype=bool)
    for visit in context.recent_visits:
        if visit.values is None:
            distances = np.abs((points - visit.u) / context.scaling.input_scales).max(axis=1)
            near |= distances < _FAILURE_RADIUS * context.distance(visit.u)
    return near
