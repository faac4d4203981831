"""Newton's method on one square system. `continuation.corrector` solves many at once."""

from collections.abc import Callable

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.numerics.linalg.factorization import SingularError

# From an iterate to its step, damped or not, and to the relative error that judges convergence.
NewtonStep = Callable[[Array], tuple[Array, float]]


def newton(
    step_at: NewtonStep,
    z: Array,
    *,
    tolerance: float = SOLVE_ACCURACY,
    acceptable: float = 0.0,
    max_error: float = np.inf,
    max_iterations: int = 25,
) -> Array | None:
    """Return the solution that the steps reach from z, or None if they reach none.

    An error above `max_error`, or a singular Jacobian, ends the iteration. If round-off keeps the
    error above the `tolerance`, the last iterate is still returned if its error is `acceptable`.
    """
    with np.errstate(all="ignore"):
        for _ in range(max_iterations):
            try:
                step, error = step_at(z)
            except (SingularError, np.linalg.LinAlgError):
                return None
            if not (error <= max_error and np.isfinite(step).all()):
                return None
            z = z + step
            if error <= tolerance:
                return z
    return z if error <= acceptable else None
