"""The point at which an imported model stands: its own values, made an exact solution."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.subsystems.guard_bounds import (
    typical_sizes,
    with_room_for_traces,
    without_guards,
)
from surrogate.algebraic.subsystems.subsystem import Subsystem
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.numerics.linalg.factorization import ScaledLU, SingularError
from surrogate.numerics.newton import newton
from surrogate.numerics.nlp.ipopt_call import CONVERGED, IpoptCall
from surrogate.numerics.nlp.problem import Functions, Instance, Range
from surrogate.numerics.scaling import Scaling

_SETTLED = 1e-9  # of each variable's size
_NOISY = 1e-6  # where round-off keeps the steps from getting shorter
_NEARBY = 0.1  # a longer step means that the values were no solution, and may reach any branch
_ROUND_OFF = 1e-13  # of a size: a smaller movement is none
_EXPECTED_MOVE = 0.1  # of its size, or of its range if that is less
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 200}


@dataclass(frozen=True)
class Initialization:
    """Of a subsystem's components. The `bounds` are those that are more than guards."""

    values: Array
    sizes: Array
    bounds: Range


def initialize(system: Subsystem, given_bounds: Range, is_steady: Array) -> Initialization:
    """Of a system whose given components determine the rest. Those that are steady stay put."""
    is_given = system.is_given
    lower, upper = (bound.copy() for bound in system.bounds)
    lower[is_given], upper[is_given] = given_bounds
    bounds = lower, upper
    values = _present_values(system.components, bounds)
    solved = solution_near(system, values, is_given)
    values = values if solved is None else solved
    sizes = _sizes_at(system, values, bounds)
    movements = np.full(len(values), np.inf)
    if solved is not None:
        moves = np.where(is_steady, 0.0, _expected_moves(sizes, bounds)[is_given])
        movements = _movements(system, values, sizes, is_given, moves)
        # A state that happens to pass through zero here is as large as its moves.
        is_passing = np.isfinite(movements) & (np.abs(values) < _SETTLED * movements)
        sizes = np.where(is_passing & (movements > _ROUND_OFF * sizes), movements, sizes)
    bounds = without_guards(bounds, values, sizes, movements)
    return Initialization(values, sizes, bounds)


def initialize_roughly(system: Subsystem, free: Sequence[int]) -> Initialization:
    """Of a whole flowsheet, which is not solved for it. The `free` places keep their bounds."""
    bounds, is_held = system.bounds, system.is_given
    is_held[list(free)] = True
    values = _with_evident_values(system, _present_values(system.components, bounds))
    sizes = _sizes_at(system, values, bounds)
    movements = _movements(system, values, sizes, is_held, _expected_moves(sizes, bounds)[is_held])
    lower, upper = with_room_for_traces(bounds, values, sizes, movements)
    lower[is_held], upper[is_held] = bounds[0][is_held], bounds[1][is_held]
    return Initialization(values, sizes, (lower, upper))


def _present_values(components: list[Pyomo], bounds: Range) -> Array:
    """A variable that has no value gets one inside its bounds."""
    values = np.array([np.nan if c.value is None else c.value for c in components], dtype=float)
    lower, upper = bounds
    margins = np.minimum((upper - lower) / 2, 1.0)
    return np.where(np.isnan(values), np.clip(1.0, lower + margins, upper - margins), values)


def _with_evident_values(system: Subsystem, values: Array) -> Array:
    """A variable that stands alone in a linear equation gets the value that this gives it. Only so
    does x == 0 show that x >= 0 is a guard, in a model that was never initialized."""
    rows = np.flatnonzero(np.diff(system.incidence.indptr) == 1).tolist()
    residual, jacobian = system.linearize(values)
    values = values.copy()
    for row in rows:
        place = int(system.incidence.indices[system.incidence.indptr[row]])
        slope = system.jacobian[row, place]
        if place >= len(system.given) and slope.is_constant() and jacobian[row, place]:
            values[place] -= residual[row] / jacobian[row, place]
    return values


def _sizes_at(system: Subsystem, values: Array, bounds: Range) -> Array:
    return typical_sizes(system.components, values, system.linearize(values)[1], bounds)


def _expected_moves(sizes: Array, bounds: Range) -> Array:
    return np.asarray(_EXPECTED_MOVE * np.minimum(bounds[1] - bounds[0], sizes))


def _movements(
    system: Subsystem, values: Array, sizes: Array, is_held: Array, moves: Array
) -> Array:
    """To first order, on the way to a solution and as the held components make their `moves`. They
    are infinite for those themselves, and wherever the slopes do not tell."""
    movements, free = np.full(len(values), np.inf), np.flatnonzero(~is_held)
    residual, jacobian = system.linearize(values)
    changes = np.c_[residual, np.nan_to_num(jacobian[:, is_held].toarray() * moves)]
    if free.size:
        with suppress(SingularError), np.errstate(all="ignore"):
            steps = ScaledLU(jacobian[:, free], sizes[free]).solve(changes)
            movements[free] = np.abs(steps).sum(axis=1)
    return np.where(np.isnan(movements), np.inf, movements)


def solution_near(system: Subsystem, values: Array, is_held: Array) -> Array | None:
    """A regular solution with some components held. If the `values` are not nearly one, Ipopt
    seeks it from there, as the model's user would."""
    if is_held.all():
        return values
    free = np.flatnonzero(~is_held)
    solved = _polished(system, values, free)
    if solved is None and (rough := _by_ipopt(system, values, free)) is not None:
        return _polished(system, rough, free)
    return solved


def _polished(system: Subsystem, values: Array, free: Array) -> Array | None:
    """Return the regular solution close by, if Newton's method finds one."""
    scales = _sizes_at(system, values, system.bounds)[free]

    def step_at(values: Array) -> tuple[Array, float]:
        residual, jacobian = system.linearize(values)
        step = np.zeros(len(values))
        step[free] = ScaledLU(jacobian[:, free], scales).solve(-residual)
        return step, np.abs(step[free] / scales).max()

    return newton(step_at, values, acceptable=_NOISY, max_error=_NEARBY)


def _by_ipopt(system: Subsystem, values: Array, free: Array) -> Array | None:
    held = np.setdiff1d(np.arange(len(values)), free)
    zeros, ones = np.zeros(len(free)), np.ones(len(free))
    x, p = (system.symbols[places.tolist(), 0] for places in (free, held))
    functions = Functions(x, 0.0, system.residual, p=p, jacobian=system.jacobian[:, free.tolist()])
    lower, upper = system.bounds
    instance = Instance((lower[free], upper[free]), (zeros, zeros), values[held])
    ended = IpoptCall(functions, _IPOPT)(instance, values[free], Scaling(ones, 1.0, ones))
    found = values.copy()
    found[free] = ended.point.x
    return found if ended.status in CONVERGED else None


Footing = Initialization  # its name in earlier pickles
