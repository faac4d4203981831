"""The restricted marginal likelihood of a Gaussian process, and its maximization by L-BFGS-B.

The trend's coefficients are integrated out (Rasmussen and Williams, Gaussian Processes for Machine
Learning, sections 2.7 and 5.4). Unless the noise is given, the best amplitude has a closed form and
only the nugget is searched. Weak priors with heavy tails settle what a handful of points leaves
open, and more data override them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import OptimizeResult, minimize

from surrogate._arrays import Array
from surrogate._caching import cached_property
from surrogate.numerics.gaussian_process.kernels import (
    Kernel,
    correlation,
    correlation_derivative,
    squared_distances,
)

# Lengths are in units of the points' extent, and amplitudes in units of the values' spread.
_LENGTH_BOUNDS = (1e-3, 1e5)
_AMPLITUDE_BOUNDS = (1e-4, 1e6)
_MAX_NUGGET = 1e2  # of the process's variance
_NUGGET_PRIOR_SCALE = 0.3  # above it, the prior starts to prefer signal to noise
_AMPLITUDE_PRIOR_SIGMA = 1.5  # in the logarithm; that of the lengths is 1
_JITTER = 4 * np.finfo(float).eps  # for each point: what keeps the matrix positive definite
_MIN_VARIANCE = 1e-30  # of values that the trend explains exactly

_MAX_EVALUATIONS = 60
_COST_TOLERANCE = 0.01  # in the logarithm of the probability: such steps no longer change the fit
_STALL_ITERATIONS = 3  # small reductions in a row


@dataclass(frozen=True, eq=False)
class CholeskyFactors:
    """The factors K = L L' of the correlations, and inv(L) F = Q R of the trend's columns F."""

    L: Array
    Q: Array
    R: Array

    @staticmethod
    def of(correlations: Array, nugget: Array | float, trend: Array) -> "CholeskyFactors":
        """Factorize, with as much jitter on the diagonal as positive definiteness needs."""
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
        """Return inv(L), or its transpose, times the columns."""
        result = solve_triangular(self.L, columns, int(transposed), lower=True, check_finite=False)
        return np.asarray(result)

    def solve(self, values: Array) -> tuple[Array, Array, float]:
        """Return the trend's coefficients, the weights, and the squared whitened residual."""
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
        trend_part = self.whiten(self.Q, transposed=True)
        return np.asarray(inverse - trend_part @ trend_part.T)

    @property
    def half_log_determinant(self) -> float:
        """Half of log det K + log det (F' inv(K) F)."""
        return float(np.log(self.L.diagonal()).sum() + np.log(np.abs(self.R.diagonal())).sum())


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The restricted likelihood of scaled values `y` at scaled points `t`, times a prior.

    `noise` has each point's variance, if it is given. The parameters are the logarithms of the
    length scales, and then of one more: the amplitude if the noise is given, and else the nugget.
    The nugget is the noise's variance relative to the process's, and at least `min_nugget`.
    `prior_weight` multiplies the logarithm of the length scales' prior.
    """

    kernel: Kernel
    t: Array
    y: Array
    trend: Array
    noise: Array | None
    prior_weight: float = 1.0
    min_nugget: float = 0.0

    @property
    def typical_length(self) -> float:
        """The prior's median length scale. Points lie further apart in more dimensions."""
        return 0.5 * float(np.sqrt(self.t.shape[1]))

    @property
    def bounds(self) -> Array:
        """The lower and upper bound of each parameter."""
        nuggets = (max(_JITTER * len(self.t) / 10, self.min_nugget), _MAX_NUGGET)
        last = nuggets if self.noise is None else _AMPLITUDE_BOUNDS
        return np.log([*[_LENGTH_BOUNDS] * self.t.shape[1], last])

    def nugget(self, parameters: Array) -> Array | float:
        """Return the noise's variance relative to the process's."""
        if self.noise is None:
            return float(np.exp(parameters[-1]))
        return np.asarray(self.noise * np.exp(-2 * parameters[-1]))

    def variance(self, parameters: Array, squared_residual: float) -> float:
        """Return the process's variance, which is the square of its amplitude."""
        if self.noise is None:
            return max(squared_residual / self._degrees_of_freedom, _MIN_VARIANCE)
        return float(np.exp(2 * parameters[-1]))

    @property
    def _degrees_of_freedom(self) -> int:
        return max(len(self.t) - self.trend.shape[1], 1)

    def cost(self, parameters: Array) -> tuple[float, Array]:
        """Return minus the log of likelihood times prior, up to a constant, and its gradient."""
        return self.cost_at(self.t, parameters)[:2]

    def cost_at(self, t: Array, parameters: Array) -> tuple[float, Array, Array]:
        """Return the cost for points at `t`, with its gradients in the parameters and in t."""
        lengths, nugget = np.exp(parameters[:-1]), self.nugget(parameters)
        s = squared_distances(t, t, lengths)
        factors = CholeskyFactors.of(correlation(self.kernel, s), nugget, self.trend)
        _, weights, squared_residual = factors.solve(self.y)
        variance = self.variance(parameters, squared_residual)
        cost = (squared_residual / variance + self._degrees_of_freedom * np.log(variance)) / 2
        cost += factors.half_log_determinant

        # A change dK of the matrix changes the cost by half the sum of sensitivity * dK.
        sensitivity = factors.precision - np.outer(weights, weights / variance)
        by_nugget = float(np.sum(sensitivity.diagonal() * nugget))
        last = by_nugget / 2
        if self.noise is not None:
            last = self._degrees_of_freedom - squared_residual / variance - by_nugget
        sensitivity *= correlation_derivative(self.kernel, s)
        np.fill_diagonal(sensitivity, 0.0)
        by_points = 2 * (sensitivity.sum(axis=1)[:, None] * t - sensitivity @ t) / lengths**2
        by_lengths = -(by_points * t).sum(axis=0)

        penalty, prior_gradient = self._prior(parameters)
        return float(cost + penalty), np.r_[by_lengths, last] + prior_gradient, by_points

    def _prior(self, parameters: Array) -> tuple[float, Array]:
        penalties, prior_gradient = _student_t_penalty(
            parameters[:-1] - np.log(self.typical_length), 1.0
        )
        if self.noise is None:
            ratio = np.exp(parameters[-1]) / _NUGGET_PRIOR_SCALE
            penalty, derivative = np.log1p(ratio), ratio / (1 + ratio)
        else:
            penalty, derivative = _student_t_penalty(parameters[-1], _AMPLITUDE_PRIOR_SIGMA)
        weight = self.prior_weight
        return float(weight * penalties.sum() + penalty), np.r_[weight * prior_gradient, derivative]

    def cold_starts(self) -> list[Array]:
        """Return three starts: a smooth interpolant, a rough one, and a noisy fit."""
        lasts = (1e-6, 1e-3, 1e-1) if self.noise is None else (3.0, 1.0, 0.5)
        return [
            np.log([*[factor * self.typical_length] * self.t.shape[1], last])
            for factor, last in zip((2.0, 0.3, 1.0), lasts)
        ]

    def maximize(self, starts: Sequence[Array]) -> tuple[Array, float]:
        """Return the best parameters that any of the starts leads to, and their cost."""
        return min(map(self._minimize_from, starts), key=lambda result: result[1])

    def _minimize_from(self, start: Array) -> tuple[Array, float]:
        start = np.clip(start, *self.bounds.T)
        costs: list[float] = []

        def stop_when_settled(intermediate_result: OptimizeResult) -> None:
            costs.append(intermediate_result.fun * cost_scale)
            if (
                len(costs) > _STALL_ITERATIONS
                and costs[-_STALL_ITERATIONS - 1] - costs[-1] < _COST_TOLERANCE
            ):
                raise StopIteration

        def scaled_cost(parameters: Array) -> tuple[float, Array]:
            cost, gradient = self.cost(parameters)
            return cost / cost_scale, gradient / cost_scale

        # The first step is as long as the gradient, and a long one would land on a plateau.
        cost_scale = max(1.0, float(np.abs(self.cost(start)[1]).max()))
        result = minimize(
            scaled_cost,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds,
            callback=stop_when_settled,
            options={"maxfun": _MAX_EVALUATIONS, "maxls": 6, "gtol": _COST_TOLERANCE / cost_scale},
        )
        return result.x, float(result.fun * cost_scale)


def _student_t_penalty(offset: Array, sigma: float) -> tuple[Array, Array]:
    """Return minus the log density of Student's t (3 degrees of freedom), and its derivative."""
    spread = 3 * sigma**2
    return 2 * np.log1p(offset**2 / spread), 4 * offset / (spread + offset**2)
