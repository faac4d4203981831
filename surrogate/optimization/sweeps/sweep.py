"""From a table of scenarios to the table of their optima."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate._arrays import Array
from surrogate._claims import CLAIM_MARGIN, objective_size
from surrogate._tolerances import SAME_POINT
from surrogate.algebraic.translation.verification import VerificationError
from surrogate.errors import InputError, SolveError, listing, warn
from surrogate.fitting.surrogate import is_far_from_rows
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.nlp.warm_start import as_result
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.checks.rigorous_check import checked
from surrogate.optimization.checks.sampled_ranges import far_from_rows, require_sampled
from surrogate.optimization.results.constant_inlets import prices_on_surrogates
from surrogate.optimization.results.decisions import free_variables
from surrogate.optimization.results.result import FlowsheetResult
from surrogate.optimization.results.streams import held_limits
from surrogate.optimization.solvers import dispatch
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.surrogate_nlp import SurrogateNLP, range_ends
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.sweeps.batch import Batch
from surrogate.optimization.sweeps.columns import INFEASIBLE, SweepColumns
from surrogate.optimization.sweeps.scenarios import Scenarios, read_scenarios, screen
from surrogate.optimization.sweeps.table import sweep_table
from surrogate.sampling.runner import report_progress

_NOTABLE_ERROR = 0.01  # of the objective, for surrogates that claim no tolerance


def sweep(frames: GlassBoxCache, table: Any, request: Request, checks: int) -> Any:
    """Return a table of the same kind, with the optimum for each row of `table`."""
    wiring = frames.wiring
    scenarios = read_scenarios(wiring, table)
    require_sampled(wiring, but=scenarios.names)
    ledger = _solve_rows(frames, scenarios, request, checks)
    if note := ledger.summary():
        warn(note)
    named = ledger.columns(dict(zip(scenarios.names, scenarios.values.T)))
    return sweep_table(table, named, wiring.units | {"objective": wiring.objective_unit})


def _solve_rows(
    frames: GlassBoxCache, scenarios: Scenarios, request: Request, checks: int
) -> SweepColumns:
    """`checks` rows are put to the rigorous models. The Pyomo variables are left as they were."""
    frame = frames.current()
    ledger = SweepColumns(len(scenarios), held_limits(frame.wiring))
    screen(frames.wiring, scenarios, ledger, is_built=request.tolerance > 0)
    if not any(member.surrogate and member.engine for member in frame.members):
        checks = 0
    on_surrogates = all(member.surrogate for member in frame.members)
    if on_surrogates and frame.variables and not frame.integers.size:
        _refuse_settled_rows(frame, scenarios, ledger)
        _in_a_batch(frame, scenarios, ledger, request, checks)
    else:
        with _restoring(frame):
            _one_by_one(frames, scenarios, ledger, request, checks)
    return ledger


# On surrogates alone


def _refuse_settled_rows(frame: GlassBoxNLP, scenarios: Scenarios, ledger: SweepColumns) -> None:
    """A constraint on given values alone is no row of the program."""
    snapshot = frame.kept(GlassBoxNLP.snapshot, None, frame.snapshot)
    for row in ledger.open_rows if snapshot.has_settled_rows else ():
        with scenarios.in_force(row):
            try:
                snapshot.require_settled_rows()
            except SolveError as error:
                ledger.fail(row, INFEASIBLE, str(error))


def _in_a_batch(
    frame: GlassBoxNLP, scenarios: Scenarios, ledger: SweepColumns, request: Request, checks: int
) -> None:
    rows, problem = ledger.open_rows, SurrogateNLP.of(frame, request.options)
    parameters = np.tile(frame.program.parameters, (len(rows), 1))
    parameters[:, frame.places(scenarios.variables) - len(frame.variables)] = scenarios.values[rows]
    batch, label = Batch(frame, problem, parameters), f"{frame.wiring.name}: sweeping"
    batch.solve(lambda done: report_progress(request.runner, label, done, len(parameters)))
    for k, error in batch.failures.items():
        ledger.fail_with(rows[k], error)
    found = batch.found
    is_optimal = found.ok.copy()
    for k, error in _unverified(frame, parameters, found).items():
        ledger.fail_with(rows[k], error)
        is_optimal[k] = False
    rows, parameters, found = rows[is_optimal], parameters[is_optimal], found[is_optimal]

    (costs,) = evaluate(problem.functions.objective, found.x, parameters)
    ledger.objective[rows] = frame.program.sense * costs[:, 0]
    settings = free_variables(frame, [])
    settings |= {key: frame.wiring.ports[key] for key in frame.wiring.real_inputs}
    everything = np.hstack([found.x, parameters])
    values = everything[:, frame.places(list(settings.values()))]
    ledger.enter(rows, "settings", dict(zip(settings, values.T)))
    slopes = problem.slopes(frame, found, parameters)
    ledger.enter(rows, "slopes", {key: slopes[key] for key in scenarios.names if key in slopes})
    ledger.enter(rows, "prices", by_label(prices_on_surrogates(frame, problem, found, parameters)))

    for k in _at_an_edge(frame, problem, found):
        optimum = as_result(found, k, float(costs[k, 0]))
        if edges := dispatch.harmful_edges(problem, frame, optimum, request.tolerance):
            ledger.doubt(
                rows[k], f"It rests on the edge of the sampled range of {listing(map(str, edges))}."
            )
    _doubt_gaps_in_tables(frame, everything, rows, ledger)
    surfaces = {m: m.surface_for(request.runner) for m in frame.members if m.surface}
    for k in _sample(len(rows), checks, request, frame):
        result = FlowsheetResult(float(ledger.objective[rows[k]]))
        scenario = frame.with_parameters(parameters[k])
        result = checked(result, scenario, found.x[k], surfaces, request.tolerance)
        _enter_check(ledger, rows[k], result, request.tolerance)


def _unverified(frame: GlassBoxNLP, parameters: Array, found: KKTPoints) -> dict[int, SolveError]:
    """Return the optima that Pyomo does not confirm. All are tried if any of a sample fails.

    The sample is the rows at the ends of each column, where a value that was ignored shows most.
    """

    def failures(rows: Array) -> dict[int, SolveError]:
        errors: dict[int, SolveError] = {}
        for k in rows.tolist():
            try:
                frame.with_parameters(parameters[k]).verify(found.x[k])
            except VerificationError as error:
                errors[k] = error
        return errors

    solved = np.flatnonzero(found.ok)
    if not solved.size:
        return {}
    ends = np.r_[0, parameters[solved].argmin(axis=0), parameters[solved].argmax(axis=0)]
    return failures(solved) if failures(solved[np.unique(ends)]) else {}


def _doubt_gaps_in_tables(
    frame: GlassBoxNLP, values: Array, rows: Array, ledger: SweepColumns
) -> None:
    """`values` has the variables and the parameters of each of the `rows`."""
    for member in frame.members:
        assert member.surrogate is not None
        for row in rows[is_far_from_rows(member.surrogate, values[:, frame.places(member.axes)])]:
            ledger.doubt(row, f"It is far from every row that {member.name!r} was fitted to.")


def _at_an_edge(frame: GlassBoxNLP, problem: SurrogateNLP, found: KKTPoints) -> list[int]:
    rows = enumerate(problem.assembly.rows, len(frame.variables))
    ranges = [k for k, row in rows if row.identifier.sampled_port]
    is_at_edge = found.sides[:, ranges].any(axis=1)
    for _, place, v, end in range_ends(frame):
        is_at_edge |= np.abs(found.x[:, place] - end) <= SAME_POINT * (v.upper - v.lower)
    return list(np.flatnonzero(is_at_edge))


# With rigorous units, or with integers


def _one_by_one(
    frames: GlassBoxCache, scenarios: Scenarios, ledger: SweepColumns, request: Request, checks: int
) -> None:
    rows, frame, points = ledger.open_rows, frames.current(), {}
    label, last = f"{frames.wiring.name}: sweeping", frame.present()
    for done, row in enumerate(rows.tolist()):
        report_progress(request.runner, label, done, len(rows))
        frame.load(last)
        with scenarios.in_force(row):
            try:
                result = dispatch.solve(frames, request)
            except (SolveError, InputError) as error:
                ledger.fail_with(row, error)
                continue
            gaps = far_from_rows(frames.wiring)
        last = points[row] = frame.present()
        ledger.objective[row] = result.objective
        ledger.enter(row, "choices", result.choices)
        ledger.enter(row, "settings", result.decisions | result.inputs)
        ledger.enter(
            row, "slopes", {k: v for k, v in result.slopes.items() if k in scenarios.names}
        )
        ledger.enter(row, "prices", result.prices)
        for note in (*result.warnings, *gaps):
            ledger.doubt(row, note)
    report_progress(request.runner, label, len(rows), len(rows))
    solved = list(points)
    for row in (solved[k] for k in _sample(len(solved), checks, request, frame)):
        frame.load(points[row])
        with scenarios.in_force(row):
            result = dispatch.at_present_optimum(frames, replace(request, check=True))
        _enter_check(ledger, row, result, request.tolerance)


@contextmanager
def _restoring(frame: GlassBoxNLP) -> Iterator[None]:
    before, states = frame.present(), [member.last for member in frame.members]
    try:
        yield
    finally:
        dispatch.load_point(frame, before)
        for member, last in zip(frame.members, states):
            member.last = last


# The rigorous check


def _sample(count: int, checks: int, request: Request, frame: GlassBoxNLP) -> Iterator[int]:
    chosen: Array = np.random.default_rng(0).permutation(count)[:checks]
    for done, k in enumerate(chosen.tolist(), 1):
        yield k
        report_progress(request.runner, f"{frame.wiring.name}: checking rows", done, len(chosen))


def _enter_check(ledger: SweepColumns, row: int, result: FlowsheetResult, tolerance: float) -> None:
    real, best = result.objective_rigorous_at_point, result.objective_rigorous_optimum
    figures = {"rigorous objective": real, "rigorous optimum": best}
    ledger.enter(row, "checks", {k: np.nan if x is None else x for k, x in figures.items()})
    stated, largest = ledger.objective[row], np.nanmax(np.abs(ledger.objective))
    allowed = CLAIM_MARGIN * tolerance or _NOTABLE_ERROR
    for name, value in figures.items():
        if value is not None and abs(stated - value) > allowed * objective_size(value, largest):
            ledger.doubt(row, f"The {name} is {value:.6g}, and other rows may be as far off.")
            break
    for note in result.warnings:
        ledger.doubt(row, note)
