"""Consistent initialization of a DAE by damped Newton steps, after a reading or an input jumps.

A saturating loop makes the algebraic equations piecewise smooth. A full Newton step can then jump
from one bound to the other for ever, and a line search can stall at the kink. Here a step is halved
until it reduces the residual. The shortest step is taken even if it does not, which carries the
iterate over the kink.
"""

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.newton import newton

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

    def damped_step(iterate: Array) -> tuple[Array, float]:
        residual = residuals(iterate)
        step = -np.linalg.solve(jacobian(iterate, x, p).full(), residual)
        error = np.abs(step).max() / max(1.0, np.abs(iterate).max())
        if error <= _STEP_TOLERANCE:
            return step, error
        for fraction in _STEP_FRACTIONS:
            if np.abs(residuals(iterate + fraction * step)).max() < np.abs(residual).max():
                break
        return fraction * step, error

    root = newton(damped_step, a, tolerance=_STEP_TOLERANCE, max_iterations=_MAX_ITERATIONS)
    return a if root is None else root
