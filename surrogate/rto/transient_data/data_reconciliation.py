"""Steady-state data reconciliation (Cadavid, eq. 5.15).

The measurements are corrected, by weighted least squares, until the balances close. The sum of
squares is chi-squared, with a degree of freedom for each balance that no unmeasured value uses up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import chdtrc

from surrogate._arrays import numbers, positive_or
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import Functions


@dataclass(frozen=True)
class Reconciled:
    """A small `p_value` says that noise alone cannot explain the corrections: suspect a sensor."""

    values: dict[str, float]
    statistic: float
    p_value: float | None


def reconcile(
    measured: Mapping[str, float],
    noise: Mapping[str, float] | float,
    balances: Callable[[dict[str, Any]], Sequence[Any]],
    *,
    unmeasured: Mapping[str, float] | None = None,
) -> Reconciled:
    """The values closest to `measured`, weighted by their `noise`, that make all `balances` zero.

    `balances` gets a CasADi symbol for each name. `unmeasured` values are estimated from guesses.
    """
    given = {**measured, **(unmeasured or {})}
    levels = noise if isinstance(noise, Mapping) else dict.fromkeys(measured, noise)
    if set(levels) != set(measured) or len(given) != len(measured) + len(unmeasured or ()):
        raise InputError(
            f"Give a noise for each of {listing(measured)}, and other names to the unmeasured."
        )
    start = numbers(list(given.values()), "The values")
    sigma = numbers([levels[name] for name in measured], "The noise")
    if (sigma <= 0).any():
        raise InputError("The noise must be above zero. Write an exact value into the balances.")
    count = len(measured)
    x = ca.SX.sym("x", len(given))
    g = ca.vertcat(*balances(dict(zip(given, ca.vertsplit(x)))))
    scale = np.r_[sigma, positive_or(np.abs(start[count:]))]
    nlp = ScaledIpopt(Functions(x, ca.sumsqr((x[:count] - start[:count]) / sigma), g), start, scale)
    free = np.full(len(start), np.inf)
    zero = np.zeros(g.numel())
    found = nlp.solve(start, (-free, free), (zero, zero))
    if not found.ok:
        raise SolveError(
            f"The balances cannot all be met (Ipopt: {found.status}). Check that they agree."
        )
    slopes = ca.Function("slopes", [x], [ca.jacobian(g, x)])(found.x).full() * scale
    slopes /= positive_or(np.abs(slopes).max(axis=1, keepdims=True))
    estimated = len(given) - count
    if estimated and np.linalg.matrix_rank(slopes[:, count:]) < estimated:
        raise InputError(
            f"The balances do not determine {listing(unmeasured or ())}. Add one, or measure more."
        )
    spare = int(np.linalg.matrix_rank(slopes)) - estimated
    p_value = float(chdtrc(spare, found.objective)) if spare else None
    return Reconciled(dict(zip(given, found.x.tolist())), found.objective, p_value)
