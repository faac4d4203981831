"""Finding the run that is wrong, rather than the neighbours that it spoils.

Under a Gaussian process, the likeliest single outlier is the point whose leave-one-out error is
largest beside that error's own deviation. This holds in a corner too, where errors are larger.
A suspect is confirmed if, without it, the others agree with each other far better than with it.
"""

import numpy as np

from surrogate._arrays import Array
from surrogate.fitting.tabular.design import Design
from surrogate.numerics.gaussian_process.regression import fit_process

_NEIGHBOURS = 100
_MOST_PLACES = 3
_MOST_SUSPECTS = 4  # in one place
_LEAST_SURPRISE = 3.0  # standard deviations, for one more suspect
_CONFIRMING_SURPRISE = 6.0
_CONTRAST = 4.0  # over the largest leave-one-out error of the others
_LEAST_SHOWN = 0.5  # of an outlier's size, in its own error when it is withheld
_NOTABLE_MISS = 0.25  # of the least outlier: it shows in its neighbours' errors by about as much


def find_outliers(
    design: Design, y: Array, misses: Array, *, tested: Array, least: float
) -> dict[int, float]:
    """The points that are off by over `least`, worst first, with what the others say they should
    be. The search starts where the fit's `misses` are largest. Those of the points that were
    `tested` also clear a suspect whom the whole table explains, and only its neighbours do not."""
    places = design.t if design.grid is None else design.grid.indices
    excuses = np.full(len(y), np.inf)
    excuses[tested] = misses[tested] / _LEAST_SHOWN
    misses = misses.copy()
    found: dict[int, float] = {}
    for _ in range(_MOST_PLACES):
        worst = int(misses.argmax())
        if misses[worst] <= _NOTABLE_MISS * least:
            break
        near = np.argsort(((places - places[worst]) ** 2).sum(axis=1))[:_NEIGHBOURS]
        near = near[~np.isin(near, list(found))]
        local = _among(design.t[near], y[near], least)
        own = {int(near[point]): value for point, value in local.items()}
        own = {p: value for p, value in own.items() if abs(value - y[p]) <= excuses[p]}
        if not own:
            break
        found |= own
        misses[near] = 0.0
    return dict(sorted(found.items(), key=lambda item: -abs(item[1] - y[item[0]])))


def _among(t: Array, y: Array, least: float) -> dict[int, float]:
    kept = np.arange(len(t))
    suspects: list[int] = []
    confirmed: dict[int, float] = {}
    errors, variances = fit_process(t, y).leave_one_out()
    while len(suspects) < min(_MOST_SUSPECTS, len(t) // 5):
        surprises = np.abs(errors) / np.sqrt(variances)
        if len(suspects) > 1 and surprises.max() < _LEAST_SURPRISE:
            break
        suspects.append(int(kept[surprises.argmax()]))
        kept = kept[kept != suspects[-1]]
        process = fit_process(t[kept], y[kept], scales=np.ptp(t, axis=0))
        errors, variances = process.leave_one_out()

        expected = process.mean(t[suspects])
        deviations = np.sqrt(process.variance(t[suspects]) + process.hyperparameters.noise**2)
        bar = np.maximum(_CONFIRMING_SURPRISE * deviations, _CONTRAST * np.abs(errors).max())
        is_off = np.abs(expected - y[suspects]) > np.maximum(bar, least)
        if is_off.sum() > len(confirmed):
            confirmed = {p: float(v) for p, v, off in zip(suspects, expected, is_off) if off}
        elif confirmed:
            break
    return confirmed
