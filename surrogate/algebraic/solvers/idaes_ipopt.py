"""The bundled Ipopt as a replacement for the executable, for code that was tuned on that.

Initialization routines rely on plain Ipopt: its own scaling and convergence test, its slightly
relaxed bounds, and the last iterate being loaded after a failure. So plain Ipopt runs first, and
the rescaling of "casadi_ipopt" only if that fails.
"""

from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap

from surrogate.algebraic.solvers.ipopt import CasadiIpopt, SolverTask
from surrogate.algebraic.solvers.results import SolverAnswer
from surrogate.algebraic.translation.model import scaling_factors, sole_objective
from surrogate.numerics.nlp.ipopt_call import IpoptCall, IpoptTermination
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance
from surrogate.numerics.scaling import Scaling

_QUIET = {"print_level": 0, "sb": "yes"}


class StandInIpopt(CasadiIpopt):
    """The solver that is registered as "ipopt" and "ipopt_v2" for IDAES."""

    name = "ipopt"
    loads_failures = True

    def run_ipopt(self, task: SolverTask) -> SolverAnswer:
        """Run plain Ipopt, and after a failure other than a time limit, the rescaled one."""
        answer = _run_plain_ipopt(task, self._scales(task))
        if answer.ok or answer.termination is IpoptTermination.TIME_LIMIT:
            return answer
        rescaled = super().run_ipopt(task)
        if not rescaled.ok:
            return answer
        return replace(rescaled, iterations=answer.iterations + rescaled.iterations)

    def _scales(self, task: SolverTask) -> Scaling:
        """Return scales from the model's scaling factors if those are requested, and else ones."""
        is_asked = task.given.get("nlp_scaling_method") == "user-scaling"
        is_asked |= bool(self.config.writer_config.get("scale_model"))
        factors = scaling_factors(task.model) if is_asked else ComponentMap()

        def scales_of(items: list[object]) -> np.ndarray:
            return np.array([1 / factors.get(item, 1.0) for item in items])

        translated, objective = task.translated, sole_objective(task.model)
        cost = 1.0 if objective is None else float(scales_of([objective])[0])
        return Scaling(scales_of(translated.variables), cost, scales_of(translated.constraints))


def _run_plain_ipopt(task: SolverTask, scales: Scaling) -> SolverAnswer:
    program = task.translated.program
    functions = NLPFunctions(program.x, program.f, program.g)
    instance = NLPInstance(program.x_range, program.g_range, program.parameters)
    ipopt = IpoptCall(functions, _QUIET | dict(task.options))
    ipopt_exit = ipopt(instance, program.start, scales, task.multipliers)
    objective = float(functions.objective(ipopt_exit.point.x, program.parameters))
    return SolverAnswer(
        ipopt_exit.termination is IpoptTermination.CONVERGED,
        ipopt_exit.termination,
        ipopt_exit.status,
        ipopt_exit.iterations,
        ipopt_exit.point,
        objective,
    )
