"""Nonlinear programs on CasADi's bundled Ipopt, scaled so that users need not."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array, positive_or
from surrogate.model.batch import evaluate_sparse, exclusive

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "max_iter": 500,
    # Ipopt would otherwise step past bounds, where a surrogate has not been sampled.
    "bound_relax_factor": 0.0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "mu_init": 1e-3,
}

Range = tuple[Array, Array]


@dataclass(frozen=True)
class NlpResult:
    """`pressure_*` is positive where an upper limit binds, negative for a lower, else zero."""

    ok: bool
    status: str
    iterations: int
    x: Array
    objective: float
    multipliers: Array
    pressure_x: Array
    pressure_g: Array


class Nlp:
    """min f(x, p) with bounds on x and g(x, p). Rows are scaled by their gradients at `start`."""

    def __init__(
        self,
        problem: Mapping[str, ca.SX],
        start: Array,
        scale: Array,
        parameters: Array | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        x, p = problem["x"], problem.get("p", ca.SX(0, 1))
        f, g = ca.densify(ca.SX(problem["f"])), ca.densify(problem["g"])
        self._parameters = np.zeros(0) if parameters is None else parameters
        self._scale = scale
        jacobian = problem["g_x"] if "g_x" in problem else ca.jacobian(g, x)
        slopes = ca.Function("slopes", [x, p], [ca.vertcat(ca.gradient(f, x).T, jacobian)])
        # A second point nearby keeps a start at a stationary point from inflating the scale.
        nudge = 0.01 * scale * np.random.default_rng(0).choice([-1.0, 1.0], len(scale))
        sizes = [
            abs(evaluate_sparse(slopes, point, self._parameters)[0] * scale).max(axis=1).toarray()
            for point in (start, start + nudge)
        ]
        here, nearby = (positive_or(size.ravel(), 0.0) for size in sizes)
        rows = positive_or(np.where(here > 1e-3 * nearby, here, nearby))
        self.cost_scale, self._rows = float(rows[0]), rows[1:]
        scaled = ca.SX.sym("x", len(scale))
        f, g = ca.Function("nlp", [x, p], [f, g])(scaled * ca.DM(scale), p)
        self._solver = ca.nlpsol(
            "ipopt",
            "ipopt",
            {"x": scaled, "p": p, "f": f / self.cost_scale, "g": g / ca.DM(self._rows)},
            {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "inputs_check": False,
                "ipopt": {**_DEFAULTS, **(options or {})},
            },
        )

    def solve(
        self, start: Array, x_range: Range, g_range: Range, parameters: Array | None = None
    ) -> NlpResult:
        lbx, ubx = (bound / self._scale for bound in x_range)
        lbg, ubg = (bound / self._rows for bound in g_range)
        p = self._parameters if parameters is None else parameters
        with exclusive():
            raw = self._solver(x0=start / self._scale, p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
            stats = self._solver.stats()
        found = {key: value.full().ravel() for key, value in raw.items()}
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # how Ctrl-C comes back out of Ipopt
        return NlpResult(
            ok=bool(stats["success"]),
            status=stats["return_status"],
            iterations=stats.get("iter_count", 0),
            x=np.clip(found["x"] * self._scale, *x_range),
            objective=float(found["f"][0] * self.cost_scale),
            multipliers=found["lam_g"] * self.cost_scale / self._rows,
            pressure_x=_pressure(found["x"], found["lam_x"], lbx, ubx),
            pressure_g=_pressure(found["g"], found["lam_g"], lbg, ubg),
        )


def _pressure(value: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    slack = np.where(multiplier > 0, upper - value, value - lower)
    return np.where(np.abs(multiplier) > slack, multiplier, 0.0)
