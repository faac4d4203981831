"""Consistent initialization of a DAE by damped Newton steps, after a reading or an input jumps.

A saturating loop makes the algebraic equations piecewise smooth. A full Newton step can then jump
from one bound to the other for ever, and a line search can stall at the kink. Here a step is halved
until it reduces the residual. The shortest step is taken even if it does not, which carries the
iterate over the kink.
"""

import casadi as ca
import numpy as np

from surrogate._arrays import Array

_MAX_ITERATIONS = 200
_STEP_FRACTIONS = 0.5 ** np.arange(14)  # of a Newton step
_STEP_TOLERANCE = 1e-11  # of scaled states


def solve_algebraic_states(equations: ca.Function, a: Array, x: Array, p: Array) -> Array:
    """Return the root of `equations(a, x, p)` near `a`, or `a` itself if none is found."""
    if not a.size:
        return a
    jacobian = equations.factory("jacobian", ["i0", "i1", "i2"], ["jac:o0:i0"])

    def residuals(iterate: Array) -> Array:
        return np.asarray(equations(iterate, x, p).full().ravel())

    iterate = a
    for _ in range(_MAX_ITERATIONS):
        residual, matrix = residuals(iterate), jacobian(iterate, x, p).full()
        if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
            break
        try:
            step = -np.linalg.solve(matrix, residual)
        except np.linalg.LinAlgError:
            break
        if np.abs(step).max() <= _STEP_TOLERANCE * max(1.0, np.abs(iterate).max()):
            return iterate + step
        for fraction in _STEP_FRACTIONS:
            if np.abs(residuals(iterate + fraction * step)).max() < np.abs(residual).max():
                break
        iterate = iterate + fraction * step
    return a
