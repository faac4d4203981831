"""Starting points for the nominal optimum: the user's guesses, then seeded variations of them."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.errors import InputError
from surrogate.numerics.evaluation import evaluate, evaluate_sparse

_BOUND_PUSH = 1e-4  # of a variable's size: the solver starts inside the bounds, so we test there
_NUDGES = np.geomspace(1e-3, 0.1, 100)  # of each variable's size, the smallest first
_RESTARTS = 16
_RESTART_SPREAD = 1.2  # in the logarithm, so inputs move by a factor of up to 3.3
_TOO_LARGE_TO_RESTART = 2000  # variables
NOT_A_NUMBER = (
    "Look for a division by zero or the root or logarithm of a negative value, and for functions "
    "of the math module, which turn symbols into NaN: use casadi.exp and the like"
)


class _Domain:
    """Where the model can be evaluated."""

    def __init__(self, equations: Equations, d: Array) -> None:
        self._equations = equations
        self._d = d
        self._slopes = ca.Function("slopes", [equations.z, equations.d], [equations.g_z])
        unknowns = equations.layout.inputs + equations.layout.states
        _, lower, upper = box(unknowns)
        self.sizes = equations.layout.sizes[: len(unknowns)]
        push = _BOUND_PUSH * np.minimum(self.sizes, upper - lower)
        self._lower, self._upper = lower + push, upper - push

    def inside(self, point: Array) -> Array:
        return np.clip(point, self._lower, self._upper)

    def fault(self, point: Array) -> str | None:
        """What is not a finite number at this point, if anything."""
        cost = self._equations.layout.cost
        residuals, signals = evaluate(self._equations.function, point[None], self._d[None])
        if cost is not None and not np.isfinite(signals[0, cost]):
            return "the cost"
        slopes = evaluate_sparse(self._slopes, point, self._d)[0]
        rows = np.flatnonzero(~np.isfinite(residuals[0] + slopes.sum(axis=1)))
        return f"equation {rows[0] + 1}" if rows.size else None


def starts(equations: Equations, guess: Array, d: Array) -> Iterator[Array]:
    """The guesses, and then seeded variations of them, as far as the model is defined there."""
    layout = equations.layout
    domain = _Domain(equations, d)
    random = np.random.default_rng(0)

    base = domain.inside(guess)
    culprit = domain.fault(base)
    if culprit is None:
        yield guess
    else:
        nudged = _nudge(domain, guess, random)
        if nudged is None:
            raise InputError(
                f"At the guesses of {layout.name!r}, {culprit} or its slope is not a finite "
                f"number. {NOT_A_NUMBER}."
            )
        base = nudged
        yield base

    if not layout.inputs or len(guess) >= _TOO_LARGE_TO_RESTART:
        return
    is_input = np.arange(len(guess)) < len(layout.inputs)
    for _ in range(_RESTARTS):
        factors = np.exp(random.uniform(-_RESTART_SPREAD, _RESTART_SPREAD, len(guess)))
        moved = np.where(base == 0, domain.sizes, base) * factors
        point = domain.inside(np.where(is_input, moved, base))
        if domain.fault(point) is None:
            yield point


def _nudge(domain: _Domain, guess: Array, random: np.random.Generator) -> Array | None:
    """Equal guesses make 0 / 0 of a mean temperature difference, which a small change mends."""
    for share in _NUDGES:
        point = domain.inside(guess + share * domain.sizes * random.uniform(-1, 1, len(guess)))
        if domain.fault(point) is None:
            return point
    return None
