"""Correlations that fall with distance (Rasmussen and Williams, Gaussian Processes for Machine
Learning, section 4.2).

Each is written as a function of the squared distance s, in units of the lengths, so that the chain
rule needs no division by a distance that may be zero.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist

from surrogate._arrays import Array

Kernel = Literal["matern32", "matern52", "matern92", "squared_exponential"]

# Keeps a square root differentiable on top of a point. It moves a correlation by about as much.
_SOFTENING = 1e-15


def squared_distances(first: Array, second: Array, lengths: Array) -> Array:
    return np.asarray(cdist(first / lengths, second / lengths, "sqeuclidean"))


def correlation(kernel: Kernel, s: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """For arrays, or with their own `exp` for symbols."""
    if kernel == "squared_exponential":
        return exp(-0.5 * s)
    if kernel == "matern32":
        r = (3 * s + _SOFTENING) ** 0.5
        return (1 + r) * exp(-r)
    if kernel == "matern92":
        r = (9 * s + _SOFTENING) ** 0.5
        return (1 + r * (1 + r * (3 / 7 + r * (2 / 21 + r / 105)))) * exp(-r)
    r = (5 * s + _SOFTENING) ** 0.5
    return (1 + r + r * r / 3) * exp(-r)


def correlation_slope(kernel: Kernel, s: Array) -> Array:
    """The first derivative in s."""
    if kernel == "squared_exponential":
        return -0.5 * np.exp(-0.5 * s)
    if kernel == "matern32":
        return -1.5 * np.exp(-np.sqrt(3 * s + _SOFTENING))
    if kernel == "matern92":
        r = np.sqrt(9 * s + _SOFTENING)
        return -3 / 70 * (15 + r * (15 + r * (6 + r))) * np.exp(-r)
    r = np.sqrt(5 * s + _SOFTENING)
    return -5 / 6 * (1 + r) * np.exp(-r)


def correlation_bend(kernel: Kernel, s: Array) -> Array:
    """The second derivative in s."""
    if kernel == "squared_exponential":
        return 0.25 * np.exp(-0.5 * s)
    if kernel == "matern32":
        r = np.sqrt(3 * s + _SOFTENING)
        return 2.25 * np.exp(-r) / r
    if kernel == "matern92":
        r = np.sqrt(9 * s + _SOFTENING)
        return 27 / 140 * (3 + r * (3 + r)) * np.exp(-r)
    return 25 / 12 * np.exp(-np.sqrt(5 * s + _SOFTENING))


def correlations(
    kernel: Kernel, x: Array, centres: Array, lengths: Array, axes: tuple[int, ...] = ()
) -> Array:
    """As (points, centres), differentiated in x along each of up to two `axes`."""
    s = squared_distances(x, centres, lengths)
    if not axes:
        return np.asarray(correlation(kernel, s))
    rises = [2 * (x[:, axis, None] - centres[:, axis]) / lengths[axis] ** 2 for axis in axes]
    if len(axes) == 1:
        return correlation_slope(kernel, s) * rises[0]
    found = correlation_bend(kernel, s) * math.prod(rises)
    if axes[0] == axes[1]:
        found += correlation_slope(kernel, s) * 2 / lengths[axes[0]] ** 2
    return np.asarray(found)
