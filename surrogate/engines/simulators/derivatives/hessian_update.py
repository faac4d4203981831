"""Keeping a noisy simulator's mixed curvatures up to date, without any runs of their own.

Central differences give the slopes and the pure curvatures at both ends of a move. What those leave
unexplained of the change in the slopes is due to the mixed curvatures, or else to noise. A secant
update (Dennis and Schnabel, Numerical Methods for Unconstrained Optimization, chapter 9) believes
all of it, and so turns noise into curvature. Here it is a least-squares estimate instead, which
weighs the doubt in each slope against how much the curvatures are likely to have changed.
"""

import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.engines.simulators.derivatives.finite_differences import Taylor
from surrogate.engines.unit_solver import TaylorModel

_LIKELY_CHANGE = 0.3  # of a signal's typical curvature, from one site to the next
_BEND_VARIANCE = 3  # times the noise's, for the mean of two second differences
_UNEVEN_BEND = 0.25  # of a pure curvature's change: how far its mean may be from that of the ends
_DAMPING = 1e-3  # no mixed term can explain a slope along a move of that one variable


def updated_mixed_derivatives(previous: TaylorModel, here: Taylor, steps: Array) -> Array:
    """With zeros on the diagonal. Inside, each variable is measured in its difference step."""
    identity, areas = np.eye(len(steps)), np.outer(steps, steps)
    move = (here.values[: len(steps)] - previous.position) / steps
    known = previous.curvatures * areas
    mixed = known * (1 - identity)
    before, after = np.einsum("kii->ki", known), np.einsum("kii->ki", here.curvatures * areas)
    surprise = (here.slopes - previous.slopes) * steps - (before + after) / 2 * move - mixed @ move

    variance = previous.noise[:, None] ** 2
    doubt = variance * (1 + _BEND_VARIANCE * move**2)
    doubt += (_UNEVEN_BEND * (after - before) * move) ** 2
    likely = _LIKELY_CHANGE**2 * np.mean(known**2, axis=(1, 2))[:, None]
    damping = doubt / positive_or(likely) + _DAMPING * (1 + move @ move)

    # The change is w s' + s w' off the diagonal, for the move s. It changes the slopes by effect w.
    effect = move @ move * identity + np.outer(move, move) - 2 * np.diag(move**2)
    w = np.linalg.solve(effect + damping[:, :, None] * identity, surprise[:, :, None])
    half = w * move * (1 - identity)
    return np.asarray((mixed + half + half.transpose(0, 2, 1)) / areas)
