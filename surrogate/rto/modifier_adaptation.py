"""Modifier adaptation with a trust region (Cadavid, eqs. 2.5 to 2.8).

An affine correction gives the model the plant's values and gradients at the current setpoint, and
the optimum of this modified model is the next setpoint. A fixed point of the iteration satisfies
the plant's own optimality conditions, however wrong the model is. A model with the wrong Hessian
can overshoot for ever, so a step that made the plant worse is rejected, and the trust radius is
reduced.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.errors import SolveError
from surrogate.rto import gradient_estimation
from surrogate.rto.context import RTOContext
from surrogate.rto.modified_problem import ModifiedFunction, modifiers_at, solve_subproblem
from surrogate.rto.records import Visit

_SIGNIFICANT_CHANGE = 2.0  # standard deviations of the noise, in a difference of two readings
_MAX_MARGIN = 0.02  # of an output's scale: with few visits, a bad step itself looks like noise
_OSCILLATION_RATIO = 0.7  # of the previous step: a longer step back is hardly damped


def accept_step(context: RTOContext, noise: Array) -> bool:
    """Return True if the last visit is no worse than the setpoint, and update the trust radius."""
    memory, scaling = context.memory, context.scaling
    last = memory.visits[-1]
    before, after = np.array(context.setpoint.values), np.array(last.values)
    margins = np.minimum(_SIGNIFICANT_CHANGE * noise, _MAX_MARGIN * scaling.output_scales)

    def violation(values: Array, allowed: Array | float = 0.0) -> float:
        return float(((values[1:] - allowed) / scaling.output_scales[1:]).max(initial=0.0))

    if violation(after, scaling.allowed_violation + margins[1:]) > violation(before):
        accepted = False
    elif violation(after) < violation(before) - ACTIVE_MARGIN:
        accepted = True
    else:
        accepted = bool(after[0] <= before[0] + margins[0])

    length = context.distance(last.u)
    if not accepted or _is_oscillating(context, np.array(last.u)):
        memory.watch.reach = length / 2
    elif memory.watch.reach is not None and after[0] < before[0] - margins[0]:
        memory.watch.reach = max(memory.watch.reach, 2 * length)
    if not accepted and context.settings.gradients == "broyden":
        memory.slopes = memory.slopes_at = None  # the estimate misled, so measure it again
    return accepted


def _is_oscillating(context: RTOContext, u: Array) -> bool:
    """Return True if the step to u nearly returns to the previous setpoint."""
    memory = context.memory
    earlier = memory.visits[memory.watch.since : memory.current]
    setpoints = [visit.u for visit in earlier if visit.role == "iterate"]
    if not setpoints:
        return False
    step_back, step = (
        (point - context.u) / context.scaling.input_scales for point in (setpoints[-1], u)
    )
    return bool(
        step_back.any()
        and np.linalg.norm(step - step_back) < (1 - _OSCILLATION_RATIO) * np.linalg.norm(step_back)
    )


def propose_visit(context: RTOContext, kind: str) -> Visit | None:
    """Return the next visit, using gradients of the given `kind`, or None at a fixed point."""
    problem, memory, settings = context.problem, context.memory, context.settings
    setpoint, u, scaling = context.setpoint, context.u, context.scaling
    if _is_below_resolution(context):
        return None
    jacobian = gradient_estimation.estimate_jacobian(context, kind)
    if isinstance(jacobian, Visit):  # a probe must come first
        return jacobian
    memory.slopes, memory.slopes_at = jacobian.tolist(), memory.current

    unfiltered = modifiers_at(problem, u, np.array(setpoint.values), jacobian)
    modifiers = unfiltered
    if memory.modifiers is not None:
        modifiers = unfiltered + (1 - settings.modifier_filter) * (
            np.array(memory.modifiers) - unfiltered
        )
    memory.modifiers = modifiers.tolist()

    # Each failure since the last good setpoint halves the longest step allowed.
    later_visits = memory.visits[memory.current :]
    failures = [visit for visit in later_visits if visit.values is None and visit.role == "iterate"]
    half_steps = [np.abs((u - visit.u) / scaling.ranges).max() / 2 for visit in failures]
    max_step = min([settings.largest_move, *filter(None, half_steps)]) * scaling.ranges
    trust_radius = np.minimum(
        max_step, (memory.watch.reach or np.inf) * scaling.input_scales / settings.input_filter
    )

    def optimal_step(modifiers: Array) -> Array:
        modified = ModifiedFunction(problem, modifiers)
        try:
            return solve_subproblem(modified, u, trust_radius, scales=scaling.ranges) - u
        except SolveError:  # infeasible in the trust region, so step towards feasibility
            step = solve_subproblem(modified, u, max_step, scales=scaling.ranges) - u
            return step / max(1.0, np.abs(step / trust_radius).max())

    def is_short(step: Array) -> bool:
        return bool(np.abs(step / context.step_scales).max() < settings.tolerance)

    step = optimal_step(modifiers)
    is_stationary = not failures and is_short(step)
    if is_stationary and modifiers is not unfiltered:
        # A short step may only be the lag of the modifier filter, which is not convergence.
        is_stationary = is_short(optimal_step(unfiltered))
    if not is_stationary:
        return Visit(u=np.clip(u + settings.input_filter * step, 0, 1).tolist(), role="iterate")
    has_just_moved = memory.current != 0 and memory.current == len(memory.visits) - 1
    if kind == "broyden" and has_just_moved:
        # Broyden's gradient is only right along the last steps, so it is measured again.
        memory.slopes, memory.slopes_at = None, None
        return propose_visit(context, kind)
    return None


def _is_below_resolution(context: RTOContext) -> bool:
    """Return True if a step shorter than a probe was rejected: differences resolve no less."""
    last, settings = context.memory.visits[-1], context.settings
    if last.role != "iterate" or last.values is None or last.slopes or not settings.tolerance:
        return False
    return bool(0 < np.abs((last.u - context.u) / context.step_scales).max() < settings.step)
