"""Consistency checks of an H from plant data against the gains and the Hessian of step tests.

The cost's true Hessian is Juu = Gy' Jyy Gy + sum(Jy_i d²y_i/du²), and its mixed derivatives with
the disturbances have the same two parts. A quadratic in y contains only the first. Where the cost
is mostly prices times flows, the second is the larger, and H = Gy' Jyy is then precise and wrong.
Resampling cannot show that, so these checks look for it. Each returns a warning's text, or None.
"""

import numpy as np
from scipy.linalg import eigvalsh

from surrogate._arrays import Array, as_floats, positive_or
from surrogate.errors import InputError

_MAX_HESSIAN_RATIO = 1.5  # in either direction; the estimated loss is off by its square
_MIN_QUADRATIC_FRACTION = 0.05  # slightly nonlinear measurements would add this by themselves
_RANK_TOLERANCE = 1e-3  # of the largest singular value: the data do not vary in such a direction
_MAX_UNEXCITED_FRACTION = 0.1  # of the gains, which step tests measure only roughly


def as_hessian(Juu: Array, inputs: int) -> Array:
    """Return Juu as a symmetric matrix with a row for each input."""
    values = as_floats(Juu, "Juu")
    if values.size != inputs**2:
        raise InputError(
            f"Juu must have the shape {(inputs, inputs)}, like the inputs in the gains."
        )
    square = values.reshape(inputs, inputs)
    return (square + square.T) / 2


def gain_conflict(z: Array, Gz: Array) -> str | None:
    """Return a warning if Gz = dz/du lacks rank, or leaves the range of the scaled data z."""
    unit_gains = Gz / positive_or(np.linalg.norm(Gz, axis=0))
    directions, gain_singular_values, _ = np.linalg.svd(unit_gains, full_matrices=False)
    if (
        len(gain_singular_values) < Gz.shape[1]
        or gain_singular_values[-1] <= _RANK_TOLERANCE * gain_singular_values[0]
    ):
        return (
            "The gains do not tell the inputs apart, so no H can set each of them. Add a "
            "measurement that responds to them differently."
        )
    _, data_singular_values, axes = np.linalg.svd(z, full_matrices=False)
    unexcited = axes[data_singular_values < _RANK_TOLERANCE * data_singular_values[0]]
    if unexcited.size and np.linalg.norm(unexcited @ directions, 2) > _MAX_UNEXCITED_FRACTION:
        return (
            "The gains move the measurements in a direction in which the data never vary. Either "
            "the inputs followed the disturbances in these rows, or the gains have another order "
            "or other units than the measurements."
        )
    return None


def hessian_conflict(HGy: Array, Juu: Array) -> str | None:
    """Return a warning if the fitted Hessian H Gy differs from Juu in some direction."""
    if np.linalg.eigvalsh(Juu)[0] <= 0:
        return (
            "The step tests show no minimum of the cost, so there is no gradient to hold at zero. "
            "Repeat them with larger steps, nearer to the optimum."
        )
    ratios = eigvalsh(HGy, Juu)
    if ratios[0] >= 1 / _MAX_HESSIAN_RATIO and ratios[-1] <= _MAX_HESSIAN_RATIO:
        return None
    worst = ratios[0] if ratios[0] * ratios[-1] < 1 else ratios[-1]
    return (
        f"H contradicts the step tests: it implies {worst:.2g} times the Hessian that they "
        "measured, so no loss is estimated. If wider and more precise data do not cure that, the "
        "nonlinearity lies in the measurements themselves: use from_optimal_data or a model."
    )


def linearity_conflict(HGy: Array, Gz: Array, Jz: Array) -> str | None:
    """Return a warning if the fitted Hessian H Gy is small beside the fitted gradient Jz.

    This check serves when no Juu was measured. The quadratic and the linear terms are compared over
    a step in the inputs that shifts z by one standard deviation.
    """
    input_scales = 1 / positive_or(np.abs(Gz).max(axis=0))
    steps = input_scales[:, None] * np.linalg.eigh(HGy * np.outer(input_scales, input_scales))[1]
    steps /= positive_or(np.abs(Gz @ steps).max(axis=0))
    quadratic_terms = 0.5 * np.sum(steps * (HGy @ steps), axis=0)
    linear_terms = np.abs(Jz) @ np.abs(Gz @ steps)
    if (quadratic_terms >= _MIN_QUADRATIC_FRACTION * linear_terms).all():
        return None
    return (
        "The cost is nearly linear in the measurements, so H may miss most of its Hessian, and "
        "no loss is estimated. Give Juu, from step tests that record the cost, to check H."
    )
