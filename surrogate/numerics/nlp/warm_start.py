"""Warm starts of a parametric program: SQP from its last optimum, in place of Ipopt."""

from contextlib import suppress

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, ParametricSQP, as_kkt_points
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance


class WarmStart:
    """The last optimum of a program, from which the next is sought. `scale` is that of x."""

    def __init__(self, functions: NLPFunctions, scale: Array) -> None:
        self._functions, self._scale = functions, scale
        self._last: tuple[KKTPoints, NLPInstance] | None = None
        self._sqp: ParametricSQP | None = None
        self._is_degenerate = False

    def remember(self, solution: NLPSolution, instance: NLPInstance) -> None:
        """Store an optimum that Ipopt has found for `instance`."""
        self._last = as_kkt_points(solution, instance.g_range), instance
        self._is_degenerate = False

    def reset(self) -> None:
        """Discard the scaling and the choice of free variables, until the next optimum."""
        self._sqp = None

    def sqp_solver(self) -> ParametricSQP | None:
        """Return the SQP solver around the last optimum, or None if that is degenerate."""
        if self._sqp is None and self._last is not None and not self._is_degenerate:
            last, instance = self._last
            with suppress(SingularError):
                self._sqp = ParametricSQP(self._functions, instance, last.x[0], self._scale)
            self._is_degenerate = self._sqp is None
        return self._sqp

    def solve(self, start: Array, instance: NLPInstance) -> NLPSolution | None:
        """Return the optimum by SQP, or None if that fails.

        The result is also None if `start` is not the last optimum, since the caller then chose it.
        """
        if self._last is None:
            return None
        last = self._last[0]
        if not np.array_equal(np.clip(last.x[0], *instance.x_range), start):
            self.reset()
            return None
        sqp = self.sqp_solver()
        if sqp is None or not sqp.has_same_equations(instance.g_range):
            self.reset()
            return None
        parameters = instance.parameters[None]
        optima = sqp.solve(last, parameters, instance.x_range, instance.g_range)
        if not optima.ok[0]:
            self.reset()
            return None
        self._last = optima, instance
        (objective,) = evaluate(self._functions.objective, optima.x, parameters)
        return as_nlp_solution(optima, 0, float(objective[0, 0]))


def as_nlp_solution(optima: KKTPoints, row: int, objective: float) -> NLPSolution:
    """Return one row of the KKT points as an NLPSolution, with scaled multipliers of ±1 or 0."""
    size, multipliers = optima.x.shape[1], optima.multipliers[row]
    sides = optima.sides[row].astype(float)
    return NLPSolution(
        ok=True,
        status="Solve_Succeeded",
        iterations=0,
        x=optima.x[row],
        objective=objective,
        multipliers=multipliers[size:],
        bound_multipliers=multipliers[:size],
        scaled_bound_multipliers=sides[:size],
        scaled_multipliers=sides[size:],
    )
