"""First-order variance-based sensitivity indices, estimated from rows that are given.

The index of an input x on a result y is S = Var(E[y | x]) / Var(y). As in Plischke's EASI
(Reliab. Eng. Syst. Saf. 95, 2010), E[y | x] is a short cosine series in the rank of x. The
series is fitted by least squares, so that ties are allowed: on a grid it gives the mean of each
level. The bias correction is that of Tissot and Prieur (same journal, 107, 2012).
"""

from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array

MIN_SAMPLE_ROWS = 30  # with fewer, the margin covers most of the range from 0 to 1
_MIN_HARMONICS, _MAX_HARMONICS = 4, 40
_STANDARD_ERRORS = 2  # in a margin, for about 95 % confidence


@dataclass(frozen=True)
class SensitivityIndices:
    """First-order indices and their margins of error, each by result and then by input."""

    values: Array
    margins: Array


def first_order_indices(inputs: Array, results: Array, *, is_grid: bool) -> SensitivityIndices:
    """Return the fraction of each result's variance that each input explains alone.

    Both matrices have a row for each scenario, and no result may be constant. The margins are those
    of a random sample. A grid has no sampling error, so its indices are not corrected and their
    margins are NaN.
    """
    count = len(inputs)
    y = (results - results.mean(axis=0)) / results.std(axis=0)
    harmonics = min(max(round(count ** (1 / 3)), _MIN_HARMONICS), _MAX_HARMONICS)
    values, margins = np.full((2, y.shape[1], inputs.shape[1]), np.nan)
    for k, x in enumerate(inputs.T):
        means, terms = _conditional_means(x, y, _MAX_HARMONICS if is_grid else harmonics)
        index = np.mean(means**2, axis=0)
        if not is_grid:
            # Each term of the series also fits 1 / (count - 1) of the variance that x leaves.
            index -= terms / (count - 1 - terms) * (1 - index)
            influence = (2 * y - means) * means - index * y**2
            # The second part is the variance of that chance fit, which dominates where S is 0.
            variance = influence.var(axis=0) / count + 2 * terms * ((1 - index) / count) ** 2
            margins[:, k] = _STANDARD_ERRORS * np.sqrt(variance)
        values[:, k] = np.clip(index, 0, 1)
    return SensitivityIndices(values, margins)


def largest_rank_correlation(inputs: Array) -> float:
    """Return the largest magnitude of Spearman's correlation between two columns that vary."""
    ranks = [_ranks(x)[0] for x in inputs.T if np.ptp(x) > 0]
    return float(np.abs(np.triu(np.corrcoef(ranks), 1)).max()) if len(ranks) > 1 else 0.0


def _conditional_means(x: Array, y: Array, max_harmonics: int) -> tuple[Array, int]:
    """Return E[y | x] in each row, and the number of harmonics that were fitted."""
    ranks, levels = _ranks(x)
    harmonics = min(max_harmonics, levels - 1)
    basis = np.cos(np.pi * np.outer(ranks, np.arange(harmonics + 1)))
    # The basis is orthogonal but for ties, so the normal equations are well conditioned.
    coefficients = np.linalg.lstsq(basis.T @ basis, basis.T @ y, rcond=None)[0]
    return basis @ coefficients, harmonics


def _ranks(x: Array) -> tuple[Array, int]:
    """Return the mid-ranks of the values, scaled to (0, 1), and the number of distinct values."""
    _, level, counts = np.unique(x, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(x))[level], len(counts)
