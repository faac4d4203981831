"""The rule for the active set: a constraint is active if its multiplier is significant.

A margin of zero is not enough: a trace amount lies on its bound with a multiplier of zero.
Multipliers come from a solver, whose barrier `nlp.kkt_check` removes, or are estimated here from
the stationarity of the Lagrangian (Nocedal and Wright, Numerical Optimization, section 18.3).
"""

import numpy as np
from scipy.optimize import nnls

from surrogate._arrays import Array, positive_or
from surrogate._tolerances import ACTIVE_MARGIN
from surrogate.numerics.linalg.factorization import independent_rows

# Relative to the scales of objective and constraint. A barrier or a proximal term leaves less.
_MIN_MULTIPLIER = 1e-5
_MIN_GRADIENT = 1e-6  # of a constraint's scale: the variables cannot change one with less
# Standard deviations of its noise, within which a search leaves an active constraint.
_NOISY_MARGIN = 10


def is_significant(scaled_multipliers: Array) -> Array:
    """Return whether each multiplier, scaled by the objective and its constraint, is active."""
    return np.asarray(np.abs(scaled_multipliers) > _MIN_MULTIPLIER)


def margin_tolerance(noise: Array | float) -> Array | float:
    """Return how far from zero the scaled margin of an active constraint may be."""
    return ACTIVE_MARGIN + _NOISY_MARGIN * noise


def estimate_multipliers(
    margins: Array, normals: Array, gradient: Array, noise: Array | float = 0.0
) -> Array:
    """Return the multiplier of each inequality at an optimum, which is 0 unless it is active.

    They are the non-negative least-squares solution of gradient + normals' multipliers = 0, over
    the constraints whose `margins` are zero within their `noise`. All arguments are scaled, and a
    margin is positive where its constraint is violated. The active `normals` are independent.
    """
    multipliers, norms = np.zeros(len(margins)), np.linalg.norm(normals, axis=1)
    candidates = np.flatnonzero((margins >= -margin_tolerance(noise)) & (norms > _MIN_GRADIENT))
    if candidates.size:
        components = nnls((normals[candidates] / norms[candidates, None]).T, -gradient)[0]
        multipliers[candidates] = is_significant(components) * components / norms[candidates]
    return multipliers


def independent_subset(multipliers: Array, normals: Array, tolerance: float = 1e-7) -> Array:
    """Return the active constraints whose normals are independent, in ascending order.

    Of dependent ones, those with the largest positive `multipliers` stay. Normals within an angle
    of `tolerance` count as dependent.
    """
    active = np.argsort(-multipliers, kind="stable")[: np.count_nonzero(multipliers > 0)]
    directions = normals[active] / positive_or(np.linalg.norm(normals[active], axis=1))[:, None]
    return np.sort(active[independent_rows(directions, tolerance)])
