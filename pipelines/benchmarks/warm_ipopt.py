"""Warm-started Ipopt, the baseline for solving one nonlinear program many times."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from surrogate._arrays import Array
from surrogate.algebraic.translation.program import Program
from surrogate.numerics.nlp.ipopt_call import NO_OPTIONS_FILE

if TYPE_CHECKING:
    from surrogate import Flowsheet

_SILENT = {"print_level": 0, "sb": "yes", **NO_OPTIONS_FILE}
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt": _SILENT}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "bound_relax_factor": 0.0,
    "max_iter": 200,
    **{f"warm_start_{name}_push": 1e-8 for name in ("bound", "slack_bound", "mult_bound")},
}


class WarmIpopt:
    """An Ipopt solver, built once, that starts each solve from the last optimum and multipliers.

    `parameter_indices` select the program's parameters that change, and `variable_indices` the
    variables in `solution_values`. `options` are Ipopt's.
    """

    def __init__(
        self,
        program: Program,
        parameter_indices: ArrayLike,
        variable_indices: ArrayLike = (),
        **options: float,
    ) -> None:
        problem = {"x": program.x, "p": program.p, "f": program.f, "g": program.g}
        settings = QUIET | {"ipopt": _SILENT | _WARM | options}
        self._ipopt = ca.nlpsol("peer", "ipopt", problem, settings)
        bounds = map(ca.DM, (*program.x_range, *program.g_range))
        self._arguments = dict(zip(("lbx", "ubx", "lbg", "ubg"), bounds), x0=ca.DM(program.start))
        self._parameters, self._sense = program.parameters.copy(), program.sense
        self._parameter_indices, self._variable_indices = (
            np.array(parameter_indices, dtype=int),
            np.array(variable_indices, dtype=int),
        )
        self.solve(self._parameters[self._parameter_indices])

    def solve(self, values: Array) -> float:
        """Return the optimal objective at these parameter values, or NaN if Ipopt fails."""
        self._parameters[self._parameter_indices] = values
        solution = self._ipopt(p=self._parameters, **self._arguments)
        if not self._ipopt.stats()["success"]:
            return float(np.nan)
        self._arguments.update(x0=solution["x"], lam_x0=solution["lam_x"], lam_g0=solution["lam_g"])
        return float(self._sense * solution["f"])

    @property
    def solution_values(self) -> Array:
        """The selected variables at the last optimum."""
        return np.asarray(self._arguments["x0"]).ravel()[self._variable_indices]


def full_space_ipopt(
    sheet: "Flowsheet", parameter_names: Sequence[str], variable_names: Sequence[str] = ()
) -> WarmIpopt:
    """Return a solver for all rigorous equations of a flowsheet without surrogates, as one NLP."""
    # Pyomo comes with these, and would count towards the peak memory of every other case.
    from surrogate.optimization.assembly.full_space import FullSpaceNLP
    from surrogate.optimization.assembly.glass_box import GlassBoxNLP
    from surrogate.optimization.flowsheet import wiring_of

    sheet.solve()
    glass_box = GlassBoxNLP(wiring_of(sheet))
    solved = {unit: unit.last_signals for unit in glass_box.units if unit.last_signals is not None}
    program = FullSpaceNLP(glass_box, solved, glass_box.unsampled_range(glass_box.units)).program
    parameters = glass_box.indices([sheet[name] for name in parameter_names]) - len(
        glass_box.variables
    )
    return WarmIpopt(
        program, parameters, glass_box.indices([sheet[name] for name in variable_names])
    )
