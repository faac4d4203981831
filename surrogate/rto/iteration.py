"""The outer iteration of RTO: step acceptance, the next visit, restarts and termination.

A method only proposes steps. When it proposes none, or its steps make no progress, the convergence
test is applied to the visits. If the test fails, the search adds probes, restarts the method, or
ends with a reason.
"""

import numpy as np

from surrogate.rto import mawqa, modifier_adaptation
from surrogate.rto.context import RTOContext
from surrogate.rto.gaussian_process import change_detection, convergence, trust_region
from surrogate.rto.gaussian_process.convergence import ConvergenceTest
from surrogate.rto.gaussian_process.hyperparameters import ChangePoint
from surrogate.rto.gaussian_process.posterior import PlantPosterior
from surrogate.rto.records import Outcome, Visit

_MAX_RESTARTS = 3
_REFINEMENT = 0.25  # the factor on a method's step scales at each restart
# Times the noise: a probe with such an effect can afford to be shorter.
_HIGH_SIGNAL_TO_NOISE = 30.0
_SHORT_DETOUR = 0.05  # in input scales
_SIGNIFICANT_VIOLATION = 3.0  # times the noise
_CONSTRAINT_RESOLUTION = 1e-3  # of a constraint's scale: less noise or violation is ignored
_CYCLING_FRACTION = 0.5  # a search is cycling if more of its steps reverse direction
_VIOLATION_DECREASE = 0.9  # a violation that falls to this fraction counts as progress
# Fractions of the reduction tolerance.
_MIN_RETURN_REDUCTION, _NOISY_COST = 0.01, 0.1


def next_visit(context: RTOContext) -> Visit | None:
    """Process the last visit and return the next, or None if the search has ended."""
    memory = context.memory
    posterior = PlantPosterior(context)
    uses_gaussian_process = context.settings.method == "gaussian-process"
    if not uses_gaussian_process:
        _accept_or_reject(context, posterior)
    detection = change_detection.detect_change(context, posterior)
    if isinstance(detection, ChangePoint):
        change_detection.discard_visits_before(context, detection.first)
        posterior = PlantPosterior(context)
    # The other methods use distant visits only when their result is tested.
    elif detection and (uses_gaussian_process or context.distance(detection.u) <= _SHORT_DETOUR):
        return detection
    if uses_gaussian_process:
        trust_region.update_trust_radius(context, posterior)
        memory.current = posterior.best_visit()
        return _gaussian_process_step(context, posterior)
    return _gradient_method_step(context, posterior)


def _gaussian_process_step(context: RTOContext, posterior: PlantPosterior) -> Visit | None:
    """Return the next visit of modifier adaptation with Gaussian processes."""
    if probe := trust_region.initial_probe(context, posterior):
        return probe
    is_stalled = _is_stalled(context, posterior)
    step = trust_region.next_step(context, posterior)
    context.memory.watch.forecast = step.predicted_cost
    if not (step.is_negligible or is_stalled):
        return Visit(u=step.point.tolist(), role="iterate")
    test = convergence.check_convergence(context, posterior)
    if test.passed and context.settings.tolerance:
        if _is_confirmed(context, posterior) or is_stalled:
            return _finish(context, posterior, test)
        is_near = context.distance(step.point) < context.settings.tolerance
        return Visit(u=step.point.tolist() if is_near else context.setpoint.u, role="iterate")
    if is_stalled:
        return _finish(context, posterior, test)
    return trust_region.probe_towards(context, posterior, test.point)


def _is_confirmed(context: RTOContext, posterior: PlantPosterior) -> bool:
    """Return True if the last visit repeated the setpoint, which shows noise and late changes."""
    near = [context.distance(u) <= context.settings.tolerance for u in posterior.points]
    return near[-1] and sum(near) > 1


def _accept_or_reject(context: RTOContext, posterior: PlantPosterior) -> None:
    memory = context.memory
    last = memory.visits[-1]
    if last.values is None or memory.watch.checks is not None:
        return
    if last.u == context.setpoint.u:
        accepted = True
    elif context.settings.method == "mawqa" and memory.forecasts is not None:
        accepted = mawqa.accept_step(memory)
    else:
        accepted = last.role == "iterate" and modifier_adaptation.accept_step(
            context, posterior.noise
        )
    if accepted:
        memory.current = len(memory.visits) - 1


def _gradient_method_step(context: RTOContext, posterior: PlantPosterior) -> Visit | None:
    """Return the next visit of modifier adaptation or of MAWQA."""
    progress = context.memory.watch
    if progress.checks is None:
        if not _is_stalled(context, posterior) and (visit := _propose(context)):
            return visit
        progress.checks = 0
    return _verify_or_restart(context, posterior)


def _propose(context: RTOContext) -> Visit | None:
    if context.settings.method == "mawqa":
        return mawqa.propose_visit(context)
    return modifier_adaptation.propose_visit(context, context.settings.gradients)


def _verify_or_restart(context: RTOContext, posterior: PlantPosterior) -> Visit | None:
    """Test the point at which a method stopped, with probes if the visits are inconclusive."""
    memory, progress = context.memory, context.memory.watch
    assert progress.checks is not None
    if isinstance(detection := change_detection.detect_change(context, posterior), Visit):
        return detection
    reduction = _return_to_best(context, posterior)
    test = convergence.check_convergence(context, posterior)
    if test.passed and context.settings.tolerance:
        return _finish(context, posterior, test)
    has_gradients = convergence.has_reliable_gradients(context, posterior)
    is_noisy = _is_noisy(context, posterior)
    if not has_gradients and reduction <= convergence.reduction_tolerance(context, posterior):
        if progress.checks >= _patience(context) / 2 + 2:
            return _finish(context, posterior, test)
        progress.checks += 1
        if is_noisy and not _has_repeats(posterior):
            return Visit(u=context.setpoint.u, role="probe")
        return trust_region.probe_towards(context, posterior, test.point)
    if progress.resumptions >= _MAX_RESTARTS and context.settings.tolerance:
        return _finish(context, posterior, test)

    # The method stopped early. Unless noise misled it, its probes or its tolerance were too long.
    progress.resumptions += 1
    probe_length = (
        context.settings.step * (context.step_scales / context.scaling.input_scales).min()
    )
    probe_effect = probe_length * posterior.output_scales[0]
    if not is_noisy or probe_effect > _HIGH_SIGNAL_TO_NOISE * posterior.noise[0]:
        progress.fineness *= _REFINEMENT
    progress.checks = progress.reach = progress.record = None
    memory.reset_gradients()
    return _propose(context) or Visit(u=context.setpoint.u, role="iterate")


def _return_to_best(context: RTOContext, posterior: PlantPosterior) -> float:
    """Make a measurably better visit the setpoint, and return the reduction of the cost."""
    before = posterior.at_setpoint()[0]
    best = posterior.best_visit()
    after = posterior.at_visits()[0][posterior.indices.index(best)]
    tolerance = convergence.reduction_tolerance(context, posterior)
    if (before[1:] > context.scaling.output_scales[1:] * _CONSTRAINT_RESOLUTION).any():
        # At a small violation, a probe does better than a return to a much costlier visit.
        if (
            after[0] - before[0] < 2 * tolerance
            or (before[1:] > context.scaling.allowed_violation).any()
        ):
            context.memory.current = best
    elif before[0] - after[0] > posterior.noise[0] + _MIN_RETURN_REDUCTION * tolerance:
        context.memory.current = best
        return float(before[0] - after[0])
    return 0.0


def _is_stalled(context: RTOContext, posterior: PlantPosterior) -> bool:
    """Update the record of progress, and return True if too many visits have made none."""
    memory, progress = context.memory, context.memory.watch
    if progress.record not in posterior.indices or _has_progressed(context, posterior):
        progress.record, progress.record_at = memory.current, len(memory.visits)
    has_waited = len(memory.visits) - progress.record_at >= _patience(context)
    return has_waited and context.settings.tolerance > 0


def _patience(context: RTOContext) -> int:
    """Return the visits allowed without progress: a quadratic's terms, and some steps more."""
    count = len(context.u)
    return (count + 1) * (count + 2) // 2 + 3 * count + 4


def _has_progressed(context: RTOContext, posterior: PlantPosterior) -> bool:
    assert context.memory.watch.record is not None
    old = posterior.at_visits()[0][posterior.indices.index(context.memory.watch.record)]
    new = posterior.at_setpoint()[0]
    before, after = (posterior.violations(x[1:] - posterior.noise[1:]) for x in (old, new))
    if before > _CONSTRAINT_RESOLUTION and after < _VIOLATION_DECREASE * before:
        return True
    tolerance = convergence.reduction_tolerance(context, posterior)
    is_cheaper = old[0] - new[0] > max(tolerance / 2, posterior.noise[0])
    return bool(is_cheaper and after <= before + _CONSTRAINT_RESOLUTION)


def _is_noisy(context: RTOContext, posterior: PlantPosterior) -> bool:
    cost_threshold = _NOISY_COST * convergence.reduction_tolerance(context, posterior)
    constraint_thresholds = _CONSTRAINT_RESOLUTION * context.scaling.output_scales[1:]
    return bool((posterior.noise > np.r_[cost_threshold, constraint_thresholds]).any())


def _has_repeats(posterior: PlantPosterior) -> bool:
    return len(np.unique(posterior.points, axis=0)) < len(posterior.points)


def _finish(context: RTOContext, posterior: PlantPosterior, test: ConvergenceTest) -> Visit | None:
    """Record how the search ended and return None, or repeat the setpoint if that is too early."""
    if context.memory.visits[-1].values is None or change_detection.is_change_suspected(posterior):
        return Visit(u=context.setpoint.u, role="iterate")
    progress = context.memory.watch
    context.memory.converged = test.passed
    progress.outcome = None if test.passed else _diagnose(context, posterior)
    progress.gain = test.remaining_reduction if np.isfinite(test.remaining_reduction) else None
    progress.checks = progress.record = None  # so that a further observation starts a new attempt
    return None


def _diagnose(context: RTOContext, posterior: PlantPosterior) -> Outcome:
    lower_bounds = posterior.at_setpoint()[0][1:] - _SIGNIFICANT_VIOLATION * posterior.noise[1:]
    if _is_noisy(context, posterior) and not posterior.violations(lower_bounds):
        return "limited by noise"
    latest = context.memory.visits[context.memory.watch.record_at :]
    setpoints = [visit.u for visit in latest if visit.role == "iterate"] or [context.setpoint.u]
    steps = np.diff(setpoints, axis=0) / context.scaling.input_scales
    inner_products = np.sum(steps[1:] * steps[:-1], axis=1)
    is_cycling = len(inner_products) > 2 and np.mean(inner_products < 0) > _CYCLING_FRACTION
    return "cycling" if is_cycling else "stalled"
