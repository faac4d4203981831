"""How a cascade layer sees a linearized plant: its step responses, robustness and stability."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from surrogate._arrays import Array
from surrogate.dynamics.cascade_layer import Layer

_SETTLING = 5  # times the slowest time constant
_STEP_SAMPLES = 2001
_MOST_OF_THE_AREA = 0.9
_TINY_AREA = 1e-12  # keeps an instant response from having none
# A lag and a delay, as shares of the time that the response takes.
_FIRST_GUESS, _LOWEST, _HIGHEST = (0.3, 0.05), (0.01, 0), (10, 10)
# Frequencies run from far below the slowest loop's to far above the fastest one's.
_SLOWEST, _FASTEST, _FREQUENCIES = 1e-4, 300, 200


class Linear(NamedTuple):
    """dx/dt = A x + B u and y = C x + D u, from the layer's inputs to its measurements."""

    A: Array
    B: Array
    C: Array
    D: Array


class FrequencyResponse(NamedTuple):
    """The matrix from u to c at each of the points `s` on the imaginary axis."""

    s: Array
    gains: Array


def step_responses(system: Linear, H: Array) -> tuple[Array, Array]:
    """The times, and a row for each c: its response to a unit step of its own input."""
    A, B, C, _ = system
    times = np.linspace(0, _SETTLING / np.abs(np.linalg.eigvals(A).real).min(), _STEP_SAMPLES)
    advance = expm(A * times[1])
    remaining = np.linalg.solve(A, B)  # the states' distance from their new steady state
    responses = []
    for _ in times:
        responses.append(1 + np.diag(H @ C @ remaining))
        remaining = advance @ remaining
    return times, np.array(responses).T


def first_order(times: Array, responses: Array) -> tuple[Array, Array]:
    """The lag and the delay that best fit each of the step responses."""
    lags, delays = np.array([_fit_step(times, response) for response in responses]).T
    return lags, delays


def _fit_step(times: Array, response: Array) -> Array:
    # The response takes as long as most of the area between it and 1 needs to pass.
    area = np.cumsum(np.abs(response - 1)) + _TINY_AREA
    span = max(times[np.searchsorted(area, _MOST_OF_THE_AREA * area[-1])], times[1])

    def misfit(shares: Array) -> Array:
        lag, delay = shares
        return 1 - np.exp(-np.maximum(times / span - delay, 0) / lag) - response

    return span * least_squares(misfit, _FIRST_GUESS, bounds=(_LOWEST, _HIGHEST)).x


def frequency_response(
    system: Linear, H: Array, *, sensor_delays: Array, loop_times: Array
) -> FrequencyResponse:
    A, B, C, D = system
    s = 1j * np.geomspace(_SLOWEST / loop_times.max(), _FASTEST / loop_times.min(), _FREQUENCIES)
    to_y = C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    return FrequencyResponse(s, H @ (np.exp(-s[:, None] * sensor_delays)[:, :, None] * to_y))


def peak_sensitivity(layer: Layer, response: FrequencyResponse) -> float:
    """The largest gain of the sensitivity, with each input scaled by its range."""
    controller = layer.gains * (1 + 1 / (response.s[:, None] * layer.integral_times))
    widths = layer.upper - layer.lower
    loop = response.gains * controller[:, None, :] * widths / widths[:, None]
    return float(1 / np.linalg.svd(np.eye(len(widths)) + loop, compute_uv=False)[:, -1].min())


def is_stable(system: Linear, layer: Layer) -> bool:
    """u = I - K c and dI/dt = -K c / T, with c = H (C x + D u)."""
    A, B, C, D = system
    count = len(layer.gains)
    KH = layer.gains[:, None] * layer.H
    u = np.linalg.solve(np.eye(count) + KH @ D, np.c_[-KH @ C, np.eye(count)])
    integrals = (u - np.eye(count, u.shape[1], len(A))) / layer.integral_times[:, None]
    closed = np.vstack([np.pad(A, ((0, 0), (0, count))) + B @ u, integrals])
    return bool(np.linalg.eigvals(closed).real.max() < 0)
