"""Parametric continuation of the surrogates' optimum over many scenarios, with Ipopt in reserve."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import SolveError
from surrogate.numerics.nlp.optimum_family import OptimumFamily, ParametricProblem
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, as_kkt_points
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.solvers.starting_points import consistent_start
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP

_OTHER_STARTS = 2  # of a row that Ipopt cannot solve; a table may have hundreds of those


def follow_surrogates(
    glass_box: GlassBoxNLP,
    nlp: SurrogateNLP,
    varying: Array,
    values: Array,
    progress: Callable[[int], None] = lambda done: None,
    *,
    max_ipopt_rows: float = np.inf,
) -> tuple[KKTPoints, dict[int, SolveError]]:
    """Return the optimum for each row of `values` of the `varying` parameters, and the failures."""
    instance, rows = nlp.instance(glass_box), np.arange(len(values))
    problem = ParametricProblem(nlp.functions, instance, nlp.assembly.program.scale, varying)
    values = np.vstack([values, instance.parameters[varying]])  # the present ones are the last row
    family, failures = OptimumFamily(problem, values), dict[int, SolveError]()

    def solve_by_ipopt(row: int) -> KKTPoints:
        scenario = glass_box.with_parameters(problem.instance_at(values[row]).parameters)
        if family.optima.ok.any():
            start = family.optima.x[family.nearest(np.array([row]))[1][0]]
        else:
            start = consistent_start(scenario, scenario.program.start)
        return as_kkt_points(nlp.solve(scenario, start, starts=_OTHER_STARTS), instance.g_range)

    if glass_box.wiring.starts:
        family.seed(rows, nlp.follow_starts(glass_box, problem.parameters(values[rows])))
    if not family.optima.ok.any():
        with suppress(SolveError):
            known = nlp.solve_warm(glass_box)
            present = as_kkt_points(known, instance.g_range) if known else solve_by_ipopt(len(rows))
            family.seed(np.array([len(rows)]), present)
    left, count = np.random.default_rng(0).permutation(rows), 1
    while left.size:
        family.spread(left, lambda _: progress(int(family.optima.ok[rows].sum()) + len(failures)))
        if count > max_ipopt_rows:
            break
        chosen, left = np.split(left[~family.optima.ok[left]], [count])
        for row in chosen.tolist():
            try:
                family.optima[row : row + 1] = solve_by_ipopt(row)
            except SolveError as error:
                failures[row] = error
        family.seed(chosen, family.optima[chosen])
        count *= 2  # Ipopt takes ever more rows
        progress(len(rows) - len(left))
    return family.optima[rows], failures
