"""A least-squares secant update of a noisy simulator's mixed derivatives, which takes no runs.

Central differences give the Jacobian and the Hessians' diagonals at both ends of a step. The part
of the change in the Jacobian that the diagonals leave unexplained is due to the mixed derivatives,
or else to noise. A plain secant update (Dennis and Schnabel, Numerical Methods for Unconstrained
Optimization, chapter 9) fits all of that residual, and so turns noise into second derivatives. This
update weighs the uncertainty of each first derivative against the likely change of the Hessian.
"""

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.derivatives.finite_differences import PointDerivatives
from surrogate.engines.unit_solver import TaylorModel

_PRIOR_CHANGE = 0.3  # of a signal's typical second derivative, from one iterate to the next
_SECOND_DIFFERENCE_VARIANCE = 3  # times the noise variance, for the mean of two of them
# The mean of a second derivative along a step may differ from the mean at the two ends by this
# fraction of its change.
_TRAPEZOID_ERROR = 0.25
_DAMPING = 1e-3  # for a step in one variable, whose own derivative no mixed term can explain


def updated_mixed_derivatives(
    previous: TaylorModel, current: PointDerivatives, steps: Array
) -> Array:
    """Return the updated off-diagonal part of each Hessian, with zeros on the diagonal.

    The step s leads from `previous` to `current`. The calculation scales each variable by its
    difference step in `steps`.
    """
    identity, step_products = np.eye(len(steps)), np.outer(steps, steps)
    s = (current.values[: len(steps)] - previous.position) / steps
    previous_hessians = previous.hessians * step_products
    mixed = previous_hessians * (1 - identity)
    before, after = (
        np.einsum("kii->ki", previous_hessians),
        np.einsum("kii->ki", current.hessians * step_products),
    )
    residual = (current.jacobian - previous.jacobian) * steps - (before + after) / 2 * s - mixed @ s

    variance = previous.noise[:, None] ** 2
    residual_variance = variance * (1 + _SECOND_DIFFERENCE_VARIANCE * s**2)
    residual_variance += (_TRAPEZOID_ERROR * (after - before) * s) ** 2
    prior_variance = _PRIOR_CHANGE**2 * np.mean(previous_hessians**2, axis=(1, 2))[:, None]
    damping = residual_variance / positive_or(prior_variance) + _DAMPING * (1 + s @ s)

    # The change is w s' + s w' off the diagonal, which changes the gradient by sensitivity @ w.
    sensitivity = s @ s * identity + np.outer(s, s) - 2 * np.diag(s**2)
    w = np.linalg.solve(sensitivity + damping[:, :, None] * identity, residual[:, :, None])
    half = w * s * (1 - identity)
    return np.asarray((mixed + half + half.transpose(0, 2, 1)) / step_products)
