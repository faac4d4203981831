"""Algebraic states that fit their equations again, after a reading or an input has jumped.

A limited loop makes those equations piecewise smooth. A full Newton step can then leap from one
limit to the other for ever, and a line search can come to rest at the kink. Here a step is halved
until it helps, and the shortest is taken even if it does not, which carries it over the kink.
"""

import casadi as ca
import numpy as np

from surrogate._arrays import Array

_MOST_STEPS = 200
_SHARES = 0.5 ** np.arange(14)  # of a Newton step
_SOLVED = 1e-11  # of scaled states


def consistent(equations: ca.Function, a: Array, x: Array, p: Array) -> Array:
    """The root of `equations(a, x, p)` near `a`, or `a` itself if none is found."""
    if not a.size:
        return a
    jacobian = equations.factory("slopes", ["i0", "i1", "i2"], ["jac:o0:i0"])

    def residuals(point: Array) -> Array:
        return np.asarray(equations(point, x, p).full().ravel())

    point = a
    for _ in range(_MOST_STEPS):
        misfit, slopes = residuals(point), jacobian(point, x, p).full()
        if not (np.isfinite(misfit).all() and np.isfinite(slopes).all()):
            break
        try:
            step = -np.linalg.solve(slopes, misfit)
        except np.linalg.LinAlgError:
            break
        if np.abs(step).max() <= _SOLVED * max(1.0, np.abs(point).max()):
            return point + step
        for share in _SHARES:
            if np.abs(residuals(point + share * step)).max() < np.abs(misfit).max():
                break
        point = point + share * step
    return a
