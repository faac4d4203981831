"""A nonlinear program in CasADi's symbols, which can be extended before it is solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.numerics.nlp.composite import CompositeCall, compose
from surrogate.numerics.nlp.ipopt import NLPSolution, ScaledIpopt
from surrogate.numerics.nlp.problem import NLPFunctions, NLPInstance, Range


@dataclass(frozen=True)
class Program:
    """The problem min f(x, p), with x in `x_range` and g(x, p) in `g_range`.

    The values of p are the `parameters`. The model's own objective is `sense` * f. The results of
    the `calls` may appear in f and g.
    """

    x: ca.SX
    f: ca.SX
    g: ca.SX
    x_range: Range
    g_range: Range
    start: Array
    scale: Array
    sense: float = 1.0
    p: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    parameters: Array = field(default_factory=lambda: np.zeros(0))
    calls: tuple[CompositeCall, ...] = ()

    @property
    def instance(self) -> NLPInstance:
        """The bounds and the parameter values."""
        return NLPInstance(self.x_range, self.g_range, self.parameters)

    def with_variables(self, x: ca.SX, start: Array, scale: Array, x_range: Range) -> "Program":
        """Return a copy with these further variables."""
        return replace(
            self,
            x=ca.vertcat(self.x, x),
            start=np.r_[self.start, start],
            scale=np.r_[self.scale, scale],
            x_range=join_ranges(self.x_range, x_range),
        )

    def with_rows(self, g: ca.SX, *, equal: bool) -> "Program":
        """Return a copy that also requires g == 0 if `equal` is set, and otherwise g <= 0."""
        added = np.full(g.numel(), 0.0 if equal else -np.inf), np.zeros(g.numel())
        return replace(self, g=ca.vertcat(self.g, g), g_range=join_ranges(self.g_range, added))

    def functions(self) -> NLPFunctions:
        """Return the objective and the constraints with their derivatives."""
        return compose(self.x, self.f, self.g, p=self.p, calls=self.calls)

    def prepare(self, options: Mapping[str, Any] | None = None) -> ScaledIpopt:
        """Return a solver that can be reused with other initial points, bounds and parameters."""
        return ScaledIpopt(self.functions(), self.start, self.scale, self.parameters, options)

    def solve(self, options: Mapping[str, Any] | None = None) -> NLPSolution:
        """Solve the program once with Ipopt, from its own initial point."""
        return self.prepare(options).solve(self.start, self.x_range, self.g_range)


def join_ranges(*ranges: Range) -> Range:
    """Concatenate pairs of lower and upper bounds."""
    lower, upper = zip(*ranges)
    return np.concatenate(lower), np.concatenate(upper)
