"""The bundled Ipopt as "ipopt-watertap", whose original needs PyNumero's compiled library.

The default options and the rule for scaling rows are those of WaterTAP's package watertap-solvers,
version 24.12.9. Its flowsheets are initialized with them, and many do not converge otherwise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from surrogate.algebraic.solvers.idaes_ipopt import StandInIpopt, asks_for_user_scaling
from surrogate.algebraic.solvers.ipopt import SolverTask
from surrogate.algebraic.translation.model import scaling_factors
from surrogate.numerics.nlp.problem import NLPFunctions
from surrogate.numerics.scaling import Scaling, largest_terms

# Ipopt's defaults for nlp_scaling_max_gradient and nlp_scaling_min_value
_MAX_GRADIENT, _MIN_FACTOR = 100.0, 1e-8


class WaterTapIpopt(StandInIpopt):
    """The solver that is registered as "ipopt-watertap".

    Variables are scaled by the model's factors, and so are the constraints that have one. Any other
    constraint is scaled down until its largest derivative in the scaled variables is at most 100.
    """

    name = "ipopt-watertap"
    default_options = {
        "tol": 1e-8,
        "constr_viol_tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-8,
        "bound_relax_factor": 0.0,
        "honor_original_bounds": "no",
        "nlp_scaling_method": "user-scaling",
    }
    own_options = ("ignore_variable_scaling", "ignore_constraint_scaling")

    def _scales(self, task: SolverTask, functions: NLPFunctions) -> Scaling:
        """Return the model's scales, with those that rows lack from the Jacobian at the start."""
        scales = super()._scales(task, functions)
        if not asks_for_user_scaling(task):
            return scales
        program = task.translated.program
        jacobian = functions.linearize(program.start, program.parameters).jacobian
        of_x = np.ones_like(scales.x) if task.given.get("ignore_variable_scaling") else scales.x
        max_gradient = task.options.get("nlp_scaling_max_gradient", _MAX_GRADIENT)
        max_scale = 1 / task.options.get("nlp_scaling_min_value", _MIN_FACTOR)
        automatic = np.clip(largest_terms(jacobian, of_x) / max_gradient, 1.0, max_scale)
        if task.given.get("ignore_constraint_scaling"):
            return replace(scales, rows=automatic)
        factors = scaling_factors(task.model)
        has_factor = [row in factors for row in task.translated.constraints]
        return replace(scales, rows=np.where(has_factor, scales.rows, automatic))

    def _plain_options(self, task: SolverTask, functions: NLPFunctions) -> dict[str, Any]:
        """Return Ipopt's options, with WaterTAP's step in the multipliers for a linear program."""
        options = super()._plain_options(task, functions)
        if asks_for_user_scaling(task) and not functions.hessian.nnz_out(0):
            options.setdefault("alpha_for_y", "bound-mult")
        return options
