"""Branch and bound on CasADi's bundled Bonmin (Bonami and others, 2008).

Its bounds are only valid for a convex program. For any other it is a good heuristic.
"""

import contextlib
import io

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.batch import exclusive
from surrogate.numerics.ipopt_call import in_scales, scaled_problem
from surrogate.numerics.nlp import Functions, Instance, Scales

_OPTIONS = {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "node_limit": 5000,
    "nlp_failure_behavior": "fathom",
}
_NO_POINT = 1e20  # the objective that Bonmin gives if it has found none


class Bonmin:
    """`integers` has the places of the variables that must be whole numbers."""

    def __init__(self, functions: Functions, integers: Array, seconds: float | None = None) -> None:
        problem, settings = scaled_problem(functions)
        self._is_integer = np.isin(np.arange(problem["x"].numel()), integers)
        options = _OPTIONS | ({"time_limit": seconds} if seconds else {})
        settings |= {"discrete": self._is_integer.tolist(), "bonmin": options}
        self._solver = ca.nlpsol("bonmin", "bonmin", problem, settings)

    def __call__(self, instance: Instance, start: Array, scales: Scales) -> Array | None:
        """The best point that it found, if any."""
        scales = Scales(np.where(self._is_integer, 1.0, scales.x), scales.cost, scales.rows)
        # Bonmin prints the root's summary at any log level.
        with exclusive(), contextlib.redirect_stdout(io.StringIO()):
            try:
                found = self._solver(**in_scales(instance, start, scales))
            except RuntimeError:
                return None
            status = self._solver.stats()["return_status"]
        x = found["x"].full().ravel() * scales.x
        has_point = status in ("SUCCESS", "LIMIT_EXCEEDED") and float(found["f"]) < _NO_POINT
        return np.clip(x, *instance.x_range) if has_point and np.isfinite(x).all() else None
