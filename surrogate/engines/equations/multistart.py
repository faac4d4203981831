"""Multistart points for the nominal optimum: the user's guesses, then seeded perturbations."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.layout import box
from surrogate.errors import InputError
from surrogate.numerics.evaluation import evaluate, evaluate_sparse

_BOUND_PUSH = 1e-4  # of a variable's scale: the solver starts inside the bounds, so we test there
_PERTURBATIONS = np.geomspace(1e-3, 0.1, 100)  # of each variable's scale, the smallest first
_RESTARTS = 16
_RESTART_SPREAD = 1.2  # in the logarithm, so inputs move by a factor of up to 3.3
_TOO_LARGE_TO_RESTART = 2000  # variables
NOT_A_NUMBER = (
    "Look for a division by zero or the root or logarithm of a negative value, and for functions "
    "of the math module, which turn symbols into NaN: use casadi.exp and the like"
)


class _EvaluationDomain:
    """The region in which the model can be evaluated."""

    def __init__(self, equations: Equations, d: Array) -> None:
        self._equations = equations
        self._d = d
        self._jacobian = ca.Function("g_z", [equations.z, equations.d], [equations.g_z])
        unknowns = equations.layout.inputs + equations.layout.states
        _, lower, upper = box(unknowns)
        self.scales = equations.layout.scales[: len(unknowns)]
        push = _BOUND_PUSH * np.minimum(self.scales, upper - lower)
        self._lower, self._upper = lower + push, upper - push

    def clip(self, point: Array) -> Array:
        return np.clip(point, self._lower, self._upper)

    def undefined_part(self, point: Array) -> str | None:
        """Name what is not a finite number at this point, if anything."""
        cost = self._equations.layout.cost
        residuals, signals = evaluate(self._equations.function, point[None], self._d[None])
        if cost is not None and not np.isfinite(signals[0, cost]):
            return "the cost"
        jacobian = evaluate_sparse(self._jacobian, point, self._d)[0]
        rows = np.flatnonzero(~np.isfinite(residuals[0] + jacobian.sum(axis=1)))
        return f"equation {rows[0] + 1}" if rows.size else None


def starting_points(equations: Equations, guess: Array, d: Array) -> Iterator[Array]:
    """Yield the guesses, and then seeded perturbations of them at which the model is defined."""
    layout = equations.layout
    domain = _EvaluationDomain(equations, d)
    random = np.random.default_rng(0)

    base = domain.clip(guess)
    undefined = domain.undefined_part(base)
    if undefined is None:
        yield guess
    else:
        perturbed = _perturb_until_defined(domain, guess, random)
        if perturbed is None:
            raise InputError(
                f"At the guesses of {layout.name!r}, {undefined} or its derivative is not a "
                f"finite number. {NOT_A_NUMBER}."
            )
        base = perturbed
        yield base

    if not layout.inputs or len(guess) >= _TOO_LARGE_TO_RESTART:
        return
    is_input = np.arange(len(guess)) < len(layout.inputs)
    for _ in range(_RESTARTS):
        factors = np.exp(random.uniform(-_RESTART_SPREAD, _RESTART_SPREAD, len(guess)))
        moved = np.where(base == 0, domain.scales, base) * factors
        point = domain.clip(np.where(is_input, moved, base))
        if domain.undefined_part(point) is None:
            yield point


def _perturb_until_defined(
    domain: _EvaluationDomain, guess: Array, random: np.random.Generator
) -> Array | None:
    """Perturb the guess until the model is defined, as for 0 / 0 in a log-mean difference."""
    for fraction in _PERTURBATIONS:
        point = domain.clip(guess + fraction * domain.scales * random.uniform(-1, 1, len(guess)))
        if domain.undefined_part(point) is None:
            return point
    return None
