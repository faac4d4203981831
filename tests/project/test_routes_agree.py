"""Every route solves the same seeded convex problems, and must agree with SciPy.

Only public names are used, so that these tests outlast any change of the design.
Set ROUTE_SEEDS to a number to try that many problems of each kind.
"""

import os
import random
import zlib
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from surrogate import BlackBox, Flowsheet, Submodel, from_pyomo, generate
from surrogate.model import optimize

NOMINAL, RANGE, SCENARIOS = 1.0, (0.8, 1.2), (0.83, 1.0, 1.16)
NOISE = 1e-4  # relative, in every result of a noisy simulator
SHAPES = {"more inputs": (4, 0), "more results": (2, 3)}  # inputs, and outputs beside the cost
LIMITS = ("unconstrained", "constraint", "bound", "disturbed constraint")
SOURCES = ("casadi", "pyomo", "black box", "noisy black box")


@dataclass(frozen=True)
class Tolerance:
    """Of the cost and the constraint, relative to their values, and of the inputs, absolute."""

    value: float
    inputs: float


# The constraint's noise moves the cost by its multiplier, and an optimum is flat in the inputs.
EXACT, FITTED, NOISY = Tolerance(1e-6, 1e-3), Tolerance(2e-4, 1e-2), Tolerance(10 * NOISE, 0.1)


class Problem:
    """Minimize a convex cost of the inputs u, for a disturbance d, with load(u, d) <= capacity."""

    def __init__(self, shape, limit, seed):
        generator = np.random.default_rng([seed, zlib.crc32(f"{shape} {limit}".encode())])
        size, self.extra_outputs = SHAPES[shape]
        self.seed, self.names = seed, [f"u{i}" for i in range(size)]
        self.weights, self.usage = generator.uniform(0.5, 1.5, (2, size)).tolist()
        self.targets, self.shifts = generator.uniform(-0.5, 0.5, (2, size)).tolist()
        self.guess = generator.uniform(-1.2, 1.2, size).tolist()
        self.demand = float(limit == "disturbed constraint")
        self.bounds, self.capacity = [(-2.0, 2.0)] * size, None
        # Either limit is set well short of the unconstrained optimum, so that it is always active.
        free = self.optimum(NOMINAL)
        if limit == "bound":
            self.bounds[0] = (-2.0, float(free[0]) - 0.4)
            self.guess[0] = min(self.guess[0], self.bounds[0][1] - 0.1)
        elif limit != "unconstrained":
            self.capacity = float(self.load(free, NOMINAL)) - 1.0

    def cost(self, u, d, exp=np.exp):
        z = [x - t - s * d for x, t, s in zip(u, self.targets, self.shifts)]
        coupling = sum((u[i + 1] - u[i]) ** 2 for i in range(len(u) - 1))
        return 4 + d + sum(w * (exp(x) - x) for w, x in zip(self.weights, z)) + 0.5 * coupling

    def load(self, u, d):
        return 5 + sum(a * x + 0.1 * x**2 for a, x in zip(self.usage, u)) + self.demand * d

    def outputs(self, u, d, exp=np.exp):
        extra = {f"y{k}": 3 + d * exp(0.3 * u[k % 2]) + k * u[1] for k in range(self.extra_outputs)}
        return {"J": self.cost(u, d, exp), **extra}

    def optimum(self, d):
        limit = {"type": "ineq", "fun": lambda u: self.capacity - self.load(u, d)}
        found = minimize(
            self.cost,
            np.zeros(len(self.names)),
            args=(d,),
            jac="3-point",
            bounds=self.bounds,
            constraints=[] if self.capacity is None else [limit],
            method="SLSQP",
            options={"ftol": 1e-11},
        )
        assert found.success, found.message
        return found.x

    def check(self, d, inputs, stated_cost, tolerance):
        """The inputs are judged on the exact functions, and so is the cost that a route states."""
        best = self.optimum(d)
        assert all(
            lower - 1e-8 <= x <= upper + 1e-8 for x, (lower, upper) in zip(inputs, self.bounds)
        )
        if self.capacity is not None:
            assert self.load(best, d) == pytest.approx(self.capacity)
            assert self.load(inputs, d) == pytest.approx(self.capacity, rel=tolerance.value)
        assert self.cost(inputs, d) == pytest.approx(self.cost(best, d), rel=tolerance.value)
        assert stated_cost == pytest.approx(self.cost(best, d), rel=tolerance.value)
        assert inputs == pytest.approx(best, abs=tolerance.inputs)


def in_casadi(problem):
    model = Submodel("unit")
    u = [
        model.input(name, guess=guess, bounds=bounds)
        for name, guess, bounds in zip(problem.names, problem.guess, problem.bounds)
    ]
    d = model.disturbance("d", nominal=NOMINAL, bounds=RANGE)
    load = model.state("load", guess=5)
    model.equation(load - problem.load(u, d))
    for name, value in problem.outputs(u, d, ca.exp).items():
        model.output(name, value)
    if problem.capacity is not None:
        model.constraint("capacity", load - problem.capacity)
    model.minimize(problem.cost(u, d, ca.exp))
    return model


def in_pyomo(problem):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(
        problem.names,
        initialize=dict(zip(problem.names, problem.guess)),
        bounds=dict(zip(problem.names, problem.bounds)),
    )
    m.d, u = pyo.Param(initialize=NOMINAL, mutable=True), list(m.u.values())
    # The disturbance is in the constraint's upper end, and not in its body.
    m.own_load = pyo.Var(initialize=problem.load(problem.guess, 0))
    m.balance = pyo.Constraint(expr=m.own_load == problem.load(u, 0))
    if problem.capacity is not None:
        m.capacity = pyo.Constraint(expr=(-50, m.own_load, problem.capacity - problem.demand * m.d))
    outputs = problem.outputs(u, m.d, pyo.exp)
    return from_pyomo(
        m,
        inputs=dict(zip(problem.names, u)),
        disturbances={"d": (m.d, RANGE)},
        outputs=outputs,
        cost=outputs["J"],
    )


def as_black_box(problem, noise):
    def simulate(v):
        u, scatter = [v[name] for name in problem.names], random.Random(f"{problem.seed} {v}")
        results = problem.outputs(u, v["d"]) | {"load": problem.load(u, v["d"])}
        return {name: x * (1 + noise * scatter.gauss(0, 1)) for name, x in results.items()}

    box = BlackBox("unit", simulate)
    for name, guess, bounds in zip(problem.names, problem.guess, problem.bounds):
        box.input(name, guess=guess, bounds=bounds)
    box.disturbance("d", nominal=NOMINAL, bounds=RANGE)
    for name in problem.outputs(problem.guess, NOMINAL):
        box.output(name)
    if problem.capacity is not None:
        box.constraint("load", upper=problem.capacity)
    box.minimize("J")
    return box


def model_of(problem, source):
    if source in ("casadi", "pyomo"):
        return in_casadi(problem) if source == "casadi" else in_pyomo(problem)
    return as_black_box(problem, NOISE if source == "noisy black box" else 0.0)


def flowsheet_of(model):
    sheet = Flowsheet()
    sheet.add("unit", model)
    sheet.connect(sheet.disturbance("d", NOMINAL, bounds=RANGE), "unit.d")
    sheet.minimize(sheet["unit.J"])
    return sheet


# Each route yields the disturbance, the inputs and the cost of the optima that it finds.


def by_optimize(model, names):
    for d in SCENARIOS:
        found = optimize(model, None if d == NOMINAL else {"d": d})
        yield d, [found.values[name] for name in names], found.cost


def by_solve(model, names):
    result = flowsheet_of(model).solve()
    yield NOMINAL, [result.inputs[f"unit.{name}"] for name in names], result.objective


def by_sweep(model, names):
    table = flowsheet_of(model).sweep({"d": SCENARIOS})
    for row, d in enumerate(SCENARIOS):
        yield d, [table[f"unit.{name}"][row] for name in names], table["objective"][row]


def by_generate(model, names):
    table = generate(model, validation=5).predict({"d": SCENARIOS})
    for row, d in enumerate(SCENARIOS):
        yield d, [table[name][row] for name in names], table["J"][row]


problem_of = cache(Problem)


@pytest.mark.parametrize("route", [by_optimize, by_solve, by_sweep, by_generate])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(int(os.environ.get("ROUTE_SEEDS", "1"))))
def test_a_route_agrees_with_scipy(seed, shape, limit, source, route):
    check_route(problem_of(shape, limit, seed), source, route)


@pytest.mark.parametrize("route", [by_optimize, by_solve])
@pytest.mark.parametrize("source", SOURCES)
def test_a_tiny_guess_leads_to_the_same_optimum(source, route):
    problem = Problem("more results", "unconstrained", 0)
    problem.guess[0] = 1e-8
    check_route(problem, source, route)


def check_route(problem, source, route):
    tolerance = NOISY if source == "noisy black box" else FITTED if route is by_generate else EXACT
    found = list(route(model_of(problem, source), problem.names))
    assert found
    for d, inputs, cost in found:
        problem.check(d, inputs, cost, tolerance)
