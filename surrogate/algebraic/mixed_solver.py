"""The Pyomo solver "casadi_bonmin", for models with integers and for GDP once it is transformed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults

from surrogate._arrays import Array
from surrogate.algebraic import answers
from surrogate.algebraic.compacted import Compacted, NotCompactError
from surrogate.algebraic.expressions import Pyomo
from surrogate.algebraic.solver import CasadiIpopt
from surrogate.algebraic.translation import translate
from surrogate.errors import SolveError, warn
from surrogate.numerics.integers import MixedProgram

_NOTHING_FOUND = "Bonmin found no integers for which the model is feasible."


@pyo.SolverFactory.register("casadi_bonmin", doc="The Bonmin that is bundled with CasADi")
class CasadiBonmin(CasadiIpopt):
    """Bonmin chooses the integers, and with those fixed the model is solved as by `casadi_ipopt`,
    whose keywords and options these are. The answer is only global if the model is convex."""

    name = "casadi_bonmin"

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        compacted = None
        with suppress(NotCompactError):
            compacted = Compacted(model, integers=True)
        translated = compacted.translated if compacted else translate(model, integers=True)
        program, variables = (compacted or translated).program, translated.variables
        places = np.flatnonzero([not variable.is_continuous() for variable in variables])
        if not places.size:
            return super().solve(model, **keywords)
        mixed = MixedProgram(program.functions(), places, _time_limit(keywords))
        x = mixed.solve(program.instance, program.start, program.scale)
        if x is not None:
            x[places] = np.round(x[places])
            return self._solve_from(x, model, variables, keywords)
        if keywords.get("raise_exception_on_nonoptimal_result"):
            raise SolveError(f"{_NOTHING_FOUND} Give other start values.")
        warn(f"{_NOTHING_FOUND} The variables are unchanged.")
        failure = answers.Answer(False, "Infeasible_Problem_Detected", 0, answers.NO_POINT, np.nan)
        return answers.results_of(translated, failure, self.name)

    def _solve_from(
        self, x: Array, model: Pyomo, variables: Sequence[Pyomo], keywords: Mapping[str, Any]
    ) -> SolverResults:
        """With the integers held at x. Unless an answer is loaded, all values are put back."""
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


def _time_limit(keywords: Mapping[str, Any]) -> dict[str, float]:
    return {"max_wall_time": float(keywords["timelimit"])} if keywords.get("timelimit") else {}
