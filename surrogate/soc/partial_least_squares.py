"""Partial least squares (PLS) regression of one response, by the NIPALS algorithm."""

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import EVALUATION_ERROR

_RANK_TOLERANCE = 1e-9  # of the largest singular value; a component below it would fit round-off


def pls_coefficients(X: Array, y: Array, max_components: int) -> Array:
    """Return the coefficients of y on the centred X for 1 to `max_components`, a column for each.

    A component has the weights w = X' y and the scores t = X w, and is then deflated from X and y.
    Once the rank of X is used up, or y is fitted exactly, the remaining columns repeat the last.
    """
    X, y = X - X.mean(axis=0), y - y.mean()
    singular_values = np.linalg.svd(X, compute_uv=False)
    rank = int(np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0]))
    negligible_residual = EVALUATION_ERROR * y.std()
    # The rotations give the same scores from the undeflated X as the weights from the deflated X.
    rotations, x_loadings = np.zeros((2, X.shape[1], max_components))
    y_loadings = np.zeros(max_components)
    for k in range(min(max_components, rank)):
        w = X.T @ y
        if np.abs(y).max() <= negligible_residual or not w.any():
            break
        w /= np.linalg.norm(w)
        t = X @ w
        rotations[:, k] = w - rotations @ (w @ x_loadings)
        x_loadings[:, k], y_loadings[k] = t @ X / (t @ t), t @ y / (t @ t)
        X, y = X - np.outer(t, x_loadings[:, k]), y - y_loadings[k] * t
    return np.cumsum(rotations * y_loadings, axis=1)
