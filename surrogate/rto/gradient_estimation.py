"""Plant gradients by finite differences, Broyden's update or neighbouring extremals.

See Cadavid, section 2.3. Differences are taken to probes or to past setpoints, and Broyden's update
is along the last step. Neighbouring extremals use the model's gradients at the parameters that the
measurements imply.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import ROUND_OFF
from surrogate.errors import InputError
from surrogate.generation.control_structure.combination import candidate_indices
from surrogate.rto.context import RTOContext
from surrogate.rto.modified_problem import RTOProblem
from surrogate.rto.records import Memory, Visit

_MAX_CONDITION = 10.0  # of the steps' directions; nearly parallel ones magnify noise
# In probe lengths: a nearer visit shows mostly noise, and a farther one another gradient.
_MIN_DISTANCE, _MAX_DISTANCE = 0.2, 4.0
_BROYDEN_DAMPING = 0.01  # of a probe length, so that a tiny step cannot turn noise into a gradient
_TIE_DIGITS = 6  # round-off must not decide between equally good probes
_RANK_TOLERANCE = 1e-8  # smaller singular values leave a parameter undetermined
_MIN_DIFFERENCE_STEP = 1e-4


def successful_visits(visits: Sequence[Visit]) -> tuple[Array, Array]:
    """Return the inputs and the values of the visits that did not fail, a row for each."""
    successful = [visit for visit in visits if visit.values is not None]
    return np.array([visit.u for visit in successful]), np.array(
        [visit.values for visit in successful]
    )


def probe_point(memory: Memory, u: Array, direction: Array, probe_length: Array) -> Array:
    """Return a point along `direction`, or against it if a bound or a failure is in the way."""
    failed = [visit.u for visit in memory.visits if visit.values is None]
    candidates = [
        np.clip(u + fraction * probe_length * direction, 0, 1) for fraction in (1, -1, 0.5, -0.5)
    ]

    def has_failed(point: Array) -> bool:
        return any(np.allclose(point, other, rtol=0, atol=ROUND_OFF) for other in failed)

    def progress(point: Array) -> float:
        return round(float(abs((point - u) / probe_length @ direction)), _TIE_DIGITS)

    untried = [point for point in candidates if not has_failed(point)]
    return max(untried or candidates, key=progress)


def estimate_jacobian(context: RTOContext, kind: str) -> Array | Visit:
    """Return the plant's Jacobian at the setpoint, or the probe that must be made first."""
    memory, setpoint, u = context.memory, context.setpoint, context.u
    assert memory.current is not None
    probe_length = context.settings.step * context.step_scales
    if setpoint.slopes is not None:
        return np.array(setpoint.slopes)
    if kind == "broyden" and memory.slopes is not None and memory.slopes_at is not None:
        before = memory.visits[memory.slopes_at]
        return _broyden_update(np.array(memory.slopes), before, setpoint, probe_length)

    recent = memory.visits[memory.current + 1 :]
    if kind == "past-setpoints":
        recent = memory.visits[memory.watch.since : memory.current][-len(u) :] + recent
    points, values = successful_visits([setpoint, *recent])
    newest_first = slice(None, 0, -1)  # and without the setpoint
    steps = (points - u)[newest_first] / probe_length
    differences = (values - np.array(setpoint.values))[newest_first]
    selected = _well_conditioned_steps(steps)
    if len(selected) == len(u):
        return np.linalg.solve(steps[selected], differences[selected]).T / probe_length  # eq. 2.10
    projector = np.eye(len(u)) - np.linalg.pinv(steps[selected]) @ steps[selected]
    direction = projector[np.round(np.diag(projector), _TIE_DIGITS).argmax()]
    point = probe_point(memory, u, direction / np.linalg.norm(direction), probe_length)
    return Visit(u=point.tolist(), role="probe")


def _broyden_update(jacobian: Array, before: Visit, setpoint: Visit, probe_length: Array) -> Array:
    """Return the Jacobian after Broyden's rank-one update (eq. 2.11)."""
    step = np.array(setpoint.u) - before.u
    residual = np.array(setpoint.values) - before.values - jacobian @ step
    scaled_step = step / probe_length
    return jacobian + np.outer(residual, scaled_step / probe_length) / (
        scaled_step @ scaled_step + _BROYDEN_DAMPING**2
    )


def _well_conditioned_steps(steps: Array) -> list[int]:
    """Return the indices of the first independent steps of a usable length, one for each input."""
    lengths = np.linalg.norm(steps, axis=1)
    selected: list[int] = []
    for k in np.flatnonzero((lengths >= _MIN_DISTANCE) & (lengths <= _MAX_DISTANCE)).tolist():
        if len(selected) == steps.shape[1]:
            break
        trial = [*selected, k]
        if np.linalg.cond(steps[trial] / lengths[trial, None]) < _MAX_CONDITION:
            selected = trial
    return selected


def neighbouring_extremals(
    problem: RTOProblem,
    u: Array,
    measurements: Mapping[str, float],
    parameters: Sequence[str] | None,
) -> Array:
    """Estimate the plant's Jacobian from measurements (eqs. 2.21 and 2.23, linearized at u)."""
    layout = problem.layout
    names = [v.name for v in layout.disturbances]
    indices = candidate_indices(parameters or names, names)
    columns = layout.columns(list(measurements))
    solution = problem.solve(u)
    assert solution.gradients is not None
    scales = problem.engine.nominal.scales[columns]
    sensitivities = (solution.gradients[0, columns][:, indices] * layout.Wd[indices]) / scales[
        :, None
    ]
    residual = (np.array(list(measurements.values())) - solution.values[0, columns]) / scales
    change, _, rank, _ = np.linalg.lstsq(sensitivities, residual, rcond=_RANK_TOLERANCE)
    if rank < len(indices):
        raise InputError(
            f"The {len(columns)} measurements do not determine {len(indices)} parameters. Report "
            "more measurements, or name fewer parameters."
        )
    # The Jacobian's change with the parameters, by a difference along their estimated change.
    _, jacobian = problem(u)
    fraction = max(_MIN_DIFFERENCE_STEP, problem.engine.accuracy ** (1 / 3))
    perturbed = problem.d.copy()
    perturbed[indices] += fraction * change * layout.Wd[indices]
    return jacobian + (problem(u, perturbed)[1] - jacobian) / fraction
