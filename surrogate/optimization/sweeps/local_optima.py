"""A multistart search for a sweep's other local optima, at nominal and in its outermost rows.

Each start is a steady state on the branch. One that kept the optimum's own states beside other
decisions would lead straight back to that optimum.
"""

import numpy as np

from surrogate.numerics.continuation.waypoints import farthest_points
from surrogate.optimization.solvers.starting_points import spread_points
from surrogate.optimization.sweeps.table_optima import TableOptima

_MAX_CORNERS, _STARTS_PER_ROW = 4, 4


def search_other_optima(table: TableOptima, more_rows: int = 0) -> None:
    """Optimize from a Latin hypercube of the decisions, and give the table each optimum.

    There are `more_rows` with one start each, which are spread over the table.
    """
    problem, first = table.problem, table.families[0]
    assert problem.branches is not None
    free, solved = problem.branches.coordinates, np.flatnonzero(first.optima.ok)
    if not (free.size and problem.functions.has_objective):
        return
    count = min(_MAX_CORNERS, 2 ** first.positions.shape[1])
    spread = solved[
        farthest_points(first.positions[solved] - first.positions[0], count + more_rows)
    ]
    rows = np.r_[np.tile(np.r_[0, spread[:count]], _STARTS_PER_ROW), spread[count:]]
    starts, values, (lower, upper) = (
        first.optima[rows],
        table.values[rows],
        problem.instance.x_range,
    )
    typical = np.copysign(problem.branches.scales, starts.x[0])
    settings = spread_points(typical[free], lower[free], upper[free], len(rows))
    starts.x[:] = problem.branches.towards(starts.x, values, settings)
    starts.sides[:] = 0
    table.add_optima(rows, first.solve_from(rows, starts))
