"""Inequalities that leave no room between them, as a disjunction's do once its choice is fixed.

An interior-point method needs an interior. So two inequalities that amount to an equation become
one. A variable that is left a single value is fixed, its inequalities are set aside, and so are the
rows that then hold nothing but fixed values.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate.algebraic.translation.program import Program
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.nlp.problem import Iterate

_MET = 1e-10  # by how much a row that holds only pinned variables may be off
_NO_ROOM = 1e-14  # of a variable's value: round-off between two limits that are meant to be one


@dataclass(frozen=True)
class _Bound:
    """A linear `row` with this `slope` in one variable, which it keeps below `end` if `side` is 1,
    and above it if `side` is -1."""

    place: int
    row: int
    slope: float
    side: int
    end: float


@dataclass(frozen=True)
class Pinned:
    """`pins` are the rows that fix a variable. `pairs` has the row with the floor and the row with
    the ceiling of each new equation, which stands in the first."""

    program: Program
    pins: list[_Bound]
    pairs: list[tuple[int, int]]

    def restored(self, point: Iterate) -> Iterate:
        """With each multiplier given to the row that it really belongs to."""
        of_rows, of_bounds = point.multipliers.copy(), point.bound_multipliers.copy()
        for bound in self.pins:
            if of_bounds[bound.place] * bound.side > 0:
                of_rows[bound.row] = of_bounds[bound.place] / bound.slope
                of_bounds[bound.place] = 0.0
        for floor, ceiling in self.pairs:
            if of_rows[floor] > 0:
                of_rows[floor], of_rows[ceiling] = 0.0, of_rows[floor]
        return Iterate(point.x, of_rows, of_bounds)


def pin(program: Program) -> Pinned:
    if not np.less(*program.g_range).any():
        return Pinned(program, [], [])
    program, pins = _with_fixed_variables(program)
    program, pairs = _with_equations(program)
    return Pinned(program, pins, pairs)


def _with_equations(program: Program) -> tuple[Program, list[tuple[int, int]]]:
    floors, ceilings = (ends.copy() for ends in program.g_range)
    rows = np.flatnonzero(np.isfinite(floors) != np.isfinite(ceilings)).tolist()
    bodies = ca.cse(program.g[rows, 0]).nonzeros() if rows else []  # equal ones become one node
    keys = {row: body.element_hash() for row, body in zip(rows, bodies)}
    capped = {(keys[row], ceilings[row]): row for row in rows if np.isfinite(ceilings[row])}
    pairs = []
    for row in rows:
        if (other := capped.pop((keys[row], floors[row]), None)) is not None:
            ceilings[row], ceilings[other] = floors[row], np.inf
            pairs.append((row, other))
    return replace(program, g_range=(floors, ceilings)), pairs


def _with_fixed_variables(program: Program) -> tuple[Program, list[_Bound]]:
    floors, ceilings = program.g_range
    rows = ca.Function(
        "rows", [program.x, program.p], [program.g, ca.jacobian(program.g, program.x)]
    )
    values, slopes = evaluate_sparse(rows, program.start, program.parameters)
    slopes = sparse.csr_array(slopes)
    is_linear = ~np.array(ca.which_depends(program.g, program.x, 2, True), dtype=bool)
    is_bound = is_linear & (np.diff(slopes.indptr) == 1) & (floors < ceilings)

    lower, upper = (bound.copy() for bound in program.x_range)
    implied = []
    for row in np.flatnonzero(is_bound).tolist():
        place, slope = int(slopes.indices[slopes.indptr[row]]), slopes.data[slopes.indptr[row]]
        if slope:
            offset = values.data[row] - slope * program.start[place]
            low, high = sorted((limit[row] - offset) / slope for limit in program.g_range)
            lower[place], upper[place] = max(lower[place], low), min(upper[place], high)
            implied += [_Bound(place, row, slope, -1, low), _Bound(place, row, slope, 1, high)]
    with np.errstate(invalid="ignore"):
        is_pinned = np.abs(upper - lower) <= _NO_ROOM * np.abs(program.start)
    pins = [
        bound
        for bound in implied
        if is_pinned[bound.place] and bound.end == (upper if bound.side > 0 else lower)[bound.place]
    ]
    if not pins:
        return program, []

    start = np.where(is_pinned, lower, program.start)
    x_range = _where(is_pinned, (start, start), program.x_range)
    values = evaluate_sparse(rows, start, program.parameters)[0].data
    slopes.data[:] = 1.0  # to count the free variables in each row
    is_settled = (slopes @ ~is_pinned) == 0
    is_settled &= (floors - _MET <= values) & (values <= ceilings + _MET)
    g_range = _where(is_settled, (-np.inf, np.inf), program.g_range)
    return replace(program, start=start, x_range=x_range, g_range=g_range), pins


def _where(
    chosen: Array, new: tuple[Array | float, Array | float], old: tuple[Array, Array]
) -> tuple[Array, Array]:
    return np.where(chosen, new[0], old[0]), np.where(chosen, new[1], old[1])
