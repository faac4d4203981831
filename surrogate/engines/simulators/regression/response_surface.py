"""Gaussian process regression of all of a simulator's results.

Each result is a Gaussian process in the inputs and the disturbances, with a noise term. The
regression averages over the noise, so its derivatives are far more accurate than finite
differences. The kernel has one length scale for each axis, so it fits a narrow valley well only if
the axes are rotated along the valley.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import PointDerivatives
from surrogate.numerics.gaussian_process.regression import GaussianProcess, fit_gaussian_process

_JITTER = 1e-12  # of the summed variances: avoids 0 / 0 at a point without variance or noise


class ResponseSurface:
    """One Gaussian process for each result, as a function of x @ `rotation`.

    The signals are the variables x and then the results.
    """

    def __init__(self, processes: Sequence[GaussianProcess], rotation: Array) -> None:
        self._rotation = rotation
        self.processes, self._points = list(processes), processes[0].points
        self._trend = processes[0].trend
        self._inverse_squared_lengths = np.array(
            [p.hyperparameters.lengths**-2.0 for p in processes]
        )
        self._weights = np.array([p.weights for p in processes])
        self._coefficients = np.array([p.coefficients for p in processes])

    @classmethod
    def fit(
        cls,
        runs: Array,
        scale: Array,
        *,
        earlier: Self | None = None,
        rotation: Array | None = None,
    ) -> Self:
        """Fit the surface to `runs`, which has one row of signals for each run.

        The hyperparameters start from those of an `earlier` surface, which is quicker. `rotation`
        turns the axes.
        """
        x, results = np.hsplit(runs, [len(scale)])
        rotation = np.eye(len(scale)) if rotation is None else rotation
        starts = (
            [p.hyperparameters for p in earlier.processes] if earlier else [None] * results.shape[1]
        )
        processes = [
            fit_gaussian_process(
                x @ rotation, y, kernel="squared_exponential", trend=1, scales=scale, start=start
            )
            for y, start in zip(results.T, starts)
        ]
        return cls(processes, rotation)

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """Return the signals and their Jacobian at x.

        Solvers call this often, so it evaluates all processes together.
        """
        rotated = x @ self._rotation
        offsets, trend = rotated - self._points, self._trend
        terms = self._weights * np.exp(-0.5 * self._inverse_squared_lengths @ offsets.T**2)
        values = terms.sum(axis=1) + self._coefficients @ trend.columns(rotated[None])[0]
        jacobian = (
            self._coefficients @ (trend.exponents / trend.scales)
            - terms @ offsets * self._inverse_squared_lengths
        )
        return np.concatenate([x, values]), np.vstack([np.eye(len(x)), jacobian @ self._rotation.T])

    def derivatives_at(self, x: Array) -> PointDerivatives:
        """Return the signals at x with their first and second derivatives."""
        rotation = self._rotation
        hessians = [
            rotation @ process.hessian(x @ rotation) @ rotation.T for process in self.processes
        ]
        return PointDerivatives(
            *self.linearize(x), np.concatenate([np.zeros((len(x),) * 3), *hessians])
        )

    @property
    def noise(self) -> Array:
        """The standard deviation of each signal's noise, as the regression estimates it."""
        return np.r_[
            np.zeros(self._points.shape[1]), [p.hyperparameters.noise for p in self.processes]
        ]

    def uncertainty(self, x: Array) -> Array:
        """Return the posterior standard deviation of each signal at x."""
        variances = [process.variance(x @ self._rotation)[0] for process in self.processes]
        return np.sqrt(np.r_[np.zeros(len(x)), variances])

    def select_infill_points(self, candidates: Array, columns: Sequence[int], count: int) -> Array:
        """Select `count` infill points greedily, by the posterior variance of the `columns`.

        Each point is the most uncertain candidate, given runs at the points before it. The
        selection needs no results, since a Gaussian process's variance depends only on where it was
        sampled.
        """
        processes = [self.processes[k - candidates.shape[1]] for k in columns]
        covariances = np.array(
            [process.covariance(candidates @ self._rotation) for process in processes]
        )
        noise_variances = np.array([process.hyperparameters.noise**2 for process in processes])
        total_variances = np.einsum("kii->k", covariances)[:, None] + np.finfo(float).tiny
        chosen: list[int] = []
        for _ in range(min(count, len(candidates))):
            variances = np.maximum(np.einsum("kii->ki", covariances), 0.0)
            scores = (variances / total_variances).sum(axis=0)
            scores[chosen] = -1.0
            chosen.append(best := int(scores.argmax()))
            deviations = np.sqrt(
                variances[:, best] + noise_variances + _JITTER * total_variances[:, 0]
            )
            updates = covariances[:, best] / deviations[:, None]
            covariances -= updates[:, :, None] * updates[:, None]
        return candidates[chosen]
