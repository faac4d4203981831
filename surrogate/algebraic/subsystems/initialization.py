"""Initialization of an imported model: Newton's method from its own values, or else Ipopt."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate._moved import renamed_attributes
from surrogate._tolerances import ROUND_OFF, SOLVE_ACCURACY
from surrogate.algebraic.subsystems.guard_bounds import (
    relax_guards,
    relax_possible_guards,
    typical_scales,
)
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError
from surrogate.numerics.newton import newton
from surrogate.numerics.nlp.ipopt_call import IpoptCall, IpoptTermination
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import Scaling

_ACCEPTABLE_STEP = 1e-6  # where round-off keeps the steps from getting shorter
_MAX_NEWTON_STEP = 0.1  # a longer step starts far from a solution, and may reach any branch
_EXPECTED_STEP = 0.1  # of a given variable's scale, or of its range if that is less
_IPOPT_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 200}


@renamed_attributes(sizes="scales")
@dataclass(frozen=True)
class Initialization:
    """The initial values, scales and bounds of a subsystem's components.

    The guards among the bounds are relaxed.
    """

    values: Array
    scales: Array
    bounds: Range


def initialize(system: Subsystem, given_bounds: Range, is_steady: Array) -> Initialization:
    """Solve and scale a system whose given components determine the others.

    `is_steady` marks the given components that are not expected to change. If no solution is found,
    the model's own values are kept.
    """
    is_given = system.is_given
    lower, upper = (bound.copy() for bound in system.bounds)
    lower[is_given], upper[is_given] = given_bounds
    bounds = lower, upper
    values = _present_values(system.components, bounds)
    solved = solve_near(system, values, is_given)
    values = values if solved is None else solved
    scales = _scales_at(system, values, bounds)
    changes = np.full(len(values), np.inf)
    if solved is not None:
        input_steps = np.where(is_steady, 0.0, _expected_steps(scales, bounds)[is_given])
        changes = _predicted_changes(system, values, scales, is_given, input_steps)
        # A state that happens to pass through zero here takes its change as its scale.
        is_passing = np.isfinite(changes) & (np.abs(values) < SOLVE_ACCURACY * changes)
        scales = np.where(is_passing & (changes > ROUND_OFF * scales), changes, scales)
    bounds = relax_guards(bounds, values, scales, changes)
    return Initialization(values, scales, bounds)


def initialize_roughly(system: Subsystem, free: Sequence[int]) -> Initialization:
    """Scale a whole flowsheet at its own values, without solving it.

    The components with the indices `free` keep their bounds.
    """
    bounds, is_fixed = system.bounds, system.is_given
    is_fixed[list(free)] = True
    values = _solve_singleton_rows(system, _present_values(system.components, bounds))
    scales = _scales_at(system, values, bounds)
    changes = _predicted_changes(
        system, values, scales, is_fixed, _expected_steps(scales, bounds)[is_fixed]
    )
    lower, upper = relax_possible_guards(bounds, values, scales, changes)
    lower[is_fixed], upper[is_fixed] = bounds[0][is_fixed], bounds[1][is_fixed]
    return Initialization(values, scales, (lower, upper))


def _present_values(components: list[Pyomo], bounds: Range) -> Array:
    """Return the components' values. One that has no value gets one inside its bounds."""
    values = np.array([np.nan if c.value is None else c.value for c in components], dtype=float)
    lower, upper = bounds
    margins = np.minimum((upper - lower) / 2, 1.0)
    return np.where(np.isnan(values), np.clip(1.0, lower + margins, upper - margins), values)


def _solve_singleton_rows(system: Subsystem, values: Array) -> Array:
    """Return the values, with each linear equation in a single variable solved.

    Only then does x == 0 show that x >= 0 is a guard, in a model that was never initialized.
    """
    rows = np.flatnonzero(np.diff(system.incidence.indptr) == 1).tolist()
    residual, jacobian = system.linearize(values)
    values = values.copy()
    for row in rows:
        index = int(system.incidence.indices[system.incidence.indptr[row]])
        coefficient = system.jacobian[row, index]
        if index >= len(system.given) and coefficient.is_constant() and jacobian[row, index]:
            values[index] -= residual[row] / jacobian[row, index]
    return values


def _scales_at(system: Subsystem, values: Array, bounds: Range) -> Array:
    return typical_scales(system.components, values, system.linearize(values)[1], bounds)


def _expected_steps(scales: Array, bounds: Range) -> Array:
    return np.asarray(_EXPECTED_STEP * np.minimum(bounds[1] - bounds[0], scales))


def _predicted_changes(
    system: Subsystem, values: Array, scales: Array, is_fixed: Array, input_steps: Array
) -> Array:
    """Return each component's change, to first order, as the fixed ones take these steps.

    It includes the Newton step to a solution. It is infinite for the fixed components themselves,
    and wherever the Jacobian is singular or not finite.
    """
    changes, free = np.full(len(values), np.inf), np.flatnonzero(~is_fixed)
    residual, jacobian = system.linearize(values)
    right_sides = np.c_[residual, np.nan_to_num(jacobian[:, is_fixed].toarray() * input_steps)]
    if free.size:
        with suppress(SingularError), np.errstate(all="ignore"):
            steps = ScaledLU(jacobian[:, free], scales[free]).solve(right_sides)
            changes[free] = np.abs(steps).sum(axis=1)
    return np.where(np.isnan(changes), np.inf, changes)


def solve_near(system: Subsystem, values: Array, is_fixed: Array) -> Array | None:
    """Return a regular solution near the `values` with some components fixed, or None.

    If Newton's method fails, Ipopt searches from the same values, as the model's user would.
    """
    if is_fixed.all():
        return values
    free = np.flatnonzero(~is_fixed)
    solved = _solve_by_newton(system, values, free)
    if solved is None and (rough := _solve_by_ipopt(system, values, free)) is not None:
        return _solve_by_newton(system, rough, free)
    return solved


def _solve_by_newton(system: Subsystem, values: Array, free: Array) -> Array | None:
    """Return the regular solution close by, if Newton's method finds one."""
    scales = _scales_at(system, values, system.bounds)[free]

    def step_at(values: Array) -> tuple[Array, float]:
        residual, jacobian = system.linearize(values)
        step = np.zeros(len(values))
        step[free] = ScaledLU(jacobian[:, free], scales).solve(-residual)
        return step, np.abs(step[free] / scales).max()

    return newton(step_at, values, acceptable=_ACCEPTABLE_STEP, max_error=_MAX_NEWTON_STEP)


def _solve_by_ipopt(system: Subsystem, values: Array, free: Array) -> Array | None:
    fixed = np.setdiff1d(np.arange(len(values)), free)
    zeros, ones = np.zeros(len(free)), np.ones(len(free))
    x, p = (system.symbols[indices.tolist(), 0] for indices in (free, fixed))
    functions = NLPFunctions(
        x, 0.0, system.residual, p=p, jacobian=system.jacobian[:, free.tolist()]
    )
    lower, upper = system.bounds
    instance = NLPInstance((lower[free], upper[free]), (zeros, zeros), values[fixed])
    ipopt_exit = IpoptCall(functions, _IPOPT_OPTIONS)(
        instance, values[free], Scaling(ones, 1.0, ones)
    )
    solution = values.copy()
    solution[free] = ipopt_exit.point.x
    return solution if ipopt_exit.termination is IpoptTermination.CONVERGED else None


Footing = Initialization  # its name in earlier pickles
