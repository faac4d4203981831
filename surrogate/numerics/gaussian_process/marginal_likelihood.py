"""How probable some values are under a Gaussian process, and the hyperparameters that make them so.

The trend's coefficients are integrated out, which gives the restricted likelihood (Rasmussen and
Williams, Gaussian Processes for Machine Learning, sections 2.7 and 5.4). Unless the noise is given,
the best amplitude has a closed form and only the noise's share of it is searched. Weak priors with
heavy tails settle what a handful of points leaves open, and give way to any evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import OptimizeResult, minimize

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.kernels import (
    Kernel,
    correlation,
    correlation_slope,
    squared_distances,
)

# Lengths are in units of the points' extent, and amplitudes in units of the values' spread.
_LENGTH_BOUNDS = (1e-3, 1e5)
_AMPLITUDE_BOUNDS = (1e-4, 1e6)
_MOST_NOISE_SHARE = 1e2  # of the process's variance
_NOTABLE_NOISE_SHARE = 0.3  # above it, the prior starts to prefer signal to noise
_AMPLITUDE_PRIOR_WIDTH = 1.5  # in the logarithm; that of the lengths is 1
_JITTER = 4 * np.finfo(float).eps  # for each point: what keeps the matrix positive definite
_LEAST_VARIANCE = 1e-30  # of values that the trend explains exactly

_MOST_EVALUATIONS = 60
_SMALL_GAIN = 0.01  # in the logarithm of the probability: such steps no longer change the fit
_PATIENCE = 3  # small gains in a row


@dataclass(frozen=True, eq=False)
class CholeskyFactors:
    """Of the correlation matrix K = L L' and the trend's columns F, with inv(L) F = Q R."""

    L: Array
    Q: Array
    R: Array

    @staticmethod
    def of(correlations: Array, nugget: Array | float, trend: Array) -> "CholeskyFactors":
        count = len(correlations)
        jitter = _JITTER * count
        while True:
            matrix = correlations.copy()
            matrix.flat[:: count + 1] += nugget + jitter
            L, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                break
            if not jitter < 1:
                raise np.linalg.LinAlgError("the correlations are not finite")
            jitter *= 10
        return CholeskyFactors(
            L, *np.linalg.qr(solve_triangular(L, trend, lower=True, check_finite=False))
        )

    def whiten(self, columns: Array, *, transposed: bool = False) -> Array:
        """inv(L), or its transpose, times the columns."""
        found = solve_triangular(self.L, columns, int(transposed), lower=True, check_finite=False)
        return np.asarray(found)

    def solve(self, values: Array) -> tuple[Array, Array, float]:
        """The trend's coefficients, each point's weight, and the squared whitened residual."""
        whitened = self.whiten(values)
        explained = self.Q.T @ whitened
        residual = whitened - self.Q @ explained
        weights = self.whiten(residual, transposed=True)
        return np.linalg.solve(self.R, explained), weights, float(residual @ residual)

    @cached_property
    def precision(self) -> Array:
        """The matrix that takes the values to the weights."""
        lower = lapack.dpotri(self.L, lower=True)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(inverse) + 1] /= 2
        spent = self.whiten(self.Q, transposed=True)
        return np.asarray(inverse - spent @ spent.T)

    @property
    def half_log_determinant(self) -> float:
        return float(np.log(self.L.diagonal()).sum() + np.log(np.abs(self.R.diagonal())).sum())


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of scaled values `y` at scaled points `t`. `noise` has each point's variance, if it is given.

    The parameters are the logarithms of the lengths, and then of one more: the amplitude if the
    noise is given, and else the noise's share of the process's variance, which is at least
    `least_share`. `prior_weight` multiplies the logarithm of the lengths' prior.
    """

    kernel: Kernel
    t: Array
    y: Array
    trend: Array
    noise: Array | None
    prior_weight: float = 1.0
    least_share: float = 0.0

    @property
    def usual_length(self) -> float:
        """Points lie further apart in more dimensions."""
        return 0.5 * float(np.sqrt(self.t.shape[1]))

    @property
    def bounds(self) -> Array:
        shares = (max(_JITTER * len(self.t) / 10, self.least_share), _MOST_NOISE_SHARE)
        last = shares if self.noise is None else _AMPLITUDE_BOUNDS
        return np.log([*[_LENGTH_BOUNDS] * self.t.shape[1], last])

    def nugget(self, parameters: Array) -> Array | float:
        if self.noise is None:
            return float(np.exp(parameters[-1]))
        return np.asarray(self.noise * np.exp(-2 * parameters[-1]))

    def variance(self, parameters: Array, misfit: float) -> float:
        """The process's own, which is the square of its amplitude."""
        if self.noise is None:
            return max(misfit / self._freedom, _LEAST_VARIANCE)
        return float(np.exp(2 * parameters[-1]))

    @property
    def _freedom(self) -> int:
        return max(len(self.t) - self.trend.shape[1], 1)

    def cost(self, parameters: Array) -> tuple[float, Array]:
        """Minus the logarithm of likelihood times prior, up to a constant, and its gradient."""
        return self.cost_at(self.t, parameters)[:2]

    def cost_at(self, t: Array, parameters: Array) -> tuple[float, Array, Array]:
        """The same with the points moved to `t`, and also the gradient in those."""
        lengths, nugget = np.exp(parameters[:-1]), self.nugget(parameters)
        s = squared_distances(t, t, lengths)
        factors = CholeskyFactors.of(correlation(self.kernel, s), nugget, self.trend)
        _, weights, misfit = factors.solve(self.y)
        variance = self.variance(parameters, misfit)
        cost = (misfit / variance + self._freedom * np.log(variance)) / 2
        cost += factors.half_log_determinant

        # A change dK of the matrix changes the cost by half the sum of sensitivity * dK.
        sensitivity = factors.precision - np.outer(weights, weights / variance)
        by_nugget = float(np.sum(sensitivity.diagonal() * nugget))
        last = by_nugget / 2
        if self.noise is not None:
            last = self._freedom - misfit / variance - by_nugget
        sensitivity *= correlation_slope(self.kernel, s)
        np.fill_diagonal(sensitivity, 0.0)
        by_points = 2 * (sensitivity.sum(axis=1)[:, None] * t - sensitivity @ t) / lengths**2
        by_lengths = -(by_points * t).sum(axis=0)

        penalty, slopes = self._prior(parameters)
        return float(cost + penalty), np.r_[by_lengths, last] + slopes, by_points

    def _prior(self, parameters: Array) -> tuple[float, Array]:
        penalties, slopes = _student(parameters[:-1] - np.log(self.usual_length), 1.0)
        if self.noise is None:
            share = np.exp(parameters[-1]) / _NOTABLE_NOISE_SHARE
            penalty, slope = np.log1p(share), share / (1 + share)
        else:
            penalty, slope = _student(parameters[-1], _AMPLITUDE_PRIOR_WIDTH)
        weight = self.prior_weight
        return float(weight * penalties.sum() + penalty), np.r_[weight * slopes, slope]

    def cold_starts(self) -> list[Array]:
        """A smooth and exact explanation of the values, a rough one, and a noisy one."""
        lasts = (1e-6, 1e-3, 1e-1) if self.noise is None else (3.0, 1.0, 0.5)
        return [
            np.log([*[stretch * self.usual_length] * self.t.shape[1], last])
            for stretch, last in zip((2.0, 0.3, 1.0), lasts)
        ]

    def maximize(self, starts: Sequence[Array]) -> tuple[Array, float]:
        """The best parameters that any of the starts leads to, and their cost."""
        return min(map(self._descend, starts), key=lambda found: found[1])

    def _descend(self, start: Array) -> tuple[Array, float]:
        start = np.clip(start, *self.bounds.T)
        costs: list[float] = []

        def stop_when_settled(intermediate_result: OptimizeResult) -> None:
            costs.append(intermediate_result.fun * size)
            if len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - costs[-1] < _SMALL_GAIN:
                raise StopIteration

        def scaled_cost(parameters: Array) -> tuple[float, Array]:
            cost, gradient = self.cost(parameters)
            return cost / size, gradient / size

        # The first step is as long as the gradient, and a long one would land on a plateau.
        size = max(1.0, float(np.abs(self.cost(start)[1]).max()))
        found = minimize(
            scaled_cost,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds,
            callback=stop_when_settled,
            options={"maxfun": _MOST_EVALUATIONS, "maxls": 6, "gtol": _SMALL_GAIN / size},
        )
        return found.x, float(found.fun * size)


def _student(offset: Array, width: float) -> tuple[Array, Array]:
    """Minus the log density of Student's t with three degrees of freedom, and its slope."""
    spread = 3 * width**2
    return 2 * np.log1p(offset**2 / spread), 4 * offset / (spread + offset**2)
