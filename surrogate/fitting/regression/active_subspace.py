"""Active subspaces: a rotation of the inputs, found from sampled gradients.

Many inputs often act through a few linear combinations. Those are the leading singular vectors of
the sampled gradients (Constantine, Active Subspaces). Here the mean gradient is subtracted first,
since a polynomial fits a linear function at no cost. No direction is dropped: the sparse fit gives
high degrees to the first few, and little more than a linear term to the rest.
"""

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.polynomial import leave_one_out_errors

_MIN_AXES = 8  # with fewer, the inputs' own axes serve as well


def find_rotation(
    t: Array, values: Array, gradients: Array, importance: Array, ridge: float = 0.0
) -> Array | None:
    """Return a matrix for `rotate`, or None if a small trial fit is better without rotation.

    A `ridge` is for points that fill only a part of the cube, whose own axes are then no better.
    """
    axes = t.shape[1]
    if (axes < _MIN_AXES and not ridge) or len(t) < 2 * axes:
        return None
    weights = importance / positive_or(np.ptp(values, axis=0))
    deviations = ((gradients - gradients.mean(axis=0)) * weights[:, None]).reshape(-1, axes)
    directions = np.linalg.eigh(deviations.T @ deviations)[1][:, ::-1]
    directions = directions / np.abs(directions).sum(axis=0)  # so that the cube maps into itself
    rotated = rotate(t, directions), values, rotate_gradients(gradients, directions)
    rotated_error, plain_error = (
        np.linalg.norm(weights * leave_one_out_errors(*data, importance=importance, ridge=ridge))
        for data in (rotated, (t, values, gradients))
    )
    return directions if rotated_error < plain_error else None


def rotate(t: Array, directions: Array | None) -> Array:
    """Return the points in the rotated coordinates, about the centre of the cube."""
    return t if directions is None else 0.5 + (t - 0.5) @ directions


def rotate_gradients(gradients: Array, directions: Array | None) -> Array:
    """Return the gradients with respect to the rotated coordinates."""
    return gradients if directions is None else gradients @ np.linalg.inv(directions).T
