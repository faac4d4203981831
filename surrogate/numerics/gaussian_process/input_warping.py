"""Exponential input warping, for a function that changes faster at one end of an axis.

A Gaussian process is equally smooth everywhere, while a simulator's output often is not. Learning a
monotone map of each axis together with the length scales mends much of that (Snoek, Swersky, Zemel
and Adams). The map here is an exponential, which is smooth beyond the edges too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.marginal_likelihood import Likelihood

MIN_RATE = 0.02  # a lower one is taken as none, which also spares the formula its cancellation
_MAX_RATE = 8.0
_RATE_PRIOR_SIGMA = 1.0


def warp(t: Any, rate: float, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Map 0..1 to 0..1, with a derivative that grows by the factor exp(rate) over that range."""
    return (exp(rate * t) - 1) / float(np.expm1(rate)) if rate else t


def warp_all(t: Array, rates: Array) -> Array:
    """Warp each column of t at its own rate."""
    return np.column_stack([warp(column, rate) for column, rate in zip(t.T, rates)])


def warp_derivative(t: Array, rate: float) -> Array:
    """Return the derivative of `warp`. The second derivative is this times the rate."""
    return rate * np.exp(rate * t) / np.expm1(rate) if rate else np.ones_like(t)


@dataclass(frozen=True, eq=False)
class WarpedLikelihood(Likelihood):
    """The likelihood with warped inputs, for points in 0..1 and a constant trend.

    The parameters end with a warping rate for each axis.
    """

    @property
    def bounds(self) -> Array:
        return np.vstack([super().bounds, [[-_MAX_RATE, _MAX_RATE]] * self.t.shape[1]])

    def cost(self, parameters: Array) -> tuple[float, Array]:
        unwarped, rates = np.split(parameters, [-self.t.shape[1]])
        rates = np.where(np.abs(rates) < 1e-5, 1e-5, rates)  # the formula has 0 / 0 at zero
        denominator = np.expm1(rates)
        u = np.expm1(rates * self.t) / denominator
        u_by_rate = (self.t * np.exp(rates * self.t) - u * np.exp(rates)) / denominator
        cost, gradient, by_points = self.cost_at(u, unwarped)
        cost += float(rates @ rates) / (2 * _RATE_PRIOR_SIGMA**2)
        by_rates = (by_points * u_by_rate).sum(axis=0) + rates / _RATE_PRIOR_SIGMA**2
        return cost, np.r_[gradient, by_rates]
