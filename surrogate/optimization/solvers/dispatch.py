"""The ways from a wired flowsheet to its result: on surrogates, on rigorous models, or both."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from surrogate._arrays import Array
from surrogate.errors import InputError, listing
from surrogate.generation.rigorous_surface import surface_of_inputs
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.parametric_sqp import as_kkt_points
from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import OptimumSensitivities
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.checks.rigorous_check import checked
from surrogate.optimization.results.constant_inlets import prices_on_surrogates
from surrogate.optimization.results.decisions import (
    decisions_at,
    edges_at,
    on_their_bounds,
    with_edges,
    with_rigorous_reference,
    with_sensitivities,
)
from surrogate.optimization.results.result import FlowsheetResult, warned
from surrogate.optimization.results.streams import scene_at
from surrogate.optimization.solvers.minlp import best_by_trials, best_on_surrogates, integers_fixed
from surrogate.optimization.solvers.multistart import go_to_best
from surrogate.optimization.solvers.pyomo_solvers import OWN_SOLVER, OtherSolver
from surrogate.optimization.solvers.refinement import guesses_of, refined
from surrogate.optimization.solvers.request import Request
from surrogate.optimization.solvers.starts import pass_through
from surrogate.optimization.solvers.surrogate_nlp import NoOptimumError, SurrogateNLP
from surrogate.optimization.structure.choices import is_idle, without_idle_units
from surrogate.optimization.structure.identifiers import PortId
from surrogate.optimization.structure.units import Unit
from surrogate.optimization.trust_region.search import RigorousOptimum, TrustRegionSearch

_log = logging.getLogger(__name__)
_OWN_SOLVERS = (OWN_SOLVER, "casadi_bonmin")
_HARMLESS = 5.0  # times the tolerance of a build


def solve(frames: GlassBoxCache, request: Request) -> FlowsheetResult:
    frame = frames.current()
    if request.refine and not any(member.engine for member in frame.members):
        raise InputError("Refining needs the rigorous models: pass model=... to Flowsheet.add.")
    if request.starts > 1:
        single = replace(request, starts=1)
        unchecked = replace(single, check=False, refine=False)
        optima = go_to_best(frame, request.starts, lambda: solve(frames, unchecked), request.runner)
        return replace(at_present_optimum(frames, single), optima=optima)
    if not frame.integers.size:
        result = on_their_bounds(frames.wiring, _solve_continuous(frame, request))
        return without_idle_units(frames.wiring, result)
    _choose_integers(frames, frame, request)
    return at_present_optimum(frames, request)


def _choose_integers(frames: GlassBoxCache, frame: GlassBoxNLP, request: Request) -> None:
    """Leave the best point in the Pyomo variables."""
    if not all(member.surrogate for member in frame.members):
        unchecked = replace(request, check=False, refine=False)
        best_by_trials(frame, lambda: solve(frames, unchecked).objective)
    elif request.solver in _OWN_SOLVERS:
        pass_through(frames.wiring)
        frame.load(best_on_surrogates(frame, request.options))
    else:
        _solve_in_pyomo(frame, request)


def at_present_optimum(frames: GlassBoxCache, request: Request) -> FlowsheetResult:
    """The result for the optimum that the Pyomo variables hold, with any integers as they are."""
    frame = frames.current()
    if frame.integers.size and request.solver not in _OWN_SOLVERS:
        request = replace(request, solver=OWN_SOLVER, options={})
    with integers_fixed(frame, frame.present()):
        result = solve(frames, request)
    integers = {frame.name_of(k): float(frame.variables[k].value) for k in frame.integers}
    slopes = {key: slope for key, slope in result.slopes.items() if key not in integers}
    return replace(result, decisions=integers | result.decisions, slopes=slopes)


def _solve_continuous(frame: GlassBoxNLP, request: Request) -> FlowsheetResult:
    known = [member for member in frame.members if member.engine]
    try:
        solved, edges = _solve(frame, request)
    except NoOptimumError as error:
        if not request.refine:
            raise
        # The rigorous models are free of the ranges and setpoints that were in the way.
        note = (
            "The surrogates have no optimum here, so the search on the rigorous models started "
            "from their closest point."
        )
        return refined(warned(FlowsheetResult(None), note), frame, error.x, request)
    x = solved.x
    if not solved.signals and (frame.verifier.is_due() or _will_check(frame, request)):
        frame.verify(x, is_loose=request.is_loose)
    load_point(frame, x)
    result = _described(solved)
    if solved.caveat:
        result = warned(result, solved.caveat)
    unchecked = [member for member in known if member.surrogate]
    if unchecked and request.refine:
        return refined(result, frame, x, request)
    if unchecked and request.check:
        surfaces = {m: m.surface_for(request.runner) for m in unchecked if m.surface}
        for member, site in solved.sites.items() if isinstance(solved, RigorousOptimum) else ():
            assert member.engine is not None
            surfaces[member] = surface_of_inputs(member.engine, site, request.runner)
        result = checked(result, frame, x, surfaces, request.tolerance, by_unit=True)
    is_vouched_for = result.gap is not None and result.gap < request.tolerance
    edges = [port for port in edges if not is_idle(frame.wiring, port.unit)]
    return with_edges(result, [] if is_vouched_for else edges)


def _will_check(frame: GlassBoxNLP, request: Request) -> bool:
    return request.check and any(member.engine for member in frame.members)


def _solve(frame: GlassBoxNLP, request: Request) -> tuple[FlowsheetSolution, list[PortId]]:
    """Return the optimum with every surrogate in place, and the sampled ranges that restrict it."""
    if rigorous := [member for member in frame.members if member.surrogate is None]:
        optimum = _solve_rigorously(frame, rigorous, request)
        return optimum, edges_at(frame, optimum.x)
    if request.solver not in _OWN_SOLVERS:
        _solve_in_pyomo(frame, request)
        return FlowsheetSolution(frame=frame, x=frame.present()), edges_at(frame, frame.present())
    if not frame.variables:
        return FlowsheetSolution(frame=frame, x=np.zeros(0)), []
    _log.info("Optimizing %r on its surrogates", frame.wiring.name)
    problem = SurrogateNLP.of(frame, request.options)
    if (result := problem.follow(frame)) is None:
        pass_through(frame.wiring)
        result = problem.solve(frame, frame.present())
    problem.load_duals(frame, result)
    edges = harmful_edges(problem, frame, result, request.tolerance)
    sensitivities = partial(_surrogate_sensitivities, problem, frame, result)
    return FlowsheetSolution(frame=frame, x=result.x, sensitivities=sensitivities), edges


def _surrogate_sensitivities(
    problem: SurrogateNLP, frame: GlassBoxNLP, result: NLPSolution
) -> OptimumSensitivities:
    found, p = (
        as_kkt_points(result, problem.instance(frame).g_range),
        frame.program.parameters[None],
    )
    prices = prices_on_surrogates(frame, problem, found, p)
    return OptimumSensitivities.of_first(problem.slopes(frame, found, p), prices)


def harmful_edges(
    problem: SurrogateNLP, frame: GlassBoxNLP, result: NLPSolution, tolerance: float
) -> list[PortId]:
    """Along a flat optimum, the errors that a build allows are enough to press on an edge."""
    harmless = _HARMLESS * tolerance * abs(result.objective)
    return [
        key for key, worth in problem.pressed_ranges(frame, result).items() if worth >= harmless
    ]


def _solve_rigorously(
    frame: GlassBoxNLP, rigorous: Sequence[Unit], request: Request
) -> RigorousOptimum:
    if request.solver not in _OWN_SOLVERS:
        raise InputError(
            f"{request.solver} cannot solve {listing(m.name for m in rigorous)}, which have no "
            "surrogates. Leave the solver out, or first have build() meet its tolerance."
        )
    # A search remembers a simulator's runs, and the simulator may have been changed since.
    fresh = None if FullSpaceNLP.is_possible(rigorous) else object()
    key = frame.limits_key, repr(request.options), request.runner, fresh
    search = frame.kept(
        TrustRegionSearch,
        key,
        lambda: TrustRegionSearch(frame, rigorous, request.runner, request.options),
    )
    return search_from_guesses(search, frame, is_loose=request.is_loose)


def search_from_guesses(
    search: TrustRegionSearch, frame: GlassBoxNLP, *, is_loose: bool = False
) -> RigorousOptimum:
    """From the present values of the Pyomo variables, and from each unit's last states."""
    _log.info("Optimizing %r on its rigorous models", frame.wiring.name)
    x = frame.present()
    found = search.solve(frame, x, {m: guesses_of(m, frame, x) for m in search.members})
    frame.verify(found.x, found.signals, is_loose=is_loose)
    for member, site in found.sites.items():
        member.last = site.values
    return found


def _solve_in_pyomo(frame: GlassBoxNLP, request: Request) -> None:
    solver = OtherSolver(request.solver, request.options)
    pass_through(frame.wiring)
    load_point(frame, frame.present())
    _log.info("Optimizing %r with %s", frame.wiring.name, request.solver)
    solver.solve(frame)


def load_point(frame: GlassBoxNLP, x: Array) -> None:
    """Load x, and give the lifted variables the values that go with it."""
    frame.load(x)
    for member in frame.members:
        if member.surrogate is not None:
            member.block.formulation.written.propagate(outputs=False)


def _described(solved: FlowsheetSolution) -> FlowsheetResult:
    frame, x = solved.frame, solved.x
    values, objective = frame.named(x), frame.objective(x)
    rigorous = solved.signals
    result = FlowsheetResult(
        objective_surrogate=objective,
        decisions=decisions_at(frame, x, list(rigorous)),
        inputs={key: values[key] for key in frame.wiring.real_inputs},
        values=values,
        _scene=scene_at(frame, x, rigorous),
    )
    result = with_sensitivities(result, solved)
    if not rigorous or len(rigorous) < len(frame.members):
        return result
    result = with_rigorous_reference(result, solved, is_known=FullSpaceNLP.is_possible(rigorous))
    return replace(
        result,
        objective_surrogate=None,
        objective_rigorous_at_point=objective,
        values_at_point=values,
    )
