"""Shadow prices and the optimal objective's derivatives, from an optimum's multipliers.

By the envelope theorem, the derivative in a parameter is that of the Lagrangian. A shadow price is
a multiplier in the units of the quantity that its constraint restricts.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.optimization.assembly.assembly import Assembly
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.structure.identifiers import ConstraintId
from surrogate.optimization.structure.units import Unit


@dataclass(frozen=True)
class ActiveConstraint:
    """A constraint with the magnitude of its multiplier at each of some optima, 0 where inactive.

    The multiplier is for a change of `scale` in the quantity that the constraint restricts. That
    of an equality keeps its sign, which is positive if a larger right-hand side is better.
    """

    identifier: ConstraintId
    multipliers: Array
    scale: float = 1.0


@dataclass(frozen=True)
class OptimumSensitivities:
    """The objective's `derivatives` in the given values, and the constraints' shadow prices."""

    derivatives: Mapping[str, float] = field(default_factory=dict)
    shadow_prices: Mapping[ConstraintId, float] = field(default_factory=dict)

    @classmethod
    def of_first(
        cls, derivatives: Mapping[str, Array], prices: Mapping[ConstraintId, Array]
    ) -> "OptimumSensitivities":
        """Return the sensitivities of the first optimum of a batch."""
        return cls(
            {name: float(column[0]) for name, column in derivatives.items()},
            {identifier: float(column[0]) for identifier, column in prices.items()},
        )


def active_in(
    assembly: Assembly, glass_box: GlassBoxNLP, optima: KKTPoints
) -> Iterator[ActiveConstraint]:
    """Yield each bound and row of the assembly that is active at any of its `optima`."""
    sides, specifications = optima.sides.copy(), optima.x.shape[1] + assembly.specifications
    sides[:, specifications] = np.sign(optima.multipliers[:, specifications])
    for side in (-1, 1):
        is_active = sides == side
        for index in np.flatnonzero(is_active.any(axis=0)).tolist():
            multipliers = optima.multipliers[:, index] * is_active[:, index]
            yield active_constraint(assembly, glass_box, index, side, multipliers)


def active_constraint(
    assembly: Assembly, glass_box: GlassBoxNLP, index: int, side: int, multipliers: Array
) -> ActiveConstraint:
    """Return one side of a bound or a row with its multipliers. `index` counts both kinds."""
    row = assembly.row_at(glass_box, index, side)
    signed = multipliers if row.is_specification else np.abs(multipliers)
    return ActiveConstraint(row.identifier, signed, row.scale)


def shadow_prices(
    active: Iterable[ActiveConstraint], factor: float = 1.0
) -> dict[ConstraintId, Array]:
    """Return the objective's reduction per unit relaxation of each constraint, at each optimum.

    `factor` is the objective's scale, if the multipliers are relative to that.
    """
    prices: dict[ConstraintId, Array] = {}
    for constraint in active:
        price = factor * constraint.multipliers / constraint.scale
        prices[constraint.identifier] = prices.get(constraint.identifier, 0.0) + price
    return prices


def objective_derivatives(
    glass_box: GlassBoxNLP, of_lagrangian: Array, rigorous: Collection[Unit] = ()
) -> dict[str, Array]:
    """Return the objective's derivative in each given value, from rows of the Lagrangian's in p.

    The `rigorous` units were not represented by their surrogates.
    """
    indices = glass_box.cached(
        _differentiable, frozenset(rigorous), lambda: _differentiable(glass_box, rigorous)
    )
    return {key: glass_box.program.sense * of_lagrangian[:, k] for key, k in indices.items()}


def _differentiable(glass_box: GlassBoxNLP, rigorous: Collection[Unit]) -> dict[str, int]:
    """Return the given values in which the derivative is known, with their indices in p.

    A surrogate has no derivative in an inlet that it takes as constant. If there is such an inlet,
    a value that enters any row counts only if the surrogates were built for it to vary.
    """
    wiring, size, program = glass_box.wiring, len(glass_box.variables), glass_box.program
    indices = {key: int(glass_box.indices([v])[0]) - size for key, v in wiring.given.items()}
    units = [unit for unit in glass_box.units if unit not in rigorous]
    surrogates = {unit.name: unit.surrogate for unit in units if unit.surrogate}
    constants = {f"{name}.{v.name}" for name, s in surrogates.items() for v in s.constants}
    if not constants or not indices:
        return indices
    axes = {f"{name}.{v.name}" for name, s in surrogates.items() for v in s.inputs}
    in_rows = set(ca.jacobian_sparsity(program.g, program.p).get_col())
    return {
        key: index
        for key, index in indices.items()
        if key in wiring.envelope or key in axes or not (index in in_rows or key in constants)
    }
