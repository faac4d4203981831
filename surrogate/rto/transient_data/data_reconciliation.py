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

from surrogate._arrays import as_floats, positive_or
from surrogate.errors import InputError, SolveError, listing
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.problem import NLPFunctions


@dataclass(frozen=True)
class Reconciled:
    """The result of a data reconciliation, with its global chi-squared test.

    Attributes
    ----------
    values
        The reconciled measurements and the estimates of the unmeasured values, by name.
    statistic
        The sum of the squared corrections, each divided by its variance.
    p_value
        The probability of so large a statistic from noise alone. If it is small, suspect a sensor.
        It is None if there is no redundancy.
    """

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
    """Correct measurements by weighted least squares, so that all balances are zero.

    Parameters
    ----------
    measured
        The measured values, by name.
    noise
        The standard deviation of each measurement by name, or one for all.
    balances
        A function that gets a CasADi symbol for each name, and returns the balances' residuals.
    unmeasured
        Initial guesses of further values to estimate, by name.

    Returns
    -------
    Reconciled
        The corrected values, and the test of the corrections.

    Raises
    ------
    InputError
        If a noise is missing or not positive, a name is both measured and unmeasured, or the
        balances do not determine the unmeasured values.
    SolveError
        If the balances cannot all be satisfied.

    Examples
    --------
    >>> flows = reconcile({"in": 10.0, "out": 10.2}, 0.1, lambda v: [v["in"] - v["out"]])
    >>> round(flows.values["in"], 3), round(flows.statistic, 3)
    (10.1, 2.0)
    """
    given = {**measured, **(unmeasured or {})}
    levels = noise if isinstance(noise, Mapping) else dict.fromkeys(measured, noise)
    if set(levels) != set(measured) or len(given) != len(measured) + len(unmeasured or ()):
        raise InputError(
            f"Give a noise for each of {listing(measured)}, and other names to the unmeasured."
        )
    start = as_floats(list(given.values()), "The values")
    sigma = as_floats([levels[name] for name in measured], "The noise")
    if (sigma <= 0).any():
        raise InputError("The noise must be above zero. Write an exact value into the balances.")
    count = len(measured)
    x = ca.SX.sym("x", len(given))
    g = ca.vertcat(*balances(dict(zip(given, ca.vertsplit(x)))))
    scale = np.r_[sigma, positive_or(np.abs(start[count:]))]
    nlp = ScaledIpopt(
        NLPFunctions(x, ca.sumsqr((x[:count] - start[:count]) / sigma), g), start, scale
    )
    unbounded = np.full(len(start), np.inf)
    zero = np.zeros(g.numel())
    solution = nlp.solve(start, (-unbounded, unbounded), (zero, zero))
    if not solution.ok:
        raise SolveError(
            f"The balances cannot all be met (Ipopt: {solution.status}). Check that they agree."
        )
    jacobian = ca.Function("jacobian", [x], [ca.jacobian(g, x)])(solution.x).full() * scale
    jacobian /= positive_or(np.abs(jacobian).max(axis=1, keepdims=True))
    estimated = len(given) - count
    if estimated and np.linalg.matrix_rank(jacobian[:, count:]) < estimated:
        raise InputError(
            f"The balances do not determine {listing(unmeasured or ())}. Add one, or measure more."
        )
    redundancy = int(np.linalg.matrix_rank(jacobian)) - estimated
    p_value = float(chdtrc(redundancy, solution.objective)) if redundancy else None
    return Reconciled(dict(zip(given, solution.x.tolist())), solution.objective, p_value)
