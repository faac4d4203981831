"""Linear analysis of a cascade layer: step response, peak sensitivity Ms, and stability."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer

_SETTLING_TIME = 5  # times the slowest time constant
_STEP_SAMPLES = 2001
_AREA_FRACTION = 0.9
_TINY_AREA = 1e-12  # keeps an instant response from having none
# A lag and a delay, as fractions of the time that the response takes.
_FIRST_GUESS, _LOWEST, _HIGHEST = (0.3, 0.05), (0.01, 0), (10, 10)
# Frequencies run from far below the slowest loop's to far above the fastest one's.
_LOW_FREQUENCY, _HIGH_FREQUENCY, _FREQUENCY_COUNT = 1e-4, 300, 200


class StateSpace(NamedTuple):
    """The model dx/dt = A x + B u, y = C x + D u, from the layer's inputs to its measurements."""

    A: Array
    B: Array
    C: Array
    D: Array


class FrequencyResponse(NamedTuple):
    """The transfer matrix from u to c at each of the points `s` on the imaginary axis."""

    s: Array
    gains: Array


def step_responses(system: StateSpace, H: Array) -> tuple[Array, Array]:
    """Return the times, and a row for each c with its response to a unit step of its own input."""
    A, B, C, _ = system
    times = np.linspace(0, _SETTLING_TIME / np.abs(np.linalg.eigvals(A).real).min(), _STEP_SAMPLES)
    transition = expm(A * times[1])
    remaining = np.linalg.solve(A, B)  # the states' distance from their new steady state
    responses = []
    for _ in times:
        responses.append(1 + np.diag(H @ C @ remaining))
        remaining = transition @ remaining
    return times, np.array(responses).T


def fit_first_order_with_delay(times: Array, responses: Array) -> tuple[Array, Array]:
    """Return the lag and the delay that fit each step response best, by least squares."""
    lags, delays = np.array([_fit_step(times, response) for response in responses]).T
    return lags, delays


def _fit_step(times: Array, response: Array) -> Array:
    # The response takes as long as most of the area between it and 1 needs to pass.
    area = np.cumsum(np.abs(response - 1)) + _TINY_AREA
    response_time = max(times[np.searchsorted(area, _AREA_FRACTION * area[-1])], times[1])

    def residuals(fractions: Array) -> Array:
        lag, delay = fractions
        return 1 - np.exp(-np.maximum(times / response_time - delay, 0) / lag) - response

    return response_time * least_squares(residuals, _FIRST_GUESS, bounds=(_LOWEST, _HIGHEST)).x


def frequency_response(
    system: StateSpace, H: Array, *, sensor_delays: Array, loop_times: Array
) -> FrequencyResponse:
    """Return the response from u to c, with sensor delays, around the loops' frequencies."""
    A, B, C, D = system
    s = 1j * np.geomspace(
        _LOW_FREQUENCY / loop_times.max(), _HIGH_FREQUENCY / loop_times.min(), _FREQUENCY_COUNT
    )
    to_y = C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    return FrequencyResponse(s, H @ (np.exp(-s[:, None] * sensor_delays)[:, :, None] * to_y))


def peak_sensitivity(layer: Layer, response: FrequencyResponse) -> float:
    """Return Ms, the peak singular value of the sensitivity, with inputs scaled by their range."""
    controller = layer.gains * (1 + 1 / (response.s[:, None] * layer.integral_times))
    input_ranges = layer.upper - layer.lower
    loop = response.gains * controller[:, None, :] * input_ranges / input_ranges[:, None]
    return float(1 / np.linalg.svd(np.eye(len(input_ranges)) + loop, compute_uv=False)[:, -1].min())


def is_stable(system: StateSpace, layer: Layer) -> bool:
    """Return True if all poles of the closed loop, without delays, have a negative real part.

    The control law is u = I - K c and dI/dt = -K c / T, with c = H (C x + D u).
    """
    A, B, C, D = system
    count = len(layer.gains)
    KH = layer.gains[:, None] * layer.H
    u = np.linalg.solve(np.eye(count) + KH @ D, np.c_[-KH @ C, np.eye(count)])
    integrals = (u - np.eye(count, u.shape[1], len(A))) / layer.integral_times[:, None]
    closed = np.vstack([np.pad(A, ((0, 0), (0, count))) + B @ u, integrals])
    return bool(np.linalg.eigvals(closed).real.max() < 0)
