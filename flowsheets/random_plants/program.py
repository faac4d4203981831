"""A random plant as one plain CasADi program, which uses nothing of the library."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheets.random_plants.plant import RandomPlant
from flowsheets.random_plants.units import Expression

Vector = NDArray[np.float64]

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300, "bound_relax_factor": 0.0}
_QUIET = {"print_time": False, "show_eval_warnings": False}


@dataclass(frozen=True)
class TrueOptimum:
    """An optimum x with its profit, and the shadow price of each of the plant's caps."""

    x: Vector
    profit: float
    prices: dict[str, float]


@dataclass(frozen=True)
class AppliedInputs:
    """The steady state x at some inputs, its profit, and its largest relative violation."""

    x: Vector
    profit: float
    violation: float


class _Declarations:
    """A stand-in for a Submodel, which collects the declarations of all units."""

    def __init__(self) -> None:
        self.unit = ""
        self.variables: list[tuple[Expression, float, float, float]] = []
        self.named: dict[str, Expression] = {}
        self.inputs: dict[str, int] = {}
        self.equations: list[Expression] = []
        self.limits: list[Expression] = []

    def state(self, name: str, *, guess: Any, bounds: Any = (None, None)) -> Expression:
        symbols = [ca.SX.sym(name) for _ in np.atleast_1d(guess)]
        lower, upper = (s * np.inf if end is None else end for s, end in zip((-1, 1), bounds))
        self.variables += [(s, x, lower, upper) for s, x in zip(symbols, np.atleast_1d(guess))]
        return ca.vertcat(*symbols)

    def inlet(self, name: str, **declared: Any) -> Expression:
        self.output(name, symbol := self.state(name, **declared))
        return symbol

    def input(self, name: str, **declared: Any) -> Expression:
        self.inputs[f"{self.unit}.{name}"] = len(self.variables)
        return self.state(name, **declared)

    def output(self, name: str, expression: Expression) -> None:
        self.named[f"{self.unit}.{name}"] = expression

    def equation(self, expression: Expression) -> None:
        self.equations.append(expression)

    def constraint(self, name: str, expression: Expression) -> None:
        self.limits.append(expression)


class PlainProgram:
    """All equations of a plant at once, for Ipopt. A scenario has values of some disturbances."""

    def __init__(self, plant: RandomPlant) -> None:
        self._plant, declared = plant, _Declarations()
        for declared.unit in plant.units:
            plant.declare(declared.unit, declared)
        given = {name: ca.SX.sym("given") for name in plant.given}
        algebra = plant.algebra((declared.named | given).__getitem__)
        connections = [declared.named[name] - value for name, value in algebra.inlets.items()]
        equations = ca.vertcat(*declared.equations, *connections)
        caps = [algebra.capped[name] - cap for name, cap in plant.caps.items()]
        limits = ca.vertcat(ca.SX(0, 1), *declared.limits, *caps)

        symbols, *numbers = zip(*declared.variables)
        self.guess, self._lower, self._upper = (np.array(part, dtype=float) for part in numbers)
        self.inputs = declared.inputs
        x, p = ca.vertcat(*symbols), ca.vertcat(*given.values())
        nlp = {"x": x, "p": p, "f": -algebra.profit, "g": ca.vertcat(equations, limits)}
        self._ipopt = ca.nlpsol("plain", "ipopt", nlp, _QUIET | {"ipopt": _IPOPT})
        self._row_lower = np.r_[np.zeros(equations.numel()), np.full(limits.numel(), -np.inf)]
        self._equations = ca.Function("g", [x, p], [equations, ca.jacobian(equations, x)])
        results = [algebra.profit, limits, ca.jacobian(limits, x)]
        self._results = ca.Function("results", [x, p], results)
        self._capped = ca.Function("capped", [x, p], list(algebra.capped.values()))
        self._capped_names = list(algebra.capped)

    def _parameters(self, scenario: Mapping[str, float]) -> list[float]:
        return [scenario.get(name, nominal) for name, (nominal, _, _) in self._plant.given.items()]

    def solve(self, scenario: Mapping[str, float], *starts: Vector) -> TrueOptimum | None:
        """Return the best optimum that Ipopt reaches from the starts, or None."""
        optima = []
        for start in starts:
            ranges = {"lbx": self._lower, "ubx": self._upper, "lbg": self._row_lower, "ubg": 0}
            found = self._ipopt(x0=start, p=self._parameters(scenario), **ranges)
            if self._ipopt.stats()["return_status"] == "Solve_Succeeded":
                caps, multipliers = list(self._plant.caps), found["lam_g"].full().ravel()
                prices = dict(zip(caps, multipliers[len(multipliers) - len(caps) :].tolist()))
                optima.append(TrueOptimum(found["x"].full().ravel(), -float(found["f"]), prices))
        return max(optima, key=lambda optimum: optimum.profit, default=None)

    def capped_values(self, x: Vector) -> dict[str, float]:
        """Return the quantities that may have a cap, at x in the nominal scenario."""
        return dict(zip(self._capped_names, map(float, self._capped(x, self._parameters({})))))

    def apply(
        self, scenario: Mapping[str, float], inputs: Mapping[str, float], start: Vector
    ) -> AppliedInputs | None:
        """Solve the plant at these inputs, or return None if that fails.

        The inputs move there from the steady state `start` at once, or else in short steps.
        """
        p, fixed = self._parameters(scenario), list(self.inputs.values())
        target = np.array([inputs[name] for name in self.inputs])
        for steps in (1, 50):
            x = start.copy()
            for values in np.linspace(start[fixed], target, steps + 1)[1:]:
                x[fixed] = values
                if not self._converge(x, p):
                    break
            else:
                profit, limits, gradients = (part.full() for part in self._results(x, p))
                of_limits = limits.ravel() / np.abs(gradients * x).max(axis=1)
                excess = np.maximum(self._lower - x, x - self._upper)
                of_bounds = excess / np.maximum(np.abs(x), np.abs(self.guess))
                return AppliedInputs(x, profit.item(), max(0.0, *of_limits, *of_bounds))
        return None

    def _converge(self, x: Vector, p: list[float]) -> bool:
        """Solve for all but the inputs in place, by Newton's method. Return True on success."""
        rest = np.setdiff1d(np.arange(len(x)), list(self.inputs.values()))
        for _ in range(30):
            residual, jacobian = (part.full() for part in self._equations(x, p))
            if not np.isfinite(jacobian).all():
                return False
            step = np.linalg.solve(jacobian[:, rest], residual.ravel())
            x[rest] -= step
            if (np.abs(step) < 1e-9 * (1 + np.abs(x[rest]))).all():
                return True
        return False
