"""Whether an H from plant data agrees with the step tests.

The cost's true curvature is Juu = Gy' Jyy Gy + sum(Jy_i d²y_i/du²), and its cross terms with the
disturbances have the same two parts. A quadratic in y holds only the first. Where the cost is
mostly prices times flows, the second is the larger, and H = Gy' Jyy is then precise and wrong.
Resampling cannot show that, so these checks look for it.
"""

import numpy as np
from scipy.linalg import eigvalsh

from surrogate._arrays import Array, numbers, positive_or
from surrogate.errors import InputError

_LARGEST_RATIO = 1.5  # of the two curvatures, either way; the estimated loss is off by its square
_LEAST_BEND = 0.05  # a smaller share is what slightly curved measurements would add by themselves
_UNMOVED = 1e-3  # of the largest singular value: the data do not vary in such a direction
_MOST_OUTSIDE = 0.1  # of the gains, which step tests measure only roughly


def checked_curvature(Juu: Array, inputs: int) -> Array:
    found = numbers(Juu, "Juu")
    if found.size != inputs**2:
        raise InputError(
            f"Juu must have the shape {(inputs, inputs)}, like the inputs in the gains."
        )
    square = found.reshape(inputs, inputs)
    return (square + square.T) / 2


def against_gains(z: Array, Gz: Array) -> str | None:
    """The doubt, if the inputs move the scaled measurements z in a way that no rows show."""
    moves = Gz / positive_or(np.linalg.norm(Gz, axis=0))
    directions, strengths, _ = np.linalg.svd(moves, full_matrices=False)
    if len(strengths) < Gz.shape[1] or strengths[-1] <= _UNMOVED * strengths[0]:
        return (
            "The gains do not tell the inputs apart, so no H can set each of them. Add a "
            "measurement that responds to them differently."
        )
    _, spreads, axes = np.linalg.svd(z, full_matrices=False)
    unmoved = axes[spreads < _UNMOVED * spreads[0]]
    if unmoved.size and np.linalg.norm(unmoved @ directions, 2) > _MOST_OUTSIDE:
        return (
            "The gains move the measurements in a direction in which the data never vary. Either "
            "the inputs followed the disturbances in these rows, or the gains have another order "
            "or other units than the measurements."
        )
    return None


def against_curvature(HGy: Array, Juu: Array) -> str | None:
    """The doubt, if the fit's own curvature H Gy is not the measured one in every direction."""
    if np.linalg.eigvalsh(Juu)[0] <= 0:
        return (
            "The step tests show no minimum of the cost, so there is no gradient to hold at zero. "
            "Repeat them with larger steps, nearer to the optimum."
        )
    ratios = eigvalsh(HGy, Juu)
    if ratios[0] >= 1 / _LARGEST_RATIO and ratios[-1] <= _LARGEST_RATIO:
        return None
    worst = ratios[0] if ratios[0] * ratios[-1] < 1 else ratios[-1]
    return (
        f"H contradicts the step tests: it implies {worst:.2g} times the curvature that they "
        "measured, so no loss is estimated. If wider and more precise data do not cure that, the "
        "curvature lies in the measurements themselves: use from_optimal_data or a model."
    )


def against_slopes(HGy: Array, Gz: Array, Jz: Array) -> str | None:
    """Without a measured Juu: the doubt, if the fit's curvature is slight beside its slopes Jz.

    The two are compared over a move of the inputs that shifts z by one standard deviation.
    """
    reach = 1 / positive_or(np.abs(Gz).max(axis=0))
    moves = reach[:, None] * np.linalg.eigh(HGy * np.outer(reach, reach))[1]
    moves /= positive_or(np.abs(Gz @ moves).max(axis=0))
    bends = 0.5 * np.sum(moves * (HGy @ moves), axis=0)
    rises = np.abs(Jz) @ np.abs(Gz @ moves)
    if (bends >= _LEAST_BEND * rises).all():
        return None
    return (
        "The cost is nearly linear in the measurements, so H may miss most of its curvature, and "
        "no loss is estimated. Give Juu, from step tests that record the cost, to check H."
    )
