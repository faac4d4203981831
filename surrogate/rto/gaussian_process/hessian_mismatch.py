"""Rescaling by regression, and a vague quadratic prior, for a model with the wrong Hessian.

A Gaussian process corrects only what its prior makes likely, and a few visits along a valley cannot
be told from a well-conditioned minimum. So the model's cost is rescaled when the visits clearly
require it, and the convergence test assumes nothing about the Hessian.
"""

import numpy as np
from scipy.special import stdtrit

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.kernels import correlations
from surrogate.numerics.gaussian_process.marginal_likelihood import CholeskyFactors
from surrogate.numerics.gaussian_process.regression import GaussianProcess

_RESCALING_THRESHOLD = 3.0  # the factor by which the model's Hessian must be wrong to be rescaled
_CONFIDENCE = 0.99
_NEGLIGIBLE_CHANGE = 1e-5  # of the cost's scale
_PRIOR_DEVIATION = 20.0  # of each coefficient of the quadratic, in scaled inputs and outputs


def rescale_model_cost(
    x: Array, modelled: Array, costs: Array, scale: float
) -> tuple[float, float]:
    """Return the factor on the model's cost, and the scale of the cost's changes.

    The factor is 1 unless a t-test shows that the plant's second derivatives are very different. A
    model whose Hessian is far too large would otherwise rule out any reduction beyond the visits.
    """
    terms = np.c_[np.ones(len(x)), x - x.mean(axis=0)]
    both = np.c_[modelled - modelled.mean(), costs - costs.mean()]
    fitted, _, rank, _ = np.linalg.lstsq(terms, both, rcond=None)
    model_residuals, plant_residuals = (both - terms @ fitted).T  # the residuals from an affine fit
    degrees_of_freedom = len(x) - rank - 1
    if degrees_of_freedom < 1 or np.linalg.norm(model_residuals) <= _NEGLIGIBLE_CHANGE * scale:
        return 1.0, scale
    factor = float(model_residuals @ plant_residuals / (model_residuals @ model_residuals))
    standard_error = (
        np.linalg.norm(plant_residuals - factor * model_residuals)
        / np.linalg.norm(model_residuals)
        / np.sqrt(degrees_of_freedom)
    )
    margin = float(stdtrit(degrees_of_freedom, _CONFIDENCE) * standard_error)
    if factor + margin > 1 / _RESCALING_THRESHOLD and factor - margin < _RESCALING_THRESHOLD:
        return 1.0, scale
    gradient_norm = float(np.linalg.norm(fitted[1:, 1]))
    return max(factor, 0.0), max(
        scale * (abs(factor) + margin), gradient_norm, _NEGLIGIBLE_CHANGE * scale
    )


class VagueQuadraticPrior:
    """Quadratic basis functions with a vague prior, added to a Gaussian process.

    Predictions are of differences from `centre`. See Rasmussen and Williams, Gaussian Processes for
    Machine Learning, section 2.7. The process's own trend would not do, since it drops the terms
    that the points leave undetermined, and those matter here.
    """

    def __init__(self, process: GaussianProcess, centre: Array) -> None:
        self._process, self._centre = process, centre
        hyperparameters, points = process.hyperparameters, process.points
        nugget = (hyperparameters.noise / hyperparameters.amplitude) ** 2
        factors = CholeskyFactors.of(self._correlations(points), nugget, np.ones((len(points), 1)))
        terms = self._terms(points)
        whitened = factors.whiten(terms)
        whitened -= factors.Q @ (factors.Q.T @ whitened)
        self._weights = factors.whiten(whitened, transposed=True)
        prior = np.eye(terms.shape[1]) * hyperparameters.amplitude / _PRIOR_DEVIATION
        # R R' is the covariance of the coefficients over the squared amplitude, for this root R.
        self._root = np.linalg.inv(np.linalg.qr(np.vstack([whitened, prior]), mode="r"))
        self._scores = self._root.T @ (terms.T @ process.weights)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the change of the mean, and the added variance."""
        explained = (self._correlations(x) - self._correlations(self._centre[None])) @ self._weights
        residual = (self._terms(x) - explained) @ self._root
        amplitude = self._process.hyperparameters.amplitude
        return residual @ self._scores, amplitude**2 * np.sum(residual**2, axis=1)

    def _correlations(self, x: Array) -> Array:
        process = self._process
        return correlations(process.kernel, x, process.points, process.hyperparameters.lengths)

    def _terms(self, x: Array) -> Array:
        steps = x - self._centre
        first, second = np.triu_indices(x.shape[1])
        return np.c_[steps, steps[:, first] * steps[:, second]]
