"""A parametric sweep, from a table of scenarios to the table of their optima."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._acceptance import ACCEPTANCE_MARGIN, objective_scale
from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.translation.verification import VerificationError
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.warm_start import as_nlp_solution
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.rigorous_check import check_optimum
from surrogate.optimization.checks.sampled_ranges import describe_data_gaps, require_sampled
from surrogate.optimization.results.constant_inlets import surrogate_shadow_prices
from surrogate.optimization.results.postprocessing import free_variables
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import always_active_limits
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP, range_ends
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.sweeps.columns import INFEASIBLE, SweepColumns
from surrogate.optimization.sweeps.continuation import BatchContinuation
from surrogate.optimization.sweeps.scenarios import Scenarios, read_scenarios, screen_scenarios
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.sampling.runner import report_progress

_NOTABLE_ERROR = 0.01  # of the objective, for surrogates that claim no tolerance


def sweep(cache: GlassBoxCache, table: Any, request: Request, checks: int) -> Any:
    """Return a table of the same kind, with the optimum for each row of `table`."""
    wiring = cache.wiring
    scenarios = read_scenarios(wiring, table)
    require_sampled(wiring, but=scenarios.names)
    table_columns = _solve_rows(cache, scenarios, request, checks)
    if note := table_columns.summary():
        warn(note)
    named = table_columns.columns(dict(zip(scenarios.names, scenarios.values.T)))
    return sweep_table(table, named, wiring.units_of_measure | {"objective": wiring.objective_unit})


def _solve_rows(
    cache: GlassBoxCache, scenarios: Scenarios, request: Request, checks: int
) -> SweepColumns:
    """Solve all rows, and `checks` of them rigorously too. The Pyomo values are preserved."""
    glass_box = cache.current()
    table_columns = SweepColumns(len(scenarios), always_active_limits(glass_box.wiring))
    screen_scenarios(cache.wiring, scenarios, table_columns, is_built=request.tolerance > 0)
    if not any(unit.surrogate and unit.engine for unit in glass_box.units):
        checks = 0
    on_surrogates = all(unit.surrogate for unit in glass_box.units)
    if on_surrogates and glass_box.variables and not glass_box.integers.size:
        _check_constant_constraints(glass_box, scenarios, table_columns)
        _solve_batch(glass_box, scenarios, table_columns, request, checks)
    else:
        with _preserving_state(glass_box):
            _solve_sequentially(cache, scenarios, table_columns, request, checks)
    return table_columns


# On surrogates alone


def _check_constant_constraints(
    glass_box: GlassBoxNLP, scenarios: Scenarios, table_columns: SweepColumns
) -> None:
    """Mark the rows that violate a constraint on given values alone, which the NLP lacks."""
    snapshot = glass_box.cached(GlassBoxNLP.snapshot, None, glass_box.snapshot)
    for row in table_columns.open_rows if snapshot.has_constant_rows else ():
        with scenarios.applied(row):
            try:
                snapshot.check_constant_rows()
            except SolveError as error:
                table_columns.fail(row, INFEASIBLE, str(error))


def _solve_batch(
    glass_box: GlassBoxNLP,
    scenarios: Scenarios,
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    rows, problem = table_columns.open_rows, SurrogateNLP.of(glass_box, request.options)
    parameters = np.tile(glass_box.program.parameters, (len(rows), 1))
    parameters[:, glass_box.indices(scenarios.variables) - len(glass_box.variables)] = (
        scenarios.values[rows]
    )
    batch, label = (
        BatchContinuation(glass_box, problem, parameters),
        f"{glass_box.wiring.name}: sweeping",
    )
    batch.solve(lambda done: report_progress(request.runner, label, done, len(parameters)))
    for k, error in batch.failures.items():
        table_columns.fail_with(rows[k], error)
    optima = batch.optima
    is_optimal = optima.ok.copy()
    for k, error in _verification_failures(glass_box, parameters, optima).items():
        table_columns.fail_with(rows[k], error)
        is_optimal[k] = False
    rows, parameters, optima = rows[is_optimal], parameters[is_optimal], optima[is_optimal]

    (costs,) = evaluate(problem.functions.objective, optima.x, parameters)
    table_columns.objective[rows] = glass_box.program.sense * costs[:, 0]
    decisions = free_variables(glass_box, [])
    decisions |= {key: glass_box.wiring.ports[key] for key in glass_box.wiring.real_inputs}
    everything = np.hstack([optima.x, parameters])
    values = everything[:, glass_box.indices(list(decisions.values()))]
    table_columns.enter(rows, "decisions", dict(zip(decisions, values.T)))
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
    _mark_data_gaps(glass_box, everything, rows, table_columns)
    surfaces = {unit: unit.surface_for(request.runner) for unit in glass_box.units if unit.surface}
    for k in _rows_to_check(len(rows), checks, request, glass_box):
        result = FlowsheetResult(float(table_columns.objective[rows[k]]))
        scenario = glass_box.with_parameters(parameters[k])
        result = check_optimum(result, scenario, optima.x[k], surfaces, request.tolerance)
        _enter_check(table_columns, rows[k], result, request.tolerance)


def _verification_failures(
    glass_box: GlassBoxNLP, parameters: Array, optima: KKTPoints
) -> dict[int, SolveError]:
    """Return the optima that Pyomo does not confirm. All are tried if any of a sample fails.

    The sample is the rows at the ends of each column, where a value that was ignored shows most.
    """

    def failures(rows: Array) -> dict[int, SolveError]:
        errors: dict[int, SolveError] = {}
        for k in rows.tolist():
            try:
                glass_box.with_parameters(parameters[k]).verify(optima.x[k])
            except VerificationError as error:
                errors[k] = error
        return errors

    solved = np.flatnonzero(optima.ok)
    if not solved.size:
        return {}
    ends = np.r_[0, parameters[solved].argmin(axis=0), parameters[solved].argmax(axis=0)]
    return failures(solved) if failures(solved[np.unique(ends)]) else {}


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


# With rigorous units, or with integers


def _solve_sequentially(
    cache: GlassBoxCache,
    scenarios: Scenarios,
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    rows, glass_box, points = table_columns.open_rows, cache.current(), {}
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
        last = points[row] = glass_box.current_values()
        table_columns.objective[row] = result.objective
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
    for row in (solved[k] for k in _rows_to_check(len(solved), checks, request, glass_box)):
        glass_box.load(points[row])
        with scenarios.applied(row):
            result = dispatch.result_at_current_optimum(cache, replace(request, check=True))
        _enter_check(table_columns, row, result, request.tolerance)


@contextmanager
def _preserving_state(glass_box: GlassBoxNLP) -> Iterator[None]:
    before, states = glass_box.current_values(), [unit.last_signals for unit in glass_box.units]
    try:
        yield
    finally:
        dispatch.load_point(glass_box, before)
        for unit, last in zip(glass_box.units, states):
            unit.last_signals = last


# The rigorous check


def _rows_to_check(
    count: int, checks: int, request: Request, glass_box: GlassBoxNLP
) -> Iterator[int]:
    chosen: Array = np.random.default_rng(0).permutation(count)[:checks]
    for done, k in enumerate(chosen.tolist(), 1):
        yield k
        report_progress(
            request.runner, f"{glass_box.wiring.name}: checking rows", done, len(chosen)
        )


def _enter_check(
    table_columns: SweepColumns, row: int, result: FlowsheetResult, tolerance: float
) -> None:
    real, best = result.objective_rigorous_at_point, result.objective_rigorous_optimum
    objectives = {"rigorous objective": real, "rigorous optimum": best}
    table_columns.enter(
        row, "checks", {k: np.nan if x is None else x for k, x in objectives.items()}
    )
    predicted, largest = table_columns.objective[row], np.nanmax(np.abs(table_columns.objective))
    allowed = ACCEPTANCE_MARGIN * tolerance or _NOTABLE_ERROR
    for name, value in objectives.items():
        if value is not None and abs(predicted - value) > allowed * objective_scale(value, largest):
            table_columns.mark_doubtful(
                row, f"The {name} is {value:.6g}, and other rows may be as far off."
            )
            break
    for note in result.warnings:
        table_columns.mark_doubtful(row, note)
