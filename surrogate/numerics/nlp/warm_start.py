"""One program that is solved again and again, each time from its last optimum."""

from contextlib import suppress

import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.linalg.factorization import SingularError
from surrogate.numerics.nlp.ipopt import NLPSolution
from surrogate.numerics.nlp.parametric_sqp import KKTPoints, ParametricSQP, as_kkt_points
from surrogate.numerics.nlp.problem import Functions, Instance


class WarmStart:
    """It is told of each optimum that Ipopt finds. `scale` has the usual sizes of the variables."""

    def __init__(self, functions: Functions, scale: Array) -> None:
        self._functions, self._scale = functions, scale
        self._known: tuple[KKTPoints, Instance] | None = None
        self._follower: ParametricSQP | None = None
        self._is_hopeless = False

    def remember(self, found: NLPSolution, instance: Instance) -> None:
        self._known = as_kkt_points(found, instance.g_range), instance
        self._is_hopeless = False

    def reconsider(self) -> None:
        """Choose the scales and the free variables anew, at the next optimum."""
        self._follower = None

    def follower(self) -> ParametricSQP | None:
        """For the neighbourhood of the last optimum, unless that is degenerate."""
        if self._follower is None and self._known is not None and not self._is_hopeless:
            last, instance = self._known
            with suppress(SingularError):
                self._follower = ParametricSQP(self._functions, instance, last.x[0], self._scale)
            self._is_hopeless = self._follower is None
        return self._follower

    def solve(self, start: Array, instance: Instance) -> NLPSolution | None:
        """None if that fails, or if `start` is not the last optimum: then it was chosen."""
        if self._known is None:
            return None
        last = self._known[0]
        if not np.array_equal(np.clip(last.x[0], *instance.x_range), start):
            self.reconsider()
            return None
        follower = self.follower()
        if follower is None or not follower.suits(instance.g_range):
            self.reconsider()
            return None
        parameters = instance.parameters[None]
        found = follower.follow(last, parameters, instance.x_range, instance.g_range)
        if not found.ok[0]:
            self.reconsider()
            return None
        self._known = found, instance
        (objective,) = evaluate(self._functions.objective, found.x, parameters)
        return as_result(found, 0, float(objective[0, 0]))


def as_result(found: KKTPoints, row: int, objective: float) -> NLPSolution:
    size, multipliers = found.x.shape[1], found.multipliers[row]
    sides = found.sides[row].astype(float)
    return NLPSolution(
        ok=True,
        status="Solve_Succeeded",
        iterations=0,
        x=found.x[row],
        objective=objective,
        multipliers=multipliers[size:],
        bound_multipliers=multipliers[:size],
        pressure_x=sides[:size],
        pressure_g=sides[size:],
    )
