"""Presolve of inequalities with no interior, such as a disjunction's once its choice is fixed.

An interior-point method needs an interior. So two inequalities that amount to an equation become
that equation. A variable whose implied bounds coincide is fixed. Its singleton rows are dropped,
and so are the rows that then contain only fixed values.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from surrogate._arrays import Array
from surrogate._tolerances import EVALUATION_ERROR
from surrogate.algebraic.translation.program import Program
from surrogate.numerics.evaluation import evaluate_sparse
from surrogate.numerics.nlp.problem import Iterate

_MAX_VIOLATION = 1e-10  # of a row whose variables are all fixed


@dataclass(frozen=True)
class _ImpliedBound:
    """The bound that a linear `row` with one variable, of this `index` and `coefficient`, implies.

    `end` is an upper bound if `side` is 1, and a lower bound if `side` is -1.
    """

    index: int
    row: int
    coefficient: float
    side: int
    end: float


@dataclass(frozen=True)
class PresolvedProgram:
    """A program after presolve, with what is needed to recover the original multipliers.

    `fixing_bounds` are the implied bounds that fix a variable. `pairs` has the rows with the lower
    and the upper bound of each new equation, which takes the place of the first.
    """

    program: Program
    fixing_bounds: list[_ImpliedBound]
    pairs: list[tuple[int, int]]

    def postsolve(self, point: Iterate) -> Iterate:
        """Return the point with each multiplier assigned to its row in the original program."""
        of_rows, of_bounds = point.multipliers.copy(), point.bound_multipliers.copy()
        for bound in self.fixing_bounds:
            if of_bounds[bound.index] * bound.side > 0:
                of_rows[bound.row] = of_bounds[bound.index] / bound.coefficient
                of_bounds[bound.index] = 0.0
        for lower_row, upper_row in self.pairs:
            if of_rows[lower_row] > 0:
                of_rows[lower_row], of_rows[upper_row] = 0.0, of_rows[lower_row]
        return Iterate(point.x, of_rows, of_bounds)


def presolve(program: Program) -> PresolvedProgram:
    """Fix the variables whose implied bounds coincide, and merge opposite inequalities."""
    if not np.less(*program.g_range).any():
        return PresolvedProgram(program, [], [])
    program, fixing_bounds = _fix_variables(program)
    program, pairs = _merge_inequalities(program)
    return PresolvedProgram(program, fixing_bounds, pairs)


def _merge_inequalities(program: Program) -> tuple[Program, list[tuple[int, int]]]:
    g_lower, g_upper = (ends.copy() for ends in program.g_range)
    rows = np.flatnonzero(np.isfinite(g_lower) != np.isfinite(g_upper)).tolist()
    bodies = ca.cse(program.g[rows, 0]).nonzeros() if rows else []  # equal ones become one node
    keys = {row: body.element_hash() for row, body in zip(rows, bodies)}
    upper_rows = {(keys[row], g_upper[row]): row for row in rows if np.isfinite(g_upper[row])}
    pairs = []
    for row in rows:
        if (other := upper_rows.pop((keys[row], g_lower[row]), None)) is not None:
            g_upper[row], g_upper[other] = g_lower[row], np.inf
            pairs.append((row, other))
    return replace(program, g_range=(g_lower, g_upper)), pairs


def _fix_variables(program: Program) -> tuple[Program, list[_ImpliedBound]]:
    g_lower, g_upper = program.g_range
    rows = ca.Function(
        "rows", [program.x, program.p], [program.g, ca.jacobian(program.g, program.x)]
    )
    values, jacobian = evaluate_sparse(rows, program.start, program.parameters)
    jacobian = sparse.csr_array(jacobian)
    is_linear = ~np.array(ca.which_depends(program.g, program.x, 2, True), dtype=bool)
    is_singleton = is_linear & (np.diff(jacobian.indptr) == 1) & (g_lower < g_upper)

    lower, upper = (bound.copy() for bound in program.x_range)
    implied = []
    for row in np.flatnonzero(is_singleton).tolist():
        entry = jacobian.indptr[row]
        index, coefficient = int(jacobian.indices[entry]), jacobian.data[entry]
        if coefficient:
            offset = values.data[row] - coefficient * program.start[index]
            low, high = sorted((ends[row] - offset) / coefficient for ends in program.g_range)
            lower[index], upper[index] = max(lower[index], low), min(upper[index], high)
            implied += [
                _ImpliedBound(index, row, coefficient, -1, low),
                _ImpliedBound(index, row, coefficient, 1, high),
            ]
    with np.errstate(invalid="ignore"):
        is_fixed = np.abs(upper - lower) <= EVALUATION_ERROR * np.abs(program.start)
    fixing_bounds = [
        bound
        for bound in implied
        if is_fixed[bound.index] and bound.end == (upper if bound.side > 0 else lower)[bound.index]
    ]
    if not fixing_bounds:
        return program, []

    start = np.where(is_fixed, lower, program.start)
    x_range = _where(is_fixed, (start, start), program.x_range)
    values = evaluate_sparse(rows, start, program.parameters)[0].data
    jacobian.data[:] = 1.0  # to count the free variables in each row
    is_redundant = (jacobian @ ~is_fixed) == 0
    is_redundant &= (g_lower - _MAX_VIOLATION <= values) & (values <= g_upper + _MAX_VIOLATION)
    g_range = _where(is_redundant, (-np.inf, np.inf), program.g_range)
    return replace(program, start=start, x_range=x_range, g_range=g_range), fixing_bounds


def _where(
    chosen: Array, new: tuple[Array | float, Array | float], old: tuple[Array, Array]
) -> tuple[Array, Array]:
    return np.where(chosen, new[0], old[0]), np.where(chosen, new[1], old[1])
