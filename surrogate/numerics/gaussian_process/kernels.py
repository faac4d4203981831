"""Matérn and squared-exponential correlation functions, with their derivatives.

See Rasmussen and Williams, Gaussian Processes for Machine Learning, section 4.2. Each is a function
of the squared distance s, in units of the length scales, so that the chain rule needs no division
by a distance that may be zero.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array

Kernel = Literal["matern32", "matern52", "matern92", "squared_exponential"]

# Keeps a square root differentiable on top of a point. It moves a correlation by about as much.
_SQRT_OFFSET = 1e-15


def squared_distances(first: Array, second: Array, lengths: Array) -> Array:
    """Return s between two sets of points, in units of the length scales."""
    return np.asarray(cdist(first / lengths, second / lengths, "sqeuclidean"))


def correlation(kernel: Kernel, s: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return the correlation at squared distances s. Symbolic s needs its own `exp`."""
    if kernel == "squared_exponential":
        return exp(-0.5 * s)
    if kernel == "matern32":
        r = (3 * s + _SQRT_OFFSET) ** 0.5
        return (1 + r) * exp(-r)
    if kernel == "matern92":
        r = (9 * s + _SQRT_OFFSET) ** 0.5
        return (1 + r * (1 + r * (3 / 7 + r * (2 / 21 + r / 105)))) * exp(-r)
    r = (5 * s + _SQRT_OFFSET) ** 0.5
    return (1 + r + r * r / 3) * exp(-r)


def correlation_derivative(kernel: Kernel, s: Array) -> Array:
    """Return the first derivative of the correlation in s."""
    if kernel == "squared_exponential":
        return -0.5 * np.exp(-0.5 * s)
    if kernel == "matern32":
        return -1.5 * np.exp(-np.sqrt(3 * s + _SQRT_OFFSET))
    if kernel == "matern92":
        r = np.sqrt(9 * s + _SQRT_OFFSET)
        return -3 / 70 * (15 + r * (15 + r * (6 + r))) * np.exp(-r)
    r = np.sqrt(5 * s + _SQRT_OFFSET)
    return -5 / 6 * (1 + r) * np.exp(-r)


def correlation_second_derivative(kernel: Kernel, s: Array) -> Array:
    """Return the second derivative of the correlation in s."""
    if kernel == "squared_exponential":
        return 0.25 * np.exp(-0.5 * s)
    if kernel == "matern32":
        r = np.sqrt(3 * s + _SQRT_OFFSET)
        return 2.25 * np.exp(-r) / r
    if kernel == "matern92":
        r = np.sqrt(9 * s + _SQRT_OFFSET)
        return 27 / 140 * (3 + r * (3 + r)) * np.exp(-r)
    return 25 / 12 * np.exp(-np.sqrt(5 * s + _SQRT_OFFSET))


def correlations(
    kernel: Kernel, x: Array, centres: Array, lengths: Array, axes: tuple[int, ...] = ()
) -> Array:
    """Return the correlations (points, centres), differentiated in x along up to two `axes`."""
    s = squared_distances(x, centres, lengths)
    if not axes:
        return np.asarray(correlation(kernel, s))
    s_x = [2 * (x[:, axis, None] - centres[:, axis]) / lengths[axis] ** 2 for axis in axes]
    if len(axes) == 1:
        return correlation_derivative(kernel, s) * s_x[0]
    second = correlation_second_derivative(kernel, s) * math.prod(s_x)
    if axes[0] == axes[1]:
        second += correlation_derivative(kernel, s) * 2 / lengths[axes[0]] ** 2
    return np.asarray(second)
