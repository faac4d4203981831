"""The Pyomo solver "casadi_bonmin", for models with integers and for GDP once it is transformed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults

from surrogate._arrays import Array
from surrogate.algebraic.solvers import results as answers
from surrogate.algebraic.solvers.ipopt import CasadiIpopt
from surrogate.algebraic.solvers.ipopt_options import bundled_options, check_options, gather_options
from surrogate.algebraic.solvers.reduced_space import NotReducibleError, ReducedSpaceModel
from surrogate.algebraic.translation.expressions import Pyomo
from surrogate.algebraic.translation.model import translate
from surrogate.errors import SolveError, warn
from surrogate.numerics.nlp.bonmin import OPTIONS_FILE, MINLPTermination
from surrogate.numerics.nlp.ipopt import time_limit
from surrogate.numerics.nlp.ipopt_call import IpoptTermination
from surrogate.numerics.nlp.minlp import MINLPSolver

# Pyomo's termination condition, and advice.
_FAILURES = {
    MINLPTermination.INFEASIBLE: (
        "infeasible",
        "Check the constraints, or give other start values.",
    ),
    MINLPTermination.UNBOUNDED: ("unbounded", "Give the variables bounds."),
    MINLPTermination.TIME_LIMIT: ("maxTimeLimit", "Allow it more time."),
    MINLPTermination.NODE_LIMIT: ("maxIterations", "Fix some integers, or narrow their bounds."),
    MINLPTermination.ERROR: ("error", "Give start values at which the model can be evaluated."),
}


@pyo.SolverFactory.register("casadi_bonmin", doc="The Bonmin that is bundled with CasADi")
class CasadiBonmin(CasadiIpopt):
    """A Pyomo solver for mixed-integer nonlinear programs.

    Bonmin chooses the integers. With those fixed, the model is solved as by "casadi_ipopt", whose
    keywords and options apply. The optimum is only global if the model is convex.
    """

    name = "casadi_bonmin"

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve a model and load the solution. The keywords are those of `CasadiIpopt.solve`.

        At a time or node limit, the best feasible point is loaded with a warning.
        """
        reduced = None
        with suppress(NotReducibleError):
            reduced = ReducedSpaceModel(model, integers=True)
        translated = reduced.translated if reduced else translate(model, integers=True)
        program, variables = (reduced or translated).program, translated.variables
        integer_indices = np.flatnonzero([not variable.is_continuous() for variable in variables])
        if not integer_indices.size:
            return super().solve(model, **keywords)
        if OPTIONS_FILE.is_file():
            warn(f"{self.name} does not read {OPTIONS_FILE}. For a time limit, pass timelimit.")
        minlp = MINLPSolver(program.functions(), integer_indices, self._time_limit(keywords))
        x, termination = minlp.solve(program.instance, program.start, program.scale)
        if x is not None:
            x[integer_indices] = np.round(x[integer_indices])
            if termination is MINLPTermination.COMPLETE:
                return self._solve_from(x, model, variables, keywords)

        condition, advice = _FAILURES[termination]
        message = f"The search for integers {termination.value}. {advice}"
        if keywords.get("raise_exception_on_nonoptimal_result"):
            raise SolveError(message)
        if x is None or termination is MINLPTermination.UNBOUNDED:
            warn(f"{message} The variables are unchanged.")
            failure = answers.SolverAnswer(
                False, IpoptTermination.OTHER, message, 0, answers.NO_POINT, np.nan
            )
            results = answers.results_of(translated, failure, self.name)
        else:
            results = self._solve_from(x, model, variables, keywords)
            if not pyo.check_optimal_termination(results):
                return results
            warn(f"{message} The answer is feasible, and the best that it found.")
        results.solver.status, results.solver.message = pyo.SolverStatus.warning, message
        results.solver.termination_condition = pyo.TerminationCondition(condition)
        return results

    def _time_limit(self, keywords: Mapping[str, Any]) -> dict[str, float]:
        """Return the time limit, which is the only Ipopt option that applies to the search."""
        sources = ("solver_options", "options", "options_string")
        given, _ = gather_options(self.options, *map(keywords.get, sources))
        options = bundled_options(given)
        check_options(options)  # now, and not after a long search
        seconds = float(keywords.get("timelimit") or time_limit(options))
        return {"max_wall_time": seconds} if seconds < np.inf else {}

    def _solve_from(
        self, x: Array, model: Pyomo, variables: Sequence[Pyomo], keywords: Mapping[str, Any]
    ) -> SolverResults:
        """Solve with the integers fixed at x. Unless a solution is loaded, restore all values."""
        integers = [(v, value) for v, value in zip(variables, x.tolist()) if not v.is_continuous()]
        before, is_loaded = [variable.value for variable in variables], False
        try:
            answers.set_values(variables, x.tolist())
            for variable, _ in integers:
                variable.fix()
            results = super().solve(model, **keywords)
            is_attached = len(results.solution) > 0
            is_loaded = pyo.check_optimal_termination(results) and not is_attached
        finally:
            for variable, _ in integers:
                variable.unfix()
            if not is_loaded:
                answers.set_values(variables, before)
        if is_attached:
            for variable, value in integers:
                results.solution(0).variable[variable.name] = {"Value": value}
        return results
