"""One smooth model of all of a simulator's results, learnt from its runs.

Each result is a Gaussian process in the inputs and the disturbances, with a noise term. So the
model averages over noise, and its slopes are far better than finite differences. A process has a
length for each axis, so it follows a narrow valley well only on axes that are turned along it.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from surrogate._arrays import Array
from surrogate.engines.simulators.derivatives.finite_differences import Taylor
from surrogate.numerics.gaussian_process.regression import GaussianProcess, fit_process

_JITTER = 1e-12  # of the summed variances, which keeps a point without doubt or noise harmless


class ResponseSurface:
    """As everywhere, the signals are the variables x and then the results.

    The processes are functions of x @ `turn`.
    """

    def __init__(self, processes: Sequence[GaussianProcess], turn: Array) -> None:
        self._turn = turn
        self.processes, self._points = list(processes), processes[0].points
        self._trend = processes[0].trend
        self._rates = np.array([p.hyperparameters.lengths**-2.0 for p in processes])
        self._weights = np.array([p.weights for p in processes])
        self._coefficients = np.array([p.coefficients for p in processes])

    @classmethod
    def fit(
        cls, runs: Array, scale: Array, *, earlier: Self | None = None, turn: Array | None = None
    ) -> Self:
        """`runs` has a row of signals for each. An `earlier` model makes this quicker."""
        x, results = np.hsplit(runs, [len(scale)])
        turn = np.eye(len(scale)) if turn is None else turn
        starts = (
            [p.hyperparameters for p in earlier.processes] if earlier else [None] * results.shape[1]
        )
        processes = [
            fit_process(
                x @ turn, y, kernel="squared_exponential", trend=1, scales=scale, start=start
            )
            for y, start in zip(results.T, starts)
        ]
        return cls(processes, turn)

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """The signals and their slopes at one point. Solvers call this often, so it takes all
        processes together."""
        turned = x @ self._turn
        offsets, trend = turned - self._points, self._trend
        terms = self._weights * np.exp(-0.5 * self._rates @ offsets.T**2)
        values = terms.sum(axis=1) + self._coefficients @ trend.columns(turned[None])[0]
        slopes = (
            self._coefficients @ (trend.exponents / trend.scales) - terms @ offsets * self._rates
        )
        return np.concatenate([x, values]), np.vstack([np.eye(len(x)), slopes @ self._turn.T])

    def expand(self, x: Array) -> Taylor:
        turn = self._turn
        bends = [turn @ process.hessian(x @ turn) @ turn.T for process in self.processes]
        return Taylor(*self.linearize(x), np.concatenate([np.zeros((len(x),) * 3), *bends]))

    @property
    def noise(self) -> Array:
        """The standard deviation of what the runs show of each signal, and the model does not."""
        return np.r_[
            np.zeros(self._points.shape[1]), [p.hyperparameters.noise for p in self.processes]
        ]

    def doubt(self, x: Array) -> Array:
        """The standard deviation of the model's own error at x."""
        variances = [process.variance(x @ self._turn)[0] for process in self.processes]
        return np.sqrt(np.r_[np.zeros(len(x)), variances])

    def least_known(self, candidates: Array, columns: Sequence[int], count: int) -> Array:
        """The candidates at which runs would teach most about the signals in these `columns`.

        Each is the most uncertain once those before it have been run. That needs no results, since
        a process's variance depends only on where it was measured.
        """
        processes = [self.processes[k - candidates.shape[1]] for k in columns]
        covariances = np.array(
            [process.covariance(candidates @ self._turn) for process in processes]
        )
        noises = np.array([process.hyperparameters.noise**2 for process in processes])
        sizes = np.einsum("kii->k", covariances)[:, None] + np.finfo(float).tiny
        chosen: list[int] = []
        for _ in range(min(count, len(candidates))):
            variances = np.maximum(np.einsum("kii->ki", covariances), 0.0)
            doubts = (variances / sizes).sum(axis=0)
            doubts[chosen] = -1.0
            chosen.append(best := int(doubts.argmax()))
            spreads = np.sqrt(variances[:, best] + noises + _JITTER * sizes[:, 0])
            lessons = covariances[:, best] / spreads[:, None]
            covariances -= lessons[:, :, None] * lessons[:, None]
        return candidates[chosen]
