"""Hyperparameters from a handful of visits, and the evidence that the plant changed among them.

The most likely hyperparameters of four points are often certain and wrong, which would send a plant
over its limits. So they are averaged over a grid instead, under priors that come from the model,
and rounded towards caution. One eigendecomposition for each length serves the whole grid
(Rasmussen and Williams, Gaussian Processes for Machine Learning, section 5.4).

Points are in spans, and values in the model's own change over a span.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from surrogate._arrays import Array
from surrogate.numerics.gaussian_process.kernels import Kernel, correlation, squared_distances
from surrogate.numerics.gaussian_process.regression import Hyperparameters

KERNEL: Kernel = "squared_exponential"

_LENGTHS = 2.0 ** np.arange(-3.5, 2.6, 0.75)
_RATIOS = np.geomspace(3e-7, 1e3, 55)  # of the noise to the amplitude
_STEEPNESS = np.geomspace(1e-3, 1e4, 33)  # the amplitude over the length

# Medians, and widths in the logarithm. The model's slopes may be wrong by about their own size.
_USUAL_LENGTH, _LENGTH_WIDTH = 1.4, 0.6
_USUAL_STEEPNESS, _STEEPNESS_WIDTH = 0.5, 0.7
_USUAL_NOISE = 0.01  # the prior rises slowly up to it, and falls beyond
_NOISE_RISE, _NOISE_FALL = 0.3, 1.0
_LEAST_NOISE = 1e-6  # below it, round-off would choose the length
_CAUTION = 0.5  # standard deviations that are added to the amplitude's logarithm
_USUAL_CHANGE = 0.1
_LEAST_CHANGE = 1e-3  # a smaller one moves no optimum, and passes as noise


class Change(NamedTuple):
    """A jump before the point `first`, and the logarithm of the odds in its favour."""

    log_odds: float
    first: int


class Spectra:
    """The correlations between the points' contrasts, diagonalized for each length.

    Contrasts leave out the constant, about which nothing is assumed.
    """

    def __init__(self, points: Array) -> None:
        self.axes = points.shape[1]
        contrasts = helmert(len(points))
        s = squared_distances(points, points, np.ones(self.axes))
        matrices = contrasts @ correlation(KERNEL, s / _LENGTHS[:, None, None] ** 2) @ contrasts.T
        strengths, directions = np.linalg.eigh(matrices)
        self.rotations = directions.transpose(0, 2, 1) @ contrasts  # (lengths, contrasts, points)
        variances = np.maximum(strengths, 0)[:, None, :] + _RATIOS[:, None] ** 2
        self.precisions = 1 / variances  # (lengths, ratios, contrasts)
        self.log_determinants = np.log(variances).sum(axis=2)


class Evidence:
    """The posterior of one output's hyperparameters, over (lengths, ratios, amplitudes)."""

    def __init__(self, spectra: Spectra, values: Array, noise: float | None) -> None:
        self._spectra = spectra
        self._is_given = noise is not None and noise > 10 * _LEAST_NOISE
        self._count = len(values) - 1
        self._rotated = spectra.rotations @ values
        self._misfits = np.einsum("lrc,lc->lr", spectra.precisions, self._rotated**2)

        lengths, ratios = _LENGTHS[:, None, None], _RATIOS[None, :, None]
        if noise and self._is_given:
            self._amplitudes = noise / ratios * np.ones_like(lengths)
        else:
            self._amplitudes = lengths * _STEEPNESS * np.ones_like(ratios)
        self._noises = self._amplitudes * ratios
        prior = _log_student(lengths / _USUAL_LENGTH, _LENGTH_WIDTH)
        steepness = self._amplitudes / lengths
        prior = prior + _log_student(steepness / _USUAL_STEEPNESS, _STEEPNESS_WIDTH)
        if noise is None:
            excess = np.log(self._noises / _USUAL_NOISE)
            prior = prior + np.minimum(_NOISE_RISE * excess, -_NOISE_FALL * excess)
        elif not self._is_given:  # there is next to none: as little as the kernel allows
            prior = prior - 2 * np.log(self._noises)
        prior = np.where(self._noises < _LEAST_NOISE, -np.inf, prior)
        self._base = prior - self._count * np.log(self._amplitudes)
        self._base -= spectra.log_determinants[:, :, None] / 2
        self._log_weights = self._base - self._misfits[:, :, None] / self._amplitudes**2 / 2

    def hyperparameters(self) -> Hyperparameters:
        """The median length and, for that, a cautious amplitude and the expected noise."""
        weights = np.exp(self._log_weights - self._log_weights.max())
        by_length = np.cumsum(weights.sum(axis=(1, 2)))
        k = int(np.searchsorted(by_length, by_length[-1] / 2))
        shares = weights[k] / weights[k].sum()
        logs = np.log(self._amplitudes[k])
        centre = np.sum(shares * logs)
        spread = np.sqrt(np.sum(shares * (logs - centre) ** 2))
        amplitude = float(np.exp(centre + _CAUTION * spread))
        noise = max(float(np.sum(shares * self._noises[k])), _RATIOS[0] * amplitude)
        return Hyperparameters(np.full(self._spectra.axes, _LENGTHS[k]), amplitude, noise)

    def change(self) -> Change:
        """The likeliest place for a jump in the values, against there being none."""
        none = Change(-np.inf, 0)
        if self._count < 2:
            return none
        spectra = self._spectra
        # Column t is the rotated step that is 1 from point t + 1 on.
        steps = np.cumsum(spectra.rotations[:, :, :0:-1], axis=2)[:, :, ::-1]
        overlaps = (spectra.precisions * self._rotated[:, None, :]) @ steps
        norms = spectra.precisions @ steps**2
        left = np.maximum(self._misfits[:, :, None] - overlaps**2 / norms, 0)

        # The place is chosen on a quick score, with the amplitude at its best and no prior.
        if self._is_given:
            score = self._base - left / self._amplitudes**2 / 2
        else:
            least = self._count * (_LENGTHS[:, None, None] * _STEEPNESS[0]) ** 2
            score = -(self._count * np.log(left + least) + spectra.log_determinants[..., None]) / 2
        best = np.unravel_index(np.argmax(score - np.log(norms) / 2), score.shape)
        size = abs(overlaps[best] / norms[best])
        if size < _LEAST_CHANGE:
            return none

        place = [int(best[2])]
        overlap, norm, rest = overlaps[:, :, place], norms[:, :, place], left[:, :, place]
        widening = 1 + max(size, _USUAL_CHANGE) ** 2 * norm / self._amplitudes**2
        misfit = (rest + overlap**2 / norm / widening) / self._amplitudes**2
        with_jump = self._base - (misfit + np.log(widening)) / 2
        return Change(_log_sum(with_jump) - _log_sum(self._log_weights), place[0] + 1)


def _log_student(ratio: Array, width: float) -> Array:
    """Student's t with four degrees of freedom in the logarithm: its tails give way to evidence."""
    return -2.5 * np.log1p((np.log(ratio) / width) ** 2 / 4)


def _log_sum(logs: Array) -> float:
    largest = logs.max()
    return float(largest + np.log(np.exp(logs - largest).sum()))
