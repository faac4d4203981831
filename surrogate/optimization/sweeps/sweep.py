"""A parametric sweep, from a table of scenarios to the table of their optima."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from surrogate._acceptance import ACCEPTANCE_MARGIN, objective_scale
from surrogate._arrays import Array
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.components.ports import unit_of
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.warm_start import as_nlp_solution
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.rigorous_check import check_optimum
from surrogate.optimization.checks.sampled_ranges import describe_data_gaps, require_sampled
from surrogate.optimization.results.constant_inlets import surrogate_shadow_prices
from surrogate.optimization.results.postprocessing import free_variables
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import always_active_limits
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.full_space_tracker import FullSpaceTracker
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP, range_ends
from surrogate.optimization.structure.declarations import require_objective
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.sweeps.columns import INFEASIBLE, SweepColumns
from surrogate.optimization.sweeps.continuation import follow_surrogates
from surrogate.optimization.sweeps.exact import ExactSweep
from surrogate.optimization.sweeps.outputs import all_results, column_function
from surrogate.optimization.sweeps.scenarios import (
    Scenarios,
    read_scenarios,
    screen_numbers,
    screen_ranges,
)
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.optimization.sweeps.verification import outermost_rows, verification_failures
from surrogate.sampling.runner import report_progress

_NOTABLE_ERROR = 0.01  # of the objective, for surrogates that claim no tolerance
_FIRST_SOLVES = 4  # scenarios in which a first optimum is sought, the present one first


def sweep(
    cache: GlassBoxCache, table: Any, outputs: Mapping[str, Pyomo], request: Request, checks: int
) -> Any:
    """Return a table of the same kind, with the optimum and the `outputs` for each row."""
    wiring = cache.wiring
    scenarios = read_scenarios(wiring, table)
    if request.refine and wiring.units and not any(unit.engine for unit in wiring.units):
        raise InputError("Refining needs the rigorous models: pass model=... to Flowsheet.add.")
    is_exact = _can_be_exact(cache.current(), request)
    if not is_exact:
        require_sampled(wiring, but=scenarios.names)
    if not wiring.has_objective:
        _require_square(cache.current())
        outputs = outputs or all_results(cache.current())
    always_active = [] if request.refine else always_active_limits(wiring)
    table_columns = SweepColumns(len(scenarios), always_active, has_objective=wiring.has_objective)
    screen_numbers(scenarios, table_columns)
    if not is_exact:
        screen_ranges(wiring, scenarios, table_columns, is_built=request.tolerance > 0)
    _solve_rows(cache, scenarios, outputs, table_columns, request, checks)
    for note in filter(None, (table_columns.summary(), table_columns.describe_local_optima())):
        warn(note)
    named = table_columns.columns(dict(zip(scenarios.names, scenarios.values.T)))
    units = {name: unit_of(expression) for name, expression in outputs.items()}
    units |= wiring.units_of_measure | {"objective": wiring.objective_unit}
    return sweep_table(table, named, units, list(outputs))


def _can_be_exact(glass_box: GlassBoxNLP, request: Request) -> bool:
    """Return True if the rows are optima of one continuous program with all rigorous equations."""
    units, is_discrete = glass_box.units, glass_box.integers.size or glass_box.wiring.choices
    if is_discrete or not glass_box.variables or not FullSpaceNLP.is_possible(units):
        return False
    return request.refine or not any(unit.surrogate for unit in units)


def _require_square(glass_box: GlassBoxNLP) -> None:
    """Raise an InputError unless the flowsheet leaves nothing to choose."""
    freedom = len(glass_box.variables) - np.count_nonzero(np.equal(*glass_box.program.g_range))
    for unit in glass_box.units:
        freedom -= len(unit.block.outputs) - (0 if unit.surrogate else len(unit.real_inputs))
    if freedom > 0:
        require_objective(glass_box.wiring)


def _solve_rows(
    cache: GlassBoxCache,
    scenarios: Scenarios,
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    """Solve all rows, and `checks` of them rigorously too. The Pyomo values are preserved."""
    glass_box = cache.current()
    if request.refine or not any(unit.surrogate and unit.engine for unit in glass_box.units):
        checks = 0
    is_continuous = bool(glass_box.variables) and not glass_box.integers.size
    if not any(unit.engine for unit in glass_box.units):
        request = replace(request, refine=False)
    if _can_be_exact(glass_box, request):
        _check_constant_constraints(glass_box, scenarios, table_columns)
        with _preserving_state(glass_box):
            rows = _solve_exactly(glass_box, scenarios, outputs, table_columns, request)
    elif is_continuous and all(unit.surrogate for unit in glass_box.units) and not request.refine:
        _check_constant_constraints(glass_box, scenarios, table_columns)
        _solve_batch(glass_box, scenarios, outputs, table_columns, request, checks)
        return
    else:
        rows = table_columns.open_rows
    if rows.size:
        with _preserving_state(glass_box):
            _solve_sequentially(cache, scenarios, rows, outputs, table_columns, request, checks)


def _decisions(glass_box: GlassBoxNLP, rigorous: Sequence[Unit]) -> dict[str, Pyomo]:
    """Return the variables that a sweep reports: the decisions, and then the real inputs."""
    wiring = glass_box.wiring
    real_inputs = {key: wiring.ports[key] for key in wiring.real_inputs}
    return free_variables(glass_box, rigorous) | real_inputs


# With all rigorous equations


def _solve_exactly(
    glass_box: GlassBoxNLP,
    scenarios: Scenarios,
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
) -> Array:
    """Follow a first optimum to the open rows. Return the rows if there is none to follow."""
    rows = table_columns.open_rows
    if not rows.size:
        return rows
    tracker, values = FullSpaceTracker.of(glass_box), scenarios.values[rows]
    elsewhere = [
        glass_box.with_given(scenarios.variables, values[k]) for k in outermost_rows(values)
    ]
    for scenario in [glass_box, *elsewhere][:_FIRST_SOLVES]:
        with suppress(SolveError):
            tracker.remember(origin := dispatch.rigorous_optimum(scenario, request))
            if tracker.point() is not None:
                break
    else:
        return rows

    def search(scenario: GlassBoxNLP) -> FlowsheetSolution:
        scenario.load(origin.x)
        for unit, signals in origin.signals.items():
            unit.last_signals = signals.copy()  # not the tracker's own, whose path has failed
        return dispatch.rigorous_optimum(scenario, request)

    reported = {"decisions": _decisions(glass_box, glass_box.units), "outputs": outputs}
    ExactSweep(scenario, tracker, scenarios, reported, request.runner).solve(table_columns, search)
    for row in table_columns.open_rows.tolist() if origin.caveat else ():
        table_columns.mark_doubtful(row, origin.caveat)
    return rows[:0]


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
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
    rows, problem = table_columns.open_rows, SurrogateNLP.of(glass_box, request.options)
    reported = {"decisions": _decisions(glass_box, []), "outputs": outputs}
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
    for k in _rows_to_check(len(rows), checks, request, glass_box):
        result = FlowsheetResult(float(table_columns.objective[rows[k]]))
        scenario = glass_box.with_parameters(parameters[k])
        result = check_optimum(result, scenario, optima.x[k], surfaces, request.tolerance)
        _enter_check(table_columns, rows[k], result, request.tolerance)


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
    rows: Array,
    outputs: Mapping[str, Pyomo],
    table_columns: SweepColumns,
    request: Request,
    checks: int,
) -> None:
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
    for row in (solved[k] for k in _rows_to_check(len(solved), checks, request, glass_box)):
        glass_box.load(points[row])
        with scenarios.applied(row):
            result = dispatch.result_at_current_optimum(cache, replace(request, check=True))
        _enter_check(table_columns, row, result, request.tolerance)


def _outputs_at(glass_box: GlassBoxNLP, function: ca.Function, result: FlowsheetResult) -> Array:
    """Evaluate the outputs at a result. Of a refined one, only the named variables are known."""
    x = glass_box.current_values()
    if result.refinement:
        x = np.array(
            [result.values_at_point.get(glass_box.name_of(k)) for k in range(len(x))], float
        )
    return np.asarray(evaluate(function, x[None], glass_box.program.parameters[None])[0][0])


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
