"""Gaussian process regression, also called kriging, for up to a few thousand points.

The values are taken as a polynomial trend, plus a random function whose correlation falls with
distance at its own rate along each axis, plus noise. Given the points, that function has a normal
distribution with a closed form (Rasmussen and Williams, Gaussian Processes for Machine Learning,
chapter 2). So have the errors at withheld points (their section 5.4.2).
"""

import itertools
from dataclasses import dataclass
from typing import get_args

import numpy as np

from surrogate._arrays import Array, as_floats, positive_or
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.errors import InputError, unknown
from surrogate.numerics.gaussian_process.kernels import Kernel, correlations
from surrogate.numerics.gaussian_process.marginal_likelihood import CholeskyFactors, Likelihood
from surrogate.numerics.linalg.factorization import independent_rows

_SPARE_POINTS = 2  # beyond the trend's terms; with fewer, the trend loses a degree


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The length scales, amplitude and noise of a Gaussian process, in the units of the data.

    `amplitude` and `noise` are standard deviations. If the noise was given for each point, this is
    its root mean square.
    """

    lengths: Array
    amplitude: float
    noise: float


@dataclass(frozen=True, eq=False)
class Trend:
    """A polynomial trend.

    Row m of `exponents` has the powers of (x - centre) / scales in term m.
    """

    exponents: Array
    centre: Array
    scales: Array

    def columns(self, x: Array, axes: tuple[int, ...] = ()) -> Array:
        """Return the terms as (points, terms), differentiated along each of the `axes`."""
        powers, factors = self.exponents.copy(), np.ones(len(self.exponents))
        for axis in axes:
            factors *= powers[:, axis] / self.scales[axis]
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        t = (x - self.centre) / self.scales
        return np.asarray(factors * np.prod(t[:, None] ** powers, axis=2))


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The posterior of a Gaussian process. Methods take (points, axes), or one point as a vector.

    The mean is the `trend` times its `coefficients`, plus the correlations with the `points` times
    their `weights`. `cost` is minus the logarithm of the hyperparameters' probability, up to a
    constant: between fits to the same values with the same trend, lower is better.
    """

    kernel: Kernel
    hyperparameters: Hyperparameters
    points: Array
    weights: Array
    trend: Trend
    coefficients: Array
    cost: float
    _factors: CholeskyFactors

    def mean(self, x: Array) -> Array:
        """Return the posterior mean at each point."""
        return self._mean(np.atleast_2d(x), ())

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the mean, as (points, axes)."""
        x = np.atleast_2d(x)
        return np.stack([self._mean(x, (axis,)) for axis in range(x.shape[1])], axis=1)

    def hessian(self, x: Array) -> Array:
        """Return the Hessian of the mean, as (points, axes, axes)."""
        x = np.atleast_2d(x)
        count = x.shape[1]
        hessians = np.empty((len(x), count, count))
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            hessians[:, i, j] = hessians[:, j, i] = self._mean(x, (i, j))
        return hessians

    def variance(self, x: Array) -> Array:
        """Return the posterior variance of the function, without a new measurement's noise."""
        explained, trend_error = self._whitened(np.atleast_2d(x))
        fraction = 1 - (explained**2).sum(axis=0) + (trend_error**2).sum(axis=0)
        return self.hyperparameters.amplitude**2 * np.maximum(fraction, 0.0)

    def covariance(self, x: Array) -> Array:
        """Return the posterior covariance of the function, as (points, points)."""
        x = np.atleast_2d(x)
        explained, trend_error = self._whitened(x)
        prior = correlations(self.kernel, x, x, self.hyperparameters.lengths)
        return self.hyperparameters.amplitude**2 * (
            prior - explained.T @ explained + trend_error.T @ trend_error
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each point's leave-one-out error, prediction minus value, and its variance.

        The hyperparameters stay as they are, and the trend is fitted anew.
        """
        precision = np.maximum(self._factors.precision.diagonal(), EVALUATION_ERROR)
        return -self.weights / precision, self.hyperparameters.amplitude**2 / precision

    def _mean(self, x: Array, axes: tuple[int, ...]) -> Array:
        cross = correlations(self.kernel, x, self.points, self.hyperparameters.lengths, axes)
        return np.asarray(cross @ self.weights + self.trend.columns(x, axes) @ self.coefficients)

    def _whitened(self, x: Array) -> tuple[Array, Array]:
        """Return the factors of the variance that the data remove, and that the trend adds."""
        factors = self._factors
        cross = correlations(self.kernel, x, self.points, self.hyperparameters.lengths)
        explained = factors.whiten(cross.T)
        trend = np.linalg.solve(factors.R.T, self.trend.columns(x).T)
        return explained, trend - factors.Q.T @ explained


def fit_gaussian_process(
    x: Array,
    y: Array,
    *,
    kernel: Kernel = "matern52",
    trend: int = 0,
    noise: Array | float | None = None,
    scales: Array | None = None,
    start: Hyperparameters | None = None,
    optimize: bool = True,
) -> GaussianProcess:
    """Fit the values `y` at the points `x`, which are (points, axes) and may repeat.

    `trend` is the polynomial's degree, 0 to 2. It is lowered while there are too few points, and
    terms that they cannot tell apart are left out. `noise` is the values' standard deviation, for
    all or for each; it is estimated if None. `scales` has the width of the region of interest on
    each axis, by default the points' extent, and the lengths are expected to be of that order.

    With `start`, the search goes on from those hyperparameters alone, which is several times
    quicker but stays near them. They are taken as they are if `optimize` is false.
    """
    x, y, deviations = _validate_data(x, y, noise)
    if kernel not in get_args(Kernel):
        raise unknown("kernel", kernel, get_args(Kernel))
    if trend not in (0, 1, 2):
        raise InputError(f"The trend's degree must be 0, 1 or 2, not {trend!r}.")
    if start is None and not optimize:
        raise InputError("Give the hyperparameters as `start`, or let them be optimized.")
    extent = np.ptp(x, axis=0) if scales is None else np.broadcast_to(scales, x.shape[1:])
    terms = _trend(x, trend, positive_or(extent))
    columns = terms.columns(x)
    offset = float(y.mean())
    spread = _spread(y, deviations)
    variances = None if deviations is None else (deviations / spread) ** 2
    t = (x - terms.centre) / terms.scales
    likelihood = Likelihood(kernel, t, (y - offset) / spread, columns, variances)

    starts = likelihood.cold_starts()
    if start is not None:
        noise_ratio = max(start.noise / start.amplitude, EVALUATION_ERROR) ** 2
        last = noise_ratio if deviations is None else start.amplitude / spread
        starts = [np.log([*(start.lengths / terms.scales), last])]
    if optimize:
        parameters, cost = likelihood.maximize(starts)
    else:
        parameters, cost = starts[0], likelihood.cost(starts[0])[0]

    lengths, nugget = np.exp(parameters[:-1]) * terms.scales, likelihood.nugget(parameters)
    factors = CholeskyFactors.of(correlations(kernel, x, x, lengths), nugget, columns)
    coefficients, weights, squared_residual = factors.solve(likelihood.y)
    amplitude = spread * float(np.sqrt(likelihood.variance(parameters, squared_residual)))
    if start is not None and not optimize:
        amplitude = start.amplitude
    coefficients *= spread
    coefficients[0] += offset
    hyperparameters = Hyperparameters(
        lengths, amplitude, amplitude * float(np.sqrt(np.mean(nugget)))
    )
    return GaussianProcess(
        kernel, hyperparameters, x, weights * spread, terms, coefficients, cost, factors
    )


def _validate_data(
    x: Array, y: Array, noise: Array | float | None
) -> tuple[Array, Array, Array | None]:
    x, y = as_floats(x, "The points"), as_floats(y, "The values")
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.size:
        raise InputError(
            f"Give the points as (points, axes) and a value for each, not {x.shape} and {y.shape}."
        )
    if noise is None:
        return x, y, None
    deviations = as_floats(noise, "The noise")
    if deviations.shape not in ((), y.shape) or (deviations < 0).any():
        raise InputError("Give the noise as a standard deviation, for all points or for each.")
    return x, y, np.broadcast_to(deviations, y.shape)


def _spread(y: Array, deviations: Array | None) -> float:
    """Return the scale of the values' variation, which is never zero."""
    scale = float(np.abs(y).max()) or 1.0
    noise = 0.0 if deviations is None else float(np.median(deviations))
    return max(scale * float(np.std(y / scale)), noise, EVALUATION_ERROR * scale)


def _trend(x: Array, degree: int, scales: Array) -> Trend:
    """Return the terms up to that degree which the points determine, with some points to spare."""
    count, axes = x.shape
    exponents = np.array([
        np.bincount(np.array(factors, dtype=int), minlength=axes)
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(axes), order)
    ])  # fmt: skip
    centre = (x.min(axis=0) + x.max(axis=0)) / 2
    exponents = exponents[independent_rows(Trend(exponents, centre, scales).columns(x).T)]
    if degree and len(exponents) + _SPARE_POINTS > count:
        return _trend(x, degree - 1, scales)
    return Trend(exponents, centre, scales)
