"""Selection of the solver for a flowsheet: on surrogates, on rigorous models, or on both."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, listing
from surrogate.generation.surface_reconstruction import surface_of_inputs
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.parametric_sqp import as_kkt_points
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import OptimumSensitivities
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.rigorous_check import check_optimum
from surrogate.optimization.results.constant_inlets import surrogate_shadow_prices
from surrogate.optimization.results.postprocessing import (
    add_range_end_warning,
    inputs_at_range_ends,
    snap_to_active_bounds,
    unchecked_result,
    with_rigorous_reference,
    with_sensitivities,
)
from surrogate.optimization.results.result import FlowsheetResult, with_warning
from surrogate.optimization.solvers.full_space_tracker import FullSpaceTracker
from surrogate.optimization.solvers.minlp import integers_fixed, search_assignments, solve_minlp
from surrogate.optimization.solvers.multistart import solve_multistart
from surrogate.optimization.solvers.pyomo_solvers import OWN_SOLVER, ExternalSolver
from surrogate.optimization.solvers.refinement import initial_guess, refine_optimum
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.starting_points import sequential_passes
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError, SurrogateNLP
from surrogate.optimization.structure.choices import is_idle, without_idle_units
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch

_log = logging.getLogger(__name__)
_OWN_SOLVERS = (OWN_SOLVER, "casadi_bonmin")
_NEGLIGIBLE_COST = 5.0  # times the tolerance of a build, for the cost of a range's end


def solve(cache: GlassBoxCache, request: Request) -> FlowsheetResult:
    """Optimize the flowsheet as the request asks, and return its result."""
    glass_box = cache.current()
    if request.refine and not any(unit.engine for unit in glass_box.units):
        raise InputError("Refining needs the rigorous models: pass model=... to Flowsheet.add.")
    if request.starts > 1:
        single = replace(request, starts=1, is_local=True)
        unchecked = replace(single, check=False, refine=False)
        requests = itertools.chain(
            [replace(unchecked, is_local=False)], itertools.repeat(unchecked)
        )
        optima = solve_multistart(
            glass_box, request.starts, lambda: solve(cache, next(requests)), request.runner
        )
        return replace(result_at_current_optimum(cache, single), optima=optima)
    if not glass_box.integers.size:
        result = snap_to_active_bounds(cache.wiring, _solve_continuous(glass_box, request))
        return without_idle_units(cache.wiring, result)
    _choose_integers(cache, glass_box, request)
    return result_at_current_optimum(cache, request)


def _choose_integers(cache: GlassBoxCache, glass_box: GlassBoxNLP, request: Request) -> None:
    """Solve for the integers, and leave the best point in the Pyomo variables."""
    if not all(unit.surrogate for unit in glass_box.units):
        unchecked = replace(request, check=False, refine=False)
        search_assignments(glass_box, lambda: solve(cache, unchecked).objective)
    elif request.solver in _OWN_SOLVERS:
        sequential_passes(cache.wiring)
        glass_box.load(solve_minlp(glass_box, request.options))
    else:
        _solve_in_pyomo(glass_box, request)


def result_at_current_optimum(cache: GlassBoxCache, request: Request) -> FlowsheetResult:
    """Return the result for the optimum in the Pyomo variables, with their integers fixed."""
    glass_box = cache.current()
    if glass_box.integers.size and request.solver not in _OWN_SOLVERS:
        request = replace(request, solver=OWN_SOLVER, options={})
    with integers_fixed(glass_box, glass_box.current_values()):
        result = solve(cache, request)
    integers = {
        glass_box.name_of(k): float(glass_box.variables[k].value) for k in glass_box.integers
    }
    derivatives = {
        key: derivative for key, derivative in result.slopes.items() if key not in integers
    }
    return replace(result, decisions=integers | result.decisions, slopes=derivatives)


def _solve_continuous(glass_box: GlassBoxNLP, request: Request) -> FlowsheetResult:
    with_models = [unit for unit in glass_box.units if unit.engine]
    try:
        solved, at_range_ends = _solve(glass_box, request)
    except NoOptimumError as error:
        if not request.refine:
            raise
        # The rigorous models are free of the ranges and setpoints that made it infeasible.
        note = (
            "The surrogates have no optimum here, so the search on the rigorous models started "
            "from their closest point."
        )
        return refine_optimum(
            with_warning(FlowsheetResult(None), note), glass_box, error.x, request
        )
    x = solved.x
    if not solved.signals and (glass_box.verifier.is_due() or _will_check(glass_box, request)):
        glass_box.verify(x, has_user_tolerances=request.has_user_tolerances)
    load_point(glass_box, x)
    if solved.point is not None:
        FullSpaceTracker.of(glass_box).remember(solved)
    result = _result_of(solved)
    if solved.caveat:
        result = with_warning(result, solved.caveat)
    unchecked = [unit for unit in with_models if unit.surrogate]
    if unchecked and request.refine:
        return refine_optimum(result, glass_box, x, request)
    if unchecked and request.check:
        surfaces = {unit: unit.surface_for(request.runner) for unit in unchecked if unit.surface}
        for unit, taylor in (
            solved.taylor_models.items() if isinstance(solved, RigorousOptimum) else ()
        ):
            assert unit.engine is not None
            surfaces[unit] = surface_of_inputs(unit.engine, taylor, request.runner)
        result = check_optimum(result, glass_box, x, surfaces, request.tolerance, by_unit=True)
    is_within_tolerance = result.gap is not None and result.gap < request.tolerance
    at_range_ends = [port for port in at_range_ends if not is_idle(glass_box.wiring, port.unit)]
    return add_range_end_warning(result, [] if is_within_tolerance else at_range_ends)


def _will_check(glass_box: GlassBoxNLP, request: Request) -> bool:
    return request.check and any(unit.engine for unit in glass_box.units)


def _solve(glass_box: GlassBoxNLP, request: Request) -> tuple[FlowsheetSolution, list[PortId]]:
    """Return the optimum with every surrogate in place, and the sampled ranges that restrict it."""
    if rigorous := [unit for unit in glass_box.units if unit.surrogate is None]:
        optimum = _solve_rigorously(glass_box, rigorous, request)
        return optimum, inputs_at_range_ends(glass_box, optimum.x)
    if request.solver not in _OWN_SOLVERS:
        _solve_in_pyomo(glass_box, request)
        return FlowsheetSolution(
            glass_box=glass_box, x=glass_box.current_values()
        ), inputs_at_range_ends(glass_box, glass_box.current_values())
    if not glass_box.variables:
        return FlowsheetSolution(glass_box=glass_box, x=np.zeros(0)), []
    _log.info("Optimizing %r on its surrogates", glass_box.wiring.name)
    problem = SurrogateNLP.of(glass_box, request.options)
    result, starts = problem.solve_warm(glass_box), glass_box.wiring.starts
    if (
        starts
        and not (request.is_local or request.options)
        and (not result or len(starts.values) > 1)
    ):
        result = problem.solve_from_starts(glass_box) or result
    if result is None:
        sequential_passes(glass_box.wiring)
        result = problem.solve(glass_box, glass_box.current_values())
    problem.load_duals(glass_box, result)
    at_range_ends = costly_range_ends(problem, glass_box, result, request.tolerance)
    sensitivities = partial(_surrogate_sensitivities, problem, glass_box, result)
    point = None if glass_box.units else as_kkt_points(result, glass_box.program.g_range)
    solution = FlowsheetSolution(
        glass_box=glass_box, x=result.x, sensitivities=sensitivities, point=point
    )
    return solution, at_range_ends


def _surrogate_sensitivities(
    problem: SurrogateNLP, glass_box: GlassBoxNLP, result: NLPSolution
) -> OptimumSensitivities:
    optimum, p = (
        as_kkt_points(result, problem.instance(glass_box).g_range),
        glass_box.program.parameters[None],
    )
    prices = surrogate_shadow_prices(glass_box, problem, optimum, p)
    return OptimumSensitivities.of_first(
        problem.objective_derivatives(glass_box, optimum, p), prices
    )


def costly_range_ends(
    problem: SurrogateNLP, glass_box: GlassBoxNLP, result: NLPSolution, tolerance: float
) -> list[PortId]:
    """Return the inputs whose sampled ranges cost the objective more than a build's errors.

    Along a flat optimum, those errors alone are enough to make the end of a range active.
    """
    negligible = _NEGLIGIBLE_COST * tolerance * abs(result.objective)
    return [
        key
        for key, cost in problem.range_end_costs(glass_box, result).items()
        if cost >= negligible
    ]


def _solve_rigorously(
    glass_box: GlassBoxNLP, rigorous: Sequence[Unit], request: Request
) -> FlowsheetSolution:
    if request.solver not in _OWN_SOLVERS:
        raise InputError(
            f"{request.solver} cannot solve {listing(unit.name for unit in rigorous)}, which have "
            "no surrogates. Leave the solver out, or first have build() meet its tolerance."
        )
    tracker = FullSpaceTracker.of(glass_box)
    is_tracked = len(rigorous) == len(glass_box.units) and FullSpaceNLP.is_possible(rigorous)
    if is_tracked and not request.options and (followed := tracker.follow(glass_box)):
        if glass_box.verifier.is_due():
            glass_box.verify(followed.x, followed.signals)
        for unit, signals in followed.signals.items():
            unit.last_signals = signals
        return followed
    # A search remembers a simulator's runs, and the simulator may have been changed since.
    unique_token = None if FullSpaceNLP.is_possible(rigorous) else object()
    key = tuple(rigorous), glass_box.bounds_key, repr(request.options), request.runner, unique_token
    search = glass_box.cached(
        TrustRegionSearch,
        key,
        lambda: TrustRegionSearch(glass_box, rigorous, request.runner, request.options),
    )
    optimum = search_from_guesses(
        search, glass_box, has_user_tolerances=request.has_user_tolerances
    )
    if is_tracked:
        tracker.remember(optimum)
    return optimum


def rigorous_optimum(glass_box: GlassBoxNLP, request: Request) -> FlowsheetSolution:
    """Return the optimum with every unit as its rigorous model, whatever surrogates there are."""
    if glass_box.units:
        return _solve_rigorously(glass_box, glass_box.units, request)
    return FullSpaceTracker.of(glass_box).unchanged(glass_box) or _solve(glass_box, request)[0]


def search_from_guesses(
    search: TrustRegionSearch, glass_box: GlassBoxNLP, *, has_user_tolerances: bool = False
) -> RigorousOptimum:
    """Search for the rigorous optimum from the Pyomo values and each unit's last states."""
    _log.info("Optimizing %r on its rigorous models", glass_box.wiring.name)
    x = glass_box.current_values()
    optimum = search.solve(
        glass_box, x, {unit: initial_guess(unit, glass_box, x) for unit in search.units}
    )
    glass_box.verify(optimum.x, optimum.signals, has_user_tolerances=has_user_tolerances)
    for unit, taylor in optimum.taylor_models.items():
        unit.last_signals = taylor.values
    return optimum


def _solve_in_pyomo(glass_box: GlassBoxNLP, request: Request) -> None:
    solver = ExternalSolver(request.solver, request.options)
    sequential_passes(glass_box.wiring)
    load_point(glass_box, glass_box.current_values())
    _log.info("Optimizing %r with %s", glass_box.wiring.name, request.solver)
    solver.solve(glass_box)


def load_point(glass_box: GlassBoxNLP, x: Array) -> None:
    """Load x, and give the lifted variables the values that go with it."""
    glass_box.load(x)
    for unit in glass_box.units:
        if unit.surrogate is not None:
            unit.block.formulation.written.propagate(outputs=False)


def _result_of(solved: FlowsheetSolution) -> FlowsheetResult:
    rigorous = solved.signals
    result = with_sensitivities(unchecked_result(solved), solved)
    if not rigorous or len(rigorous) < len(solved.glass_box.units):
        return result
    result = with_rigorous_reference(result, solved, is_known=FullSpaceNLP.is_possible(rigorous))
    return replace(
        result,
        objective_surrogate=None,
        objective_rigorous_at_point=result.objective_surrogate,
        values_at_point=result.values,
    )
