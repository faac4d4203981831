"""Outlier detection by standardized leave-one-out residuals of a local Gaussian process.

The likeliest single outlier is the point whose leave-one-out error is largest relative to that
error's standard deviation. This is also true in a corner, where errors are larger, and it singles
out the wrong run from the neighbours whose errors it raises. A suspect is confirmed if the other
points agree far better without it.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.tabular.design import TableDesign
from surrogate.numerics.gaussian_process.regression import fit_gaussian_process

_NEIGHBOURS = 100
_MAX_NEIGHBOURHOODS = 3
_MAX_SUSPECTS = 4  # in one neighbourhood
_SUSPECT_Z_SCORE = 3.0  # standard deviations, for one more suspect
_CONFIRMING_Z_SCORE = 6.0
_CONTRAST = 4.0  # over the largest leave-one-out error of the others
_MIN_SHOWN = 0.5  # of an outlier's deviation, in its own error when it is withheld
# Of the threshold: an outlier shows in its neighbours' errors by about as much.
_NOTABLE_ERROR = 0.25


def find_outliers(
    design: TableDesign, y: Array, point_errors: Array, *, tested: Array, threshold: float
) -> dict[int, float]:
    """Return the expected value of each point that deviates by over `threshold`, worst first.

    The search starts where the fit's `point_errors` are largest. A suspect among the `tested`
    points is cleared if the fit to the whole table predicts it well, although its neighbours alone
    do not.
    """
    coordinates = design.t if design.grid is None else design.grid.indices
    max_deviations = np.full(len(y), np.inf)
    max_deviations[tested] = point_errors[tested] / _MIN_SHOWN
    point_errors = point_errors.copy()
    outliers: dict[int, float] = {}
    for _ in range(_MAX_NEIGHBOURHOODS):
        worst = int(point_errors.argmax())
        if point_errors[worst] <= _NOTABLE_ERROR * threshold:
            break
        near = np.argsort(((coordinates - coordinates[worst]) ** 2).sum(axis=1))[:_NEIGHBOURS]
        near = near[~np.isin(near, list(outliers))]
        local = _local_outliers(design.t[near], y[near], threshold)
        own = {int(near[point]): value for point, value in local.items()}
        own = {p: value for p, value in own.items() if abs(value - y[p]) <= max_deviations[p]}
        if not own:
            break
        outliers |= own
        point_errors[near] = 0.0
    return dict(sorted(outliers.items(), key=lambda item: -abs(item[1] - y[item[0]])))


def _local_outliers(t: Array, y: Array, threshold: float) -> dict[int, float]:
    kept = np.arange(len(t))
    suspects: list[int] = []
    confirmed: dict[int, float] = {}
    errors, variances = fit_gaussian_process(t, y).leave_one_out()
    while len(suspects) < min(_MAX_SUSPECTS, len(t) // 5):
        z_scores = np.abs(errors) / np.sqrt(variances)
        if len(suspects) > 1 and z_scores.max() < _SUSPECT_Z_SCORE:
            break
        suspects.append(int(kept[z_scores.argmax()]))
        kept = kept[kept != suspects[-1]]
        process = fit_gaussian_process(t[kept], y[kept], scales=np.ptp(t, axis=0))
        errors, variances = process.leave_one_out()

        expected = process.mean(t[suspects])
        deviations = np.sqrt(process.variance(t[suspects]) + process.hyperparameters.noise**2)
        cutoff = np.maximum(_CONFIRMING_Z_SCORE * deviations, _CONTRAST * np.abs(errors).max())
        is_outlier = np.abs(expected - y[suspects]) > np.maximum(cutoff, threshold)
        if is_outlier.sum() > len(confirmed):
            confirmed = {p: float(v) for p, v, off in zip(suspects, expected, is_outlier) if off}
        elif confirmed:
            break
    return confirmed
