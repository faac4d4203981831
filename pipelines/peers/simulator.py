"""A Submodel as a plain simulator, which is how the peers see a unit."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pipelines.benchmarks.warm_ipopt import QUIET
from surrogate import Submodel
from surrogate._arrays import Array
from surrogate._tolerances import SOLVE_ACCURACY
from surrogate.engines.layout import box
from surrogate.model.declarations import engine_of


class SteadyStateSimulator:
    """A solver by Newton's method from the last steady state, with Ipopt as its fallback."""

    def __init__(self, model: Submodel) -> None:
        model.minimize(0)  # an engine wants a cost, which plays no part here
        engine: Any = engine_of(model)
        equations, count = engine.equations, len(engine.layout.inputs)
        x, p = equations.z[count:], ca.vertcat(equations.z[:count], equations.d)
        system = {"x": x, "p": p, "g": equations.g}
        options = {"error_on_fail": False, "show_eval_warnings": False, "max_iter": 20}
        self._newton = ca.rootfinder("newton", "newton", system, options)
        self._ipopt = ca.nlpsol("ipopt", "ipopt", system | {"f": 0}, QUIET)
        self._residuals = ca.Function("g", [x, p], [equations.g])
        self._guess, self._lower, self._upper = box(engine.layout.states)
        self._last = self._guess

    def states(self, inputs: Sequence[float], inlets: Sequence[float]) -> Array:
        """Return the steady states. Inputs, inlets and states are in their order of declaration."""
        p = [*inputs, *inlets]
        x = self._newton(self._last, p).full().ravel()
        if not self._is_steady(x, p):
            estimate = self._ipopt(
                x0=self._guess, p=p, lbx=self._lower, ubx=self._upper, lbg=0, ubg=0
            )
            x = self._newton(estimate["x"], p).full().ravel()
        if not self._is_steady(x, p):
            raise RuntimeError(f"The unit has no steady state at {p}.")
        self._last = x
        return x

    def _is_steady(self, x: Array, p: Sequence[float]) -> bool:
        is_inside = ((self._lower <= x) & (x <= self._upper)).all()
        # The residuals are not scaled: the flows of these units are of order 1 to 1000.
        return bool(is_inside and np.abs(self._residuals(x, p).full()).max() < SOLVE_ACCURACY)
