"""Axes that are stretched at one end, for a function that changes faster there.

A Gaussian process is equally smooth everywhere, while a simulator's output often is not. Learning a
monotone map of each axis together with the lengths mends much of that (the input warping of Snoek,
Swersky, Zemel and Adams). The map here is an exponential, which is smooth beyond the edges too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.marginal_likelihood import Likelihood

LEAST_RATE = 0.02  # a lower one is taken as none, which also spares the formula its cancellation
_MOST_RATE = 8.0
_RATE_PRIOR_WIDTH = 1.0


def warp(t: Any, rate: float, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Takes 0..1 to 0..1, with a slope that grows by the factor exp(rate) along the way."""
    return (exp(rate * t) - 1) / float(np.expm1(rate)) if rate else t


def warp_all(t: Array, rates: Array) -> Array:
    return np.column_stack([warp(column, rate) for column, rate in zip(t.T, rates)])


def warp_slope(t: Array, rate: float) -> Array:
    """The second derivative is this times the rate."""
    return rate * np.exp(rate * t) / np.expm1(rate) if rate else np.ones_like(t)


@dataclass(frozen=True, eq=False)
class WarpedLikelihood(Likelihood):
    """For points in 0..1 and a constant trend. A rate for each axis follows the parameters."""

    @property
    def bounds(self) -> Array:
        return np.vstack([super().bounds, [[-_MOST_RATE, _MOST_RATE]] * self.t.shape[1]])

    def cost(self, parameters: Array) -> tuple[float, Array]:
        plain, rates = np.split(parameters, [-self.t.shape[1]])
        rates = np.where(np.abs(rates) < 1e-5, 1e-5, rates)  # the formula has 0 / 0 at zero
        whole = np.expm1(rates)
        u = np.expm1(rates * self.t) / whole
        by_rate = (self.t * np.exp(rates * self.t) - u * np.exp(rates)) / whole
        cost, gradient, by_points = self.cost_at(u, plain)
        cost += float(rates @ rates) / (2 * _RATE_PRIOR_WIDTH**2)
        by_rates = (by_points * by_rate).sum(axis=0) + rates / _RATE_PRIOR_WIDTH**2
        return cost, np.r_[gradient, by_rates]
