"""A parametric sweep, from a table of scenarios to the table of their optima."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.components.ports import unit_of
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import InputError, SolveError, warn
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.sampled_ranges import require_sampled
from surrogate.optimization.results.streams import always_active_limits
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.full_space_tracker import FullSpaceTracker
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.structure.declarations import require_objective
from surrogate.optimization.sweeps.columns import INFEASIBLE, SweepColumns
from surrogate.optimization.sweeps.exact import ExactSweep
from surrogate.optimization.sweeps.on_surrogates import solve_on_surrogates
from surrogate.optimization.sweeps.outputs import all_results, reported_decisions
from surrogate.optimization.sweeps.scenarios import (
    Scenarios,
    read_scenarios,
    screen_numbers,
    screen_ranges,
)
from surrogate.optimization.sweeps.sequential import solve_sequentially
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.optimization.sweeps.verification import outermost_rows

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
    is_partly_built = all(u.options for u in units) and not all(u.surrogate for u in units)
    return request.refine or is_partly_built or not any(unit.surrogate for unit in units)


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
        solve_on_surrogates(glass_box, scenarios, outputs, table_columns, request, checks)
        return
    else:
        rows = table_columns.open_rows
    if rows.size:
        with _preserving_state(glass_box):
            solve_sequentially(cache, scenarios, rows, outputs, table_columns, request, checks)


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

    reported = {"decisions": reported_decisions(glass_box, glass_box.units), "outputs": outputs}
    ExactSweep(scenario, tracker, scenarios, reported, request.runner).solve(table_columns, search)
    for row in table_columns.open_rows.tolist() if origin.caveat else ():
        table_columns.mark_doubtful(row, origin.caveat)
    return rows[:0]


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


@contextmanager
def _preserving_state(glass_box: GlassBoxNLP) -> Iterator[None]:
    before, states = glass_box.current_values(), [unit.last_signals for unit in glass_box.units]
    try:
        yield
    finally:
        dispatch.load_point(glass_box, before)
        for unit, last in zip(glass_box.units, states):
            unit.last_signals = last
