"""A multistart search for a sweep's other local optima, at nominal and in its outermost rows."""

import numpy as np

from surrogate.numerics.continuation.waypoints import farthest_points
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.parametric_sqp import as_kkt_points
from surrogate.numerics.scaling import scales_at_point
from surrogate.optimization.solvers.starting_points import spread_points
from surrogate.optimization.sweeps.table_optima import TableOptima

_NOMINAL_STARTS, _CORNERS = 2, 4
# A large barrier draws each start away from the bounds, across the smaller basins.
_COLD_OPTIONS = {"mu_init": 0.1, "max_iter": 60}


def search_other_optima(table: TableOptima) -> None:
    """Start Ipopt from a Latin hypercube of the decisions, and give the table each optimum."""
    problem, first = table.problem, table.families[0]
    assert problem.branches is not None
    free, solved = problem.branches.coordinates, np.flatnonzero(first.optima.ok)
    if not (free.size and problem.functions.has_objective):
        return
    corners = solved[farthest_points(first.positions[solved] - first.positions[0], _CORNERS)]
    rows = [0] * _NOMINAL_STARTS + corners.tolist()
    origin, (lower, upper) = first.optima.x[0], problem.instance.x_range
    settings = spread_points(origin[free], lower[free], upper[free], len(rows))
    ipopt = ScaledIpopt(
        problem.functions, origin, problem.scale, problem.instance.parameters, _COLD_OPTIONS
    )
    for row, setting in zip(rows, settings):
        start, instance = first.optima.x[row].copy(), problem.instance_at(table.values[row])
        start[free] = setting
        solution = ipopt.solve(
            start,
            instance.x_range,
            instance.g_range,
            instance.parameters,
            x_scales=scales_at_point(start, problem.scale),
            retry=False,
        )
        if solution.ok:
            table.add_optimum(row, as_kkt_points(solution, instance.g_range))
