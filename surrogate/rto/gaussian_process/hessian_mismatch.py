"""Two guards against a model whose cost has quite the wrong curvature.

A Gaussian process corrects what its prior thinks likely, and a few visits along a valley look just
like a round bowl. So the model's cost is rescaled when the visits clearly ask for that, and the
test of convergence leaves the whole curvature open.
"""

import numpy as np
from scipy.special import stdtrit

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.kernels import correlations
from surrogate.numerics.gaussian_process.marginal_likelihood import CholeskyFactors
from surrogate.numerics.gaussian_process.regression import GaussianProcess

_FAR_OFF = 3.0  # the factor by which the model's curvature must be wrong to be rescaled
_CONFIDENCE = 0.99
_ROUND_OFF = 1e-5  # of the cost's size
_OPEN = 20.0  # sizes: the prior deviation of each coefficient of a quadratic, in spans


def weigh_model(x: Array, modelled: Array, costs: Array, size: float) -> tuple[float, float]:
    """The factor on the model's cost, and the size of the cost's changes.

    The factor is 1 unless the visits clearly show quite another curvature. A model that is far too
    curved would otherwise rule out every gain beyond the visits.
    """
    terms = np.c_[np.ones(len(x)), x - x.mean(axis=0)]
    both = np.c_[modelled - modelled.mean(), costs - costs.mean()]
    fitted, _, rank, _ = np.linalg.lstsq(terms, both, rcond=None)
    ours, theirs = (both - terms @ fitted).T  # what is left of each beyond a plane
    spare = len(x) - rank - 1
    if spare < 1 or np.linalg.norm(ours) <= _ROUND_OFF * size:
        return 1.0, size
    factor = float(ours @ theirs / (ours @ ours))
    error = np.linalg.norm(theirs - factor * ours) / np.linalg.norm(ours) / np.sqrt(spare)
    margin = float(stdtrit(spare, _CONFIDENCE) * error)
    if factor + margin > 1 / _FAR_OFF and factor - margin < _FAR_OFF:
        return 1.0, size
    slope = float(np.linalg.norm(fitted[1:, 1]))
    return max(factor, 0.0), max(size * (abs(factor) + margin), slope, _ROUND_OFF * size)


class OpenQuadratic:
    """What a quadratic with a very wide prior adds to a process, for differences from `centre`.

    See Rasmussen and Williams, Gaussian Processes for Machine Learning, section 2.7. A trend of the
    process's own would not do, since that drops the very terms which the points leave open.
    """

    def __init__(self, process: GaussianProcess, centre: Array) -> None:
        self._process, self._centre = process, centre
        found, points = process.hyperparameters, process.points
        nugget = (found.noise / found.amplitude) ** 2
        factors = CholeskyFactors.of(self._near(points), nugget, np.ones((len(points), 1)))
        terms = self._terms(points)
        whitened = factors.whiten(terms)
        whitened -= factors.Q @ (factors.Q.T @ whitened)
        self._weights = factors.whiten(whitened, transposed=True)
        prior = np.eye(terms.shape[1]) * found.amplitude / _OPEN
        # Its product with its own transpose is the coefficients' covariance, over the amplitude's.
        self._root = np.linalg.inv(np.linalg.qr(np.vstack([whitened, prior]), mode="r"))
        self._scores = self._root.T @ (terms.T @ process.weights)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The change of the mean, and the added variance."""
        explained = (self._near(x) - self._near(self._centre[None])) @ self._weights
        left = (self._terms(x) - explained) @ self._root
        amplitude = self._process.hyperparameters.amplitude
        return left @ self._scores, amplitude**2 * np.sum(left**2, axis=1)

    def _near(self, x: Array) -> Array:
        process = self._process
        return correlations(process.kernel, x, process.points, process.hyperparameters.lengths)

    def _terms(self, x: Array) -> Array:
        moves = x - self._centre
        first, second = np.triu_indices(x.shape[1])
        return np.c_[moves, moves[:, first] * moves[:, second]]
