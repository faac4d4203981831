"""Coordinates along which a response of many inputs bends, found from its gradients.

Many inputs often act through a few combinations. Those are the leading singular vectors of the
sampled gradients (Constantine, Active Subspaces), here taken about their mean, since a plane costs
a polynomial nothing. No direction is dropped: the sparse fit gives high degrees to the first few,
and little more than a slope to the rest.
"""

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.fitting.regression.polynomial import left_out_errors

_LEAST_AXES = 8  # with fewer, the inputs' own axes serve as well


def choose_directions(t: Array, values: Array, gradients: Array, importance: Array) -> Array | None:
    """A matrix for `turn`, or None if a small trial fit is better along the cube's own axes."""
    axes = t.shape[1]
    if axes < _LEAST_AXES or len(t) < 2 * axes:
        return None
    weights = importance / positive_or(np.ptp(values, axis=0))
    bends = ((gradients - gradients.mean(axis=0)) * weights[:, None]).reshape(-1, axes)
    directions = np.linalg.eigh(bends.T @ bends)[1][:, ::-1]
    directions = directions / np.abs(directions).sum(axis=0)  # so that the cube maps into itself
    turned = turn(t, directions), values, turn_gradients(gradients, directions)
    ours, plain = (
        np.linalg.norm(weights * left_out_errors(*data, importance=importance))
        for data in (turned, (t, values, gradients))
    )
    return directions if ours < plain else None


def turn(t: Array, directions: Array | None) -> Array:
    return t if directions is None else 0.5 + (t - 0.5) @ directions


def turn_gradients(gradients: Array, directions: Array | None) -> Array:
    return gradients if directions is None else gradients @ np.linalg.inv(directions).T
