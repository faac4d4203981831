"""A sweep of a flowsheet whose units all have surrogates, with all rows in one batch."""

from collections.abc import Mapping

import numpy as np

from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import listing
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.warm_start import as_nlp_solution
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.rigorous_check import check_optimum
from surrogate.optimization.results.constant_inlets import surrogate_shadow_prices
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP, range_ends
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.sweeps.columns import SweepColumns
from surrogate.optimization.sweeps.continuation import follow_surrogates
from surrogate.optimization.sweeps.outputs import column_function, reported_decisions
from surrogate.optimization.sweeps.scenarios import (
    Scenarios,
)
from surrogate.optimization.sweeps.spot_checks import enter_check, rows_to_check
from surrogate.optimization.sweeps.verification import verification_failures
from surrogate.sampling.runner import report_progress


def solve_on_surrogates(
    glass_box: GlassBoxNLP,
    scenarios: Scenarios,
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    """Solve the open rows, and `checks` of them rigorously too."""
    rows, problem = table_columns.open_rows, SurrogateNLP.of(glass_box, request.options)
    table_columns.is_on_surrogates = True
    reported = {"decisions": reported_decisions(glass_box, []), "outputs": outputs}
    functions = {k: column_function(glass_box, list(v.values())) for k, v in reported.items()}
    varying = glass_box.indices(scenarios.variables) - len(glass_box.variables)
    values, label = scenarios.values[rows], f"{glass_box.wiring.name}: sweeping"
    parameters = np.tile(glass_box.program.parameters, (len(rows), 1))
    parameters[:, varying] = values

    def progress(done: int) -> None:
        report_progress(request.runner, label, done, len(values))

    optima, failures = follow_surrogates(glass_box, problem, varying, values, progress)
    failures |= verification_failures(
        values, optima.ok, lambda k: glass_box.with_parameters(parameters[k]).verify(optima.x[k])
    )
    for k, error in failures.items():
        table_columns.fail_with(rows[k], error)
    is_optimal = ~np.isin(np.arange(len(rows)), list(failures))
    rows, parameters, optima = rows[is_optimal], parameters[is_optimal], optima[is_optimal]

    (costs,) = evaluate(problem.functions.objective, optima.x, parameters)
    table_columns.enter_objective(rows, glass_box.program.sense * costs[:, 0])
    for group, function in functions.items():
        (columns,) = evaluate(function, optima.x, parameters)
        table_columns.enter(rows, group, dict(zip(reported[group], columns.T)))
    derivatives = problem.objective_derivatives(glass_box, optima, parameters)
    table_columns.enter(
        rows,
        "derivatives",
        {key: derivatives[key] for key in scenarios.names if key in derivatives},
    )
    table_columns.enter(
        rows, "prices", by_label(surrogate_shadow_prices(glass_box, problem, optima, parameters))
    )

    for k in _rows_at_range_ends(glass_box, problem, optima):
        optimum = as_nlp_solution(optima, k, float(costs[k, 0]))
        if at_range_ends := dispatch.costly_range_ends(
            problem, glass_box, optimum, request.tolerance
        ):
            table_columns.mark_doubtful(
                rows[k],
                f"It rests on the edge of the sampled range of {listing(map(str, at_range_ends))}.",
            )
    _mark_data_gaps(glass_box, np.hstack([optima.x, parameters]), rows, table_columns)
    surfaces = {unit: unit.surface_for(request.runner) for unit in glass_box.units if unit.surface}
    for k in rows_to_check(len(rows), checks, request, glass_box):
        result = FlowsheetResult(float(table_columns.objective[rows[k]]))
        scenario = glass_box.with_parameters(parameters[k])
        result = check_optimum(result, scenario, optima.x[k], surfaces, request.tolerance)
        enter_check(table_columns, rows[k], result, request.tolerance)


def _mark_data_gaps(
    glass_box: GlassBoxNLP, values: Array, rows: Array, table_columns: SweepColumns
) -> None:
    """Mark the `rows` that are far from a table's data. `values` has their x and parameters."""
    for unit in glass_box.units:
        assert unit.surrogate is not None
        for row in rows[is_far_from_rows(unit.surrogate, values[:, glass_box.indices(unit.axes)])]:
            table_columns.mark_doubtful(
                row, f"It is far from every row that {unit.name!r} was fitted to."
            )


def _rows_at_range_ends(
    glass_box: GlassBoxNLP, problem: SurrogateNLP, optima: KKTPoints
) -> list[int]:
    rows = enumerate(problem.assembly.rows, len(glass_box.variables))
    ranges = [k for k, row in rows if row.identifier.sampled_port]
    is_at_end = optima.sides[:, ranges].any(axis=1)
    for _, index, v, end in range_ends(glass_box):
        is_at_end |= np.abs(optima.x[:, index] - end) <= SAME_POINT * (v.upper - v.lower)
    return list(np.flatnonzero(is_at_end))
