"""Bayesian hyperparameters of a Gaussian process on a grid, and the Bayes factor of a jump.

Maximum-likelihood hyperparameters from four points are often overconfident and wrong, which would
make a plant violate its constraints. So they are averaged over a grid instead, under priors that
come from the model, and the amplitude is raised for safety. One eigendecomposition for each length
scale serves the whole grid (Rasmussen and Williams, Gaussian Processes for Machine Learning,
section 5.4).

Points are in input scales, and values in output scales.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.kernels import Kernel, correlation, squared_distances
from surrogate.numerics.gaussian_process.regression import Hyperparameters

KERNEL: Kernel = "squared_exponential"

_LENGTHS = 2.0 ** np.arange(-3.5, 2.6, 0.75)
_NOISE_RATIOS = np.geomspace(3e-7, 1e3, 55)  # of the noise to the amplitude
_GRADIENT_SCALES = np.geomspace(1e-3, 1e4, 33)  # the amplitude over the length

# Medians of the priors, and their scales in the logarithm. The error of the model's gradients may
# be about as large as the gradients themselves.
_PRIOR_LENGTH, _LENGTH_LOG_SCALE = 1.4, 0.6
_PRIOR_GRADIENT, _GRADIENT_LOG_SCALE = 0.5, 0.7
_PRIOR_NOISE = 0.01  # the prior rises slowly up to it, and falls beyond
_NOISE_RISE, _NOISE_FALL = 0.3, 1.0
_MIN_NOISE = 1e-6  # below it, round-off would choose the length
_AMPLITUDE_MARGIN = 0.5  # standard deviations that are added to the amplitude's logarithm
_PRIOR_JUMP = 0.1
_MIN_JUMP = 1e-3  # a smaller one moves no optimum, and passes as noise


class ChangePoint(NamedTuple):
    """A jump before the point `first`, and the logarithm of the odds in its favour."""

    log_odds: float
    first: int


class KernelSpectra:
    """Eigendecompositions of the correlations of the points' contrasts, for each length scale.

    Contrasts leave out the constant, about which nothing is assumed.
    """

    def __init__(self, points: Array) -> None:
        self.axes = points.shape[1]
        contrasts = helmert(len(points))
        s = squared_distances(points, points, np.ones(self.axes))
        matrices = contrasts @ correlation(KERNEL, s / _LENGTHS[:, None, None] ** 2) @ contrasts.T
        eigenvalues, eigenvectors = np.linalg.eigh(matrices)
        self.rotations = eigenvectors.transpose(0, 2, 1) @ contrasts  # (lengths, contrasts, points)
        variances = np.maximum(eigenvalues, 0)[:, None, :] + _NOISE_RATIOS[:, None] ** 2
        self.precisions = 1 / variances  # (lengths, ratios, contrasts)
        self.log_determinants = np.log(variances).sum(axis=2)


class HyperparameterPosterior:
    """The posterior of one output's hyperparameters, over (lengths, ratios, amplitudes)."""

    def __init__(self, spectra: KernelSpectra, values: Array, noise: float | None) -> None:
        self._spectra = spectra
        self._is_noise_given = noise is not None and noise > 10 * _MIN_NOISE
        self._count = len(values) - 1
        self._rotated = spectra.rotations @ values
        self._quadratic_forms = np.einsum("lrc,lc->lr", spectra.precisions, self._rotated**2)

        lengths, ratios = _LENGTHS[:, None, None], _NOISE_RATIOS[None, :, None]
        if noise and self._is_noise_given:
            self._amplitudes = noise / ratios * np.ones_like(lengths)
        else:
            self._amplitudes = lengths * _GRADIENT_SCALES * np.ones_like(ratios)
        self._noises = self._amplitudes * ratios
        prior = _log_student(lengths / _PRIOR_LENGTH, _LENGTH_LOG_SCALE)
        gradient_scales = self._amplitudes / lengths
        prior = prior + _log_student(gradient_scales / _PRIOR_GRADIENT, _GRADIENT_LOG_SCALE)
        if noise is None:
            excess = np.log(self._noises / _PRIOR_NOISE)
            prior = prior + np.minimum(_NOISE_RISE * excess, -_NOISE_FALL * excess)
        elif not self._is_noise_given:  # almost no noise: as little as the kernel allows
            prior = prior - 2 * np.log(self._noises)
        prior = np.where(self._noises < _MIN_NOISE, -np.inf, prior)
        self._log_base = prior - self._count * np.log(self._amplitudes)
        self._log_base -= spectra.log_determinants[:, :, None] / 2
        self._log_weights = (
            self._log_base - self._quadratic_forms[:, :, None] / self._amplitudes**2 / 2
        )

    def hyperparameters(self) -> Hyperparameters:
        """Return the median length scale, with a conservative amplitude and the expected noise."""
        weights = np.exp(self._log_weights - self._log_weights.max())
        by_length = np.cumsum(weights.sum(axis=(1, 2)))
        k = int(np.searchsorted(by_length, by_length[-1] / 2))
        probabilities = weights[k] / weights[k].sum()
        logs = np.log(self._amplitudes[k])
        centre = np.sum(probabilities * logs)
        deviation = np.sqrt(np.sum(probabilities * (logs - centre) ** 2))
        amplitude = float(np.exp(centre + _AMPLITUDE_MARGIN * deviation))
        noise = max(float(np.sum(probabilities * self._noises[k])), _NOISE_RATIOS[0] * amplitude)
        return Hyperparameters(np.full(self._spectra.axes, _LENGTHS[k]), amplitude, noise)

    def change_point(self) -> ChangePoint:
        """Return the likeliest jump in the values, with its odds against there being none."""
        no_change = ChangePoint(-np.inf, 0)
        if self._count < 2:
            return no_change
        spectra = self._spectra
        # Column t is the rotated step that is 1 from point t + 1 on.
        steps = np.cumsum(spectra.rotations[:, :, :0:-1], axis=2)[:, :, ::-1]
        overlaps = (spectra.precisions * self._rotated[:, None, :]) @ steps
        norms = spectra.precisions @ steps**2
        residual_forms = np.maximum(self._quadratic_forms[:, :, None] - overlaps**2 / norms, 0)

        # The index is chosen by the profile likelihood: the best amplitude, and no prior.
        if self._is_noise_given:
            score = self._log_base - residual_forms / self._amplitudes**2 / 2
        else:
            floor = self._count * (_LENGTHS[:, None, None] * _GRADIENT_SCALES[0]) ** 2
            score = (
                -(
                    self._count * np.log(residual_forms + floor)
                    + spectra.log_determinants[..., None]
                )
                / 2
            )
        best = np.unravel_index(np.argmax(score - np.log(norms) / 2), score.shape)
        jump = abs(overlaps[best] / norms[best])
        if jump < _MIN_JUMP:
            return no_change

        index = [int(best[2])]
        overlap, norm, residual_form = (
            overlaps[:, :, index],
            norms[:, :, index],
            residual_forms[:, :, index],
        )
        variance_ratio = 1 + max(jump, _PRIOR_JUMP) ** 2 * norm / self._amplitudes**2
        quadratic_form = (residual_form + overlap**2 / norm / variance_ratio) / self._amplitudes**2
        with_jump = self._log_base - (quadratic_form + np.log(variance_ratio)) / 2
        return ChangePoint(_log_sum_exp(with_jump) - _log_sum_exp(self._log_weights), index[0] + 1)


def _log_student(ratio: Array, log_scale: float) -> Array:
    """Return the log density of Student's t (4 degrees of freedom) for the logarithm of `ratio`.

    The heavy tails let the data overrule the prior. The constant term is left out.
    """
    return -2.5 * np.log1p((np.log(ratio) / log_scale) ** 2 / 4)


def _log_sum_exp(logs: Array) -> float:
    largest = logs.max()
    return float(largest + np.log(np.exp(logs - largest).sum()))
