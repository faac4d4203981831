"""The bundled Ipopt in the place of the executable, for code that was tuned on that.

Initialization routines count on Ipopt as it is: its own scaling and verdict, bounds that give a
little, and the last iterate being loaded after a failure. So that runs first, and the rescaling
of "casadi_ipopt" only where it fails.
"""

from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap

from surrogate.algebraic.solvers.ipopt import CasadiIpopt, SolverTask
from surrogate.algebraic.solvers.results import SolverAnswer
from surrogate.algebraic.translation.model import scaling_factors, sole_objective
from surrogate.numerics.nlp.ipopt_call import CONVERGED, IpoptCall
from surrogate.numerics.nlp.problem import Functions, Instance
from surrogate.numerics.scaling import Scaling

_QUIET = {"print_level": 0, "sb": "yes"}


class StandInIpopt(CasadiIpopt):
    name = "ipopt"
    loads_failures = True

    def run_ipopt(self, task: SolverTask) -> SolverAnswer:
        answer = _run_plain_ipopt(task, self._scales(task))
        if answer.ok or answer.status.endswith("Time_Exceeded"):
            return answer
        again = super().run_ipopt(task)
        if not again.ok:
            return answer
        return replace(again, iterations=answer.iterations + again.iterations)

    def _scales(self, task: SolverTask) -> Scaling:
        """From the model's scaling factors if they are asked for, and else all one."""
        is_asked = task.given.get("nlp_scaling_method") == "user-scaling"
        is_asked |= bool(self.config.writer_config.get("scale_model"))
        factors = scaling_factors(task.model) if is_asked else ComponentMap()

        def sizes(items: list[object]) -> np.ndarray:
            return np.array([1 / factors.get(item, 1.0) for item in items])

        translated, objective = task.translated, sole_objective(task.model)
        cost = 1.0 if objective is None else float(sizes([objective])[0])
        return Scaling(sizes(translated.variables), cost, sizes(translated.constraints))


def _run_plain_ipopt(task: SolverTask, scales: Scaling) -> SolverAnswer:
    program = task.translated.program
    functions = Functions(program.x, program.f, program.g)
    instance = Instance(program.x_range, program.g_range, program.parameters)
    ipopt = IpoptCall(functions, _QUIET | dict(task.options))
    ended = ipopt(instance, program.start, scales, task.multipliers)
    objective = float(functions.objective(ended.point.x, program.parameters))
    return SolverAnswer(
        ended.status in CONVERGED, ended.status, ended.iterations, ended.point, objective
    )
