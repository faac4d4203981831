"""One call of CasADi's bundled Ipopt in a given scaling, and its termination status."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import casadi_lock
from surrogate.numerics.nlp.problem import Iterate, NLPFunctions, NLPInstance, Range
from surrogate.numerics.scaling import Scaling

CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
UNCONFIRMED = "Stopped_Short_Of_An_Optimum"  # our own status, in the style of Ipopt's
# Ipopt would otherwise read an ipopt.opt in the working folder, which is meant for other solves.
NO_OPTIONS_FILE = {"option_file_name": ""}

Multipliers = tuple[Array, Array]  # of the rows and of the bounds, signed as in an Iterate


class IpoptTermination(Enum):
    """The reason why an Ipopt solve ended. Code reads this, and messages quote the status text."""

    CONVERGED = auto()
    UNCONFIRMED = auto()  # Ipopt claimed an optimum, which failed the KKT check
    INFEASIBLE = auto()
    RESTORATION_FAILED = auto()
    DIVERGING = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    TOO_FEW_DEGREES_OF_FREEDOM = auto()
    INVALID_NUMBER = auto()
    OTHER = auto()

    @classmethod
    def from_status(cls, status: str) -> "IpoptTermination":
        """Return the termination that Ipopt's status text stands for."""
        return _TERMINATIONS.get(status, cls.OTHER)


_TERMINATIONS = {
    **dict.fromkeys(CONVERGED, IpoptTermination.CONVERGED),
    UNCONFIRMED: IpoptTermination.UNCONFIRMED,
    "Infeasible_Problem_Detected": IpoptTermination.INFEASIBLE,
    "Restoration_Failed": IpoptTermination.RESTORATION_FAILED,
    "Diverging_Iterates": IpoptTermination.DIVERGING,
    "Maximum_Iterations_Exceeded": IpoptTermination.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": IpoptTermination.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": IpoptTermination.TIME_LIMIT,
    "Not_Enough_Degrees_Of_Freedom": IpoptTermination.TOO_FEW_DEGREES_OF_FREEDOM,
    "Invalid_Number_Detected": IpoptTermination.INVALID_NUMBER,
}


@dataclass(frozen=True)
class IpoptExit:
    """The last iterate of one Ipopt call, with Ipopt's own status text."""

    status: str
    iterations: int
    point: Iterate

    @property
    def termination(self) -> IpoptTermination:
        """The status as an enumeration."""
        return IpoptTermination.from_status(self.status)


class IpoptCall:
    """Ipopt on a scaled problem. Arguments and results are in the model's own units."""

    def __init__(self, functions: NLPFunctions, options: Mapping[str, Any]) -> None:
        problem, settings = scaled_problem(functions)
        settings["ipopt"] = {**NO_OPTIONS_FILE, **options}
        self._solver = ca.nlpsol("ipopt", "ipopt", problem, settings)

    def __call__(
        self,
        instance: NLPInstance,
        start: Array,
        scales: Scaling,
        multipliers: Multipliers | None = None,
    ) -> IpoptExit:
        """Run Ipopt once from `start`, in these `scales`."""
        given = scaled_arguments(instance, start, scales)
        if multipliers is not None:
            given["lam_g0"] = multipliers[0] * scales.rows / scales.cost
            given["lam_x0"] = multipliers[1] * scales.x / scales.cost
        with casadi_lock():
            raw = self._solver(**given)
            stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # how Ctrl-C comes back out of Ipopt
        x, of_rows, of_bounds = (raw[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        point = Iterate(
            np.clip(x * scales.x, *instance.x_range),
            _zero_at_infinite_bounds(of_rows, instance.g_range) * scales.cost / scales.rows,
            _zero_at_infinite_bounds(of_bounds, instance.x_range) * scales.cost / scales.x,
        )
        return IpoptExit(stats["return_status"], stats.get("iter_count", 0), point)


def _zero_at_infinite_bounds(multipliers: Array, bounds: Range) -> Array:
    """Zero the multipliers whose sign belongs to an infinite bound, as tiny ones may have."""
    return np.where(np.isfinite(np.where(multipliers > 0, bounds[1], bounds[0])), multipliers, 0.0)


def scaled_arguments(instance: NLPInstance, start: Array, scales: Scaling) -> dict[str, Array]:
    """Return the arguments for a solver of the `scaled_problem`."""
    lbx, ubx = (bound / scales.x for bound in instance.x_range)
    lbg, ubg = (bound / scales.rows for bound in instance.g_range)
    p = np.r_[instance.parameters, scales.x, scales.cost, scales.rows]
    return {"x0": start / scales.x, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def scaled_problem(functions: NLPFunctions) -> tuple[dict[str, ca.MX], dict[str, Any]]:
    """Return the problem and the settings for `nlpsol`, with the scales as extra parameters."""
    count, rows = functions.rows.numel_in(0), functions.rows.numel_out(0)
    sizes = [functions.rows.numel_in(1), count, 1, rows]
    scaled, given = ca.MX.sym("x", count), ca.MX.sym("p", sum(sizes))
    p, x_scale, cost_scale, row_scale = ca.vertsplit(given, np.cumsum([0, *sizes]).tolist())
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multiplier", rows)
    x = scaled * x_scale

    def rescale(matrix: ca.MX, left: ca.MX) -> ca.MX:
        pattern = matrix.sparsity()
        if not pattern.nnz():
            return matrix
        factors = ca.vec(left[pattern.row()]) * ca.vec(x_scale[pattern.get_col()])
        return ca.MX(pattern, ca.vec(matrix.nz[:]) * factors)

    f, gradient = functions.gradient(x, p)
    g, jacobian = functions.jacobian(x, p)
    hessian = functions.hessian(x, p, weight / cost_scale, multipliers / row_scale)
    arguments = [scaled, given]
    # CasADi drops a gradient that is all zero, and Ipopt would then read whatever is in memory.
    cost = [ca.densify(f / cost_scale), ca.densify(gradient * x_scale / cost_scale)]
    derivatives = {
        "grad_f": (arguments, cost),
        "jac_g": (arguments, [ca.densify(g / row_scale), rescale(jacobian, 1 / row_scale)]),
        "hess_lag": ([*arguments, weight, multipliers], [rescale(hessian, x_scale)]),
    }
    problem = {
        "x": scaled,
        "p": given,
        "f": ca.densify(functions.objective(x, p) / cost_scale),
        "g": ca.densify(functions.rows(x, p) / row_scale),
    }
    settings = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "inputs_check": False,
        **{name: ca.Function(name, *parts) for name, parts in derivatives.items()},
    }
    return problem, settings
