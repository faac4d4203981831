"""Pyomo's own evaluation must catch a wrong translation, which these tests inject."""

import copy
import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import UnaryFunctionExpression

from surrogate import Flowsheet, SolveError, Submodel, SurrogateWarning, from_pyomo, generate
from surrogate.algebraic.translation import model as translation
from surrogate.algebraic.translation.verification import Relation, VerificationError, verify
from surrogate.model import optimize


def impostor(argument):
    """It is translated as the exponential, and Pyomo evaluates it as half a percent more."""
    return UnaryFunctionExpression((argument,), "exp", lambda x: 1.005 * math.exp(x))


def plant(in_equation=pyo.exp, in_cost=pyo.exp):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=1, mutable=True)
    unit = m.unit = pyo.Block()
    unit.u, unit.y = pyo.Var(initialize=0.5, bounds=(-3, 3)), pyo.Var(initialize=1)
    unit.growth = pyo.Constraint(expr=unit.y == m.d * in_equation(unit.u))
    m.cost = pyo.Objective(expr=unit.y + 4 * in_cost(-unit.u))
    return m


def submodel(m):
    return from_pyomo(
        m, inputs={"u": m.unit.u}, disturbances={"d": (m.d, (0.5, 2))}, outputs={"J": m.cost.expr}
    )


ROUTES = {
    "optimize": lambda m: optimize(submodel(m)).cost,
    "optimize elsewhere": lambda m: optimize(submodel(m), {"d": 1.0}).cost,
    "generate": lambda m: generate(submodel(m), tolerance=1e-4).predict({"d": 1})["J"],
    "full space": lambda m: Flowsheet.from_pyomo(m).solve().objective,
    "separate unit": lambda m: Flowsheet.from_pyomo(m, [m.unit]).solve().objective,
    "build": lambda m: 4 * Flowsheet.from_pyomo(m, [m.unit]).build(validation=8).tolerance_met,
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_notices_a_wrong_equation_and_a_wrong_objective(route):
    assert ROUTES[route](plant()) == pytest.approx(4, rel=1e-3)
    with pytest.raises(SolveError, match=r"violates the constraint \S*unit.growth"):
        ROUTES[route](plant(in_equation=impostor))
    with pytest.raises(SolveError, match="violates the stated value of"):
        ROUTES[route](plant(in_cost=impostor))


@pytest.mark.parametrize("solver", ["casadi_ipopt", "casadi_bonmin"])
def test_the_solver_does_not_load_such_an_answer(solver):
    m = plant(in_equation=impostor)
    with pytest.warns(SurrogateWarning, match="violates the constraint unit.growth"):
        results = pyo.SolverFactory(solver).solve(m)
    assert not pyo.check_optimal_termination(results) and m.unit.u.value == 0.5


def test_a_sweep_fails_just_the_rows_that_violate_a_dropped_constraint(monkeypatch):
    m = plant()
    m.cap = pyo.Constraint(expr=m.unit.u <= 0.8)  # the optimal u is log(4 / d) / 2
    sheet = Flowsheet.from_pyomo(m, disturbances={"d": (m.d, (0.5, 2))})
    found = translation.enabled_constraints
    monkeypatch.setattr(
        translation,
        "enabled_constraints",
        lambda *given: [row for row in found(*given) if row.local_name != "cap"],
    )
    d = np.random.default_rng(0).permutation(np.linspace(0.5, 2, 40))
    with pytest.warns(SurrogateWarning, match="violates the constraint plant.cap"):
        table = sheet.sweep({"d": d})
    is_broken = np.log(4 / d) / 2 > 0.8
    assert list(table["status"]) == list(np.where(is_broken, "failed", "optimal"))
    assert np.isnan(table["objective"][is_broken]).all()


def test_a_loop_of_fast_solves_is_verified_now_and_then():
    m = Submodel("line")
    m.output("y", ca.exp(m.disturbance("x", nominal=1, bounds=(0, 2))))
    sheet = Flowsheet()
    sheet.add("unit", generate(m, validation=0))
    sheet["unit.x"].unfix()
    weight = sheet.disturbance("weight", 0)
    sheet.minimize((sheet["unit.y"] - 3) ** 2 + weight * impostor(sheet["unit.x"]))
    for _ in range(5):
        sheet.solve(check=False)
    weight.fix(1)
    with pytest.raises(SolveError, match="the objective"):
        for _ in range(5):
            sheet.solve(check=False)


def test_later_changes_to_the_pyomo_model_raise_no_alarm():
    m = plant()
    m.gain, m.shift = pyo.Param(initialize=1, mutable=True), pyo.Expression(expr=0)
    m.unit.growth.set_value(m.unit.y == m.gain * m.d * pyo.exp(m.unit.u) + m.shift)
    model = submodel(m)
    m.gain.value = 3
    m.unit.u.setub(0)
    m.unit.growth.set_value(m.unit.y == 0)
    assert optimize(model).cost == pytest.approx(4)
    m.shift.set_value(1)
    assert optimize(model).cost == optimize(copy.copy(model)).cost == pytest.approx(4)
    assert (m.unit.u.value, m.d.value) == (0.5, 1)


@pytest.mark.parametrize("seed", range(20))
def test_the_verdict_depends_on_no_unit_of_measure(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    sizes, factor = 10 ** random.uniform(-8, 8, 4), 10 ** random.uniform(-12, 12)
    a, b, c, d = (m.x[k] / size for k, size in enumerate(sizes))
    balance = [Relation("the balance", 0, factor * (a * b - pyo.sqrt(c) * d), 0)]
    verify(balance, list(m.x.values()), sizes * [1 + 1e-7, 1, 1, 1], 1e-5 * sizes)
    with pytest.raises(VerificationError):
        verify(balance, list(m.x.values()), sizes * [1 + 1e-4, 1, 1, 1], 1e-5 * sizes)
