"""The bundled Ipopt as a replacement for the executable, for code that was tuned on that.

Initialization routines rely on plain Ipopt: its own scaling and convergence test, its slightly
relaxed bounds, and the last iterate being loaded after a failure. So plain Ipopt runs first, and
stricter pivoting and the rescaling of "casadi_ipopt" only if that fails.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from surrogate.algebraic.solvers.ipopt import CasadiIpopt, SolverTask
from surrogate.algebraic.solvers.results import SolverAnswer
from surrogate.algebraic.translation.model import scaling_factors, sole_objective
from surrogate.numerics.nlp.ipopt_call import IpoptCall, IpoptTermination
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.numerics.scaling import Scaling

_QUIET = {"print_level": 0, "sb": "yes"}
# With its default of 1e-6, MUMPS can misjudge the inertia of a badly scaled KKT matrix. Ipopt then
# regularizes a Hessian that needs none, and stalls. IDAES's HDA plant with a column does so, and
# takes the same 33 iterations with any threshold from 1e-4 to 0.1. It is not the first choice,
# since other pivots change the path of every solve, and that plant's initialization then diverges.
_STRICT_PIVOTING = {"mumps_pivtol": 1e-3}


class StandInIpopt(CasadiIpopt):
    """The solver that is registered as "ipopt" and "ipopt_v2" for IDAES."""

    name = "ipopt"
    loads_failures = True

    def run_ipopt(self, task: SolverTask) -> SolverAnswer:
        """Run plain Ipopt. After a failure, try stricter pivoting and then the rescaled Ipopt.

        Each run has the same start. If none succeeds, the answer is that of the first.
        """
        first = last = self._run_plain_ipopt(task)
        iterations = first.iterations
        retries = [partial(super().run_ipopt, task)]
        if not _STRICT_PIVOTING.keys() & task.options.keys():
            strict = replace(task, options={**task.options, **_STRICT_PIVOTING})
            retries.insert(0, partial(self._run_plain_ipopt, strict))
        for retry in retries:
            if last.ok or last.termination is IpoptTermination.TIME_LIMIT:
                break
            last = retry()
            iterations += last.iterations
        return replace(last, iterations=iterations) if last.ok else first

    def _scales(self, task: SolverTask, functions: NLPFunctions) -> Scaling:
        """Return scales from the model's scaling factors if those are requested, and else ones."""
        is_asked = asks_for_user_scaling(task) or self.config.writer_config.get("scale_model")
        factors = scaling_factors(task.model) if is_asked else ComponentMap()

        def scales_of(items: list[object]) -> np.ndarray:
            return np.array([1 / factors.get(item, 1.0) for item in items])

        translated, objective = task.translated, sole_objective(task.model)
        cost = 1.0 if objective is None else float(scales_of([objective])[0])
        return Scaling(scales_of(translated.variables), cost, scales_of(translated.constraints))

    def _plain_options(self, task: SolverTask, functions: NLPFunctions) -> dict[str, Any]:
        """Return the options for plain Ipopt."""
        return _QUIET | dict(task.options)

    def _run_plain_ipopt(self, task: SolverTask) -> SolverAnswer:
        program = task.translated.program
        functions = NLPFunctions(program.x, program.f, program.g)
        ipopt = IpoptCall(functions, self._plain_options(task, functions))
        scales = self._scales(task, functions)
        ipopt_exit = ipopt(program.instance, program.start, scales, task.multipliers)
        objective = float(functions.objective(ipopt_exit.point.x, program.parameters))
        return SolverAnswer(
            ipopt_exit.termination is IpoptTermination.CONVERGED,
            ipopt_exit.termination,
            ipopt_exit.status,
            ipopt_exit.iterations,
            ipopt_exit.point,
            objective,
        )


def asks_for_user_scaling(task: SolverTask) -> bool:
    """Return True if the options ask for the scaling factors in the model's suffixes."""
    return bool(task.given.get("nlp_scaling_method") == "user-scaling")
