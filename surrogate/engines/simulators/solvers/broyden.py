"""Broyden's method for the inputs at which a simulator keeps c at its setpoints.

The iteration starts from the nominal Jacobian, and corrects it by a rank-one update after each run
(Nocedal and Wright, Numerical Optimization, chapter 11).
"""

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import NOISE_MARGIN, ROUND_OFF
from surrogate.engines.simulators.execution.cached_simulator import CachedSimulator
from surrogate.engines.simulators.execution.outcomes import RunError, RunTimeoutError, SetpointError
from surrogate.engines.simulators.solvers.nominal_optimum import NominalOptimum
from surrogate.errors import listing

MAX_INPUT_STEP = 0.25  # of an input's scale
_MAX_ITERATIONS = 30
_MAX_BACKTRACKS = 2  # after a failed run, each to half the step
# c is at its setpoint within NOISE_MARGIN times its noise, plus this fraction of its scale.
_RELATIVE_TOLERANCE = 1e-10
_MIN_UPDATE_CHANGE = 3  # times the tolerance of c: an update from a smaller change is noise
_MIN_STEP_FRACTION = 1e-3  # if the bounds leave less of a step, the setpoint is out of range


def solve_for_setpoints(
    simulator: CachedSimulator, optimum: NominalOptimum, rows: Array, d: Array, setpoints: Array
) -> Array:
    """Return the signals at the disturbances d for which c = `rows` @ signals is at `setpoints`.

    Raise a SetpointError if the bounds prevent that, or if the iteration does not converge.
    """
    count, derivatives = len(simulator.layout.inputs), optimum.derivatives
    input_jacobian, scale = derivatives.jacobian[:, :count].copy(), simulator.scale[:count]
    tolerance = np.abs(rows) @ (NOISE_MARGIN * optimum.noise + _RELATIVE_TOLERANCE * optimum.scales)
    is_linear = not rows[:, len(optimum.x) :].any()  # c is made of the variables alone

    u = optimum.x[:count]
    values = derivatives.values + derivatives.jacobian[:, count:] @ (d - optimum.x[count:])
    has_run = False  # before the first run, the values are a linear prediction
    backtracks, damping = 0, 1.0
    for _ in range(_MAX_ITERATIONS):
        residuals = setpoints - rows @ values
        if has_run and (np.abs(residuals) <= tolerance).all():
            return values
        weighted = (rows @ input_jacobian) * scale / tolerance[:, None]
        newton_step = np.linalg.lstsq(weighted, residuals / tolerance, rcond=None)[0] * scale
        longest = np.abs(newton_step / scale).max(initial=0.0)
        excess = 1.0 if is_linear else max(1.0, longest / MAX_INPUT_STEP)
        x = clip_inputs(simulator, u + damping * newton_step / excess, d)
        step = (x[:count] - u) / scale
        if has_run and np.abs(step).max() < _MIN_STEP_FRACTION * damping * min(
            longest, MAX_INPUT_STEP
        ):
            names = _clipped_inputs(simulator, x, unclipped=u + newton_step)
            raise SetpointError(f"holding c needs {listing(names)} beyond its bounds")
        try:
            new_values = simulator(x)
        except RunError as error:
            if isinstance(error, RunTimeoutError) or backtracks == _MAX_BACKTRACKS or not count:
                raise
            backtracks, damping = backtracks + 1, damping / 2
            continue
        if (
            has_run
            and (np.abs(rows @ (new_values - values)) > _MIN_UPDATE_CHANGE * tolerance).any()
        ):
            secant_residual = new_values - values - input_jacobian @ (step * scale)
            input_jacobian += np.outer(secant_residual, step / scale) / (step @ step)
        u, values, has_run, damping = x[:count], new_values, True, 1.0
    raise SetpointError("c did not reach its setpoint")


def clip_inputs(simulator: CachedSimulator, u: Array, d: Array) -> Array:
    """Return the point (u, d), with the inputs u clipped to their bounds."""
    return np.r_[np.clip(u, simulator.lower[: len(u)], simulator.upper[: len(u)]), d]


def setpoint_jacobian(rows: Array, jacobian: Array) -> Array:
    """Convert a `jacobian` in (inputs, disturbances) to one in (disturbances, setpoints of c)."""
    wrt_u, wrt_d = np.split(jacobian, [len(rows)], axis=1)
    wrt_setpoints = wrt_u @ np.linalg.inv(rows @ wrt_u)
    return np.c_[wrt_d - wrt_setpoints @ (rows @ wrt_d), wrt_setpoints]


def _clipped_inputs(simulator: CachedSimulator, x: Array, *, unclipped: Array) -> list[str]:
    is_clipped = np.abs(x[: len(unclipped)] - unclipped) > ROUND_OFF * np.abs(unclipped)
    return [v.name for v, clipped in zip(simulator.layout.inputs, is_clipped) if clipped]
