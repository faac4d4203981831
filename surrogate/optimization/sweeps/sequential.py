"""A sweep row by row, for a flowsheet with integers, simulators, or only some surrogates."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import InputError, SolveError
from surrogate.numerics.evaluation import evaluate
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.sampled_ranges import describe_data_gaps
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.sweeps.columns import SweepColumns
from surrogate.optimization.sweeps.outputs import column_function
from surrogate.optimization.sweeps.scenarios import (
    Scenarios,
)
from surrogate.optimization.sweeps.spot_checks import enter_check, rows_to_check
from surrogate.sampling.runner import report_progress


def solve_sequentially(
    cache: GlassBoxCache,
    scenarios: Scenarios,
    rows: Array,
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    """Solve each of the rows from the optimum before it, and `checks` of them rigorously too."""
    glass_box, points = cache.current(), {}
    function = column_function(glass_box, list(outputs.values()))
    label, last = f"{cache.wiring.name}: sweeping", glass_box.current_values()
    for done, row in enumerate(rows.tolist()):
        report_progress(request.runner, label, done, len(rows))
        glass_box.load(last)
        with scenarios.applied(row):
            try:
                result = dispatch.solve(cache, request)
            except (SolveError, InputError) as error:
                table_columns.fail_with(row, error)
                continue
            gaps = describe_data_gaps(cache.wiring)
            values = _outputs_at(cache.current(), function, result)
        last = points[row] = glass_box.current_values()
        table_columns.enter_objective(row, result.objective)
        table_columns.enter(row, "outputs", dict(zip(outputs, values.tolist())))
        table_columns.enter(row, "choices", result.choices)
        table_columns.enter(row, "decisions", result.decisions | result.inputs)
        table_columns.enter(
            row, "derivatives", {k: v for k, v in result.slopes.items() if k in scenarios.names}
        )
        table_columns.enter(row, "prices", result.prices)
        for note in (*result.warnings, *gaps):
            table_columns.mark_doubtful(row, note)
    report_progress(request.runner, label, len(rows), len(rows))
    solved = list(points)
    for row in (solved[k] for k in rows_to_check(len(solved), checks, request, glass_box)):
        glass_box.load(points[row])
        with scenarios.applied(row):
            result = dispatch.result_at_current_optimum(cache, replace(request, check=True))
        enter_check(table_columns, row, result, request.tolerance)


def _outputs_at(glass_box: GlassBoxNLP, function: ca.Function, result: FlowsheetResult) -> Array:
    """Evaluate the outputs at a result. Of a refined one, only the named variables are known."""
    x = glass_box.current_values()
    if result.refinement:
        x = np.array(
            [result.values_at_point.get(glass_box.name_of(k)) for k in range(len(x))], float
        )
    return np.asarray(evaluate(function, x[None], glass_box.program.parameters[None])[0][0])
