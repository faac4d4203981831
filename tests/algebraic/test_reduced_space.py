from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from surrogate import Submodel, SurrogateWarning, generate
from surrogate.algebraic.formulation.derivatives import call_of
from surrogate.algebraic.solvers import reduced_space
from surrogate.fitting.surrogate import function_of
from surrogate.numerics.nlp.composite import compose
from surrogate.numerics.nlp.problem import NLPFunctions


def hill():
    m = Submodel("hill")
    a, b, c = (m.disturbance(name, nominal=1.2, bounds=(0.5, 3)) for name in "abc")
    m.output("y", ca.exp(0.2 * a * b) / c)
    m.output("cost", (a - b) ** 2 + (a - 2 * c) ** 2 + c)
    return m


@pytest.fixture(scope="module", params=["spline", "polynomial", "logarithmic"])
def surrogate(request):
    found = generate(
        hill(), fit="spline" if request.param == "spline" else "polynomial", validation=0
    )
    if request.param == "logarithmic":
        return replace(found, _logarithmic=("b",), _log_columns=(0,))
    return found


def test_a_call_has_the_derivatives_of_its_expression(surrogate):
    x, p, function = ca.SX.sym("x", 3), ca.SX.sym("p", 2), function_of(surrogate)
    arguments = ca.vertcat(x[2], p[1], x[0])
    call = call_of(function, arguments)

    def program(y):
        return x, y[0] * x[1] * p[0], ca.vertcat(y[1] ** 2 - x[1], y[0] * y[1] * p[1])

    ours = compose(*program(call.results), p=p, calls=[call])
    plain = NLPFunctions(*program(function.symbolic(arguments)), p=p)
    at, weights = ([0.8, 1.3, 1.1], [0.7, 0.9]), [0.3, -0.6]
    for name, more in {
        "objective": (), "rows": (), "gradient": (), "jacobian": (),
        "parameter_gradient": (weights,),
        "hessian": (2, weights), "derivatives": (2, weights),
    }.items():  # fmt: skip
        for one, other in zip(*(getattr(f, name).call([*at, *more]) for f in (ours, plain))):
            np.testing.assert_allclose(one.full(), other.full(), rtol=1e-8, atol=1e-10)


def test_the_lifted_variables_get_the_values_of_their_formulas(surrogate):
    for variable, formula in surrogate.to_pyomo().formulation.formulas:
        assert variable.value == pytest.approx(pyo.value(formula), abs=1e-10)


@pytest.fixture(scope="module")
def exact():
    return generate(hill(), fit="polynomial", validation=0)


def in_pyomo(surrogate):
    m = pyo.ConcreteModel()
    m.unit, m.weight = surrogate.to_pyomo(), pyo.Param(initialize=0.0, mutable=True)
    m.unit.inputs["b"].fix(2)
    m.cost = pyo.Objective(expr=m.unit.outputs["cost"] + m.weight * m.unit.inputs["c"])
    return m


def test_a_solver_translates_a_model_once_and_keeps_up_with_it(exact, monkeypatch):
    translations, translate = [], reduced_space.translate
    monkeypatch.setattr(
        reduced_space, "translate", lambda *a, **k: translations.append(1) or translate(*a, **k)
    )
    m, solver = in_pyomo(exact), pyo.SolverFactory("casadi_ipopt")
    for b, weight in [(2, 0), (2.5, 0), (2.5, 1)]:
        m.unit.inputs["b"].fix(b)
        m.weight = weight
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.unit.inputs["a"].value == pytest.approx(b - (1 + weight) / 4, abs=1e-5)
        rows = m.component_data_objects(pyo.Constraint)
        assert max(abs(row.slack()) for row in rows if row.equality) < 1e-7
    assert len(translations) == 1
    m.cap = pyo.Constraint(expr=m.unit.inputs["a"] <= 1.5)
    solver.solve(m)
    assert m.unit.inputs["a"].value == pytest.approx(1.5) and len(translations) == 2


def test_a_block_whose_rows_were_changed_is_taken_as_it_stands(exact):
    m, solver = in_pyomo(exact), pyo.SolverFactory("casadi_ipopt")
    solver.solve(m)
    m.unit.outputs["cost"].setlb(-7)
    definitions = m.unit.formulation.definitions
    definitions[len(definitions)].deactivate()  # that of the cost
    solver.solve(m)
    assert pyo.value(m.cost) == pytest.approx(-7, abs=1e-5)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize(("price", "expected"), [(0.5, 0.5), (5.0, 0.875)])
def test_bonmin_decides_a_disjunction(exact, transformation, price, expected, capfd):
    """Making it costs b / 2 - 1 / 8 at best."""
    m = pyo.ConcreteModel()
    m.unit, m.paid = exact.to_pyomo(), pyo.Var(bounds=(0, 60), initialize=1)
    m.unit.inputs["b"].fix(2)
    m.unit.outputs["cost"].bounds = 0, 60
    m.make, m.buy = Disjunct(), Disjunct()
    m.make.pays = pyo.Constraint(expr=m.paid >= m.unit.outputs["cost"])
    m.buy.pays = pyo.Constraint(expr=m.paid >= price)
    m.either = Disjunction(expr=[m.make, m.buy])
    m.cost = pyo.Objective(expr=m.paid)
    pyo.TransformationFactory(transformation).apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_bonmin").solve(m))
    assert m.paid.value == pytest.approx(expected, abs=1e-5)
    assert m.buy.indicator_var.value == (price < 1) and not m.buy.indicator_var.fixed
    assert capfd.readouterr().out == ""


def test_bonmin_on_integers_alone():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("casadi_bonmin")
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 9), initialize=0)
    m.cost = pyo.Objective(expr=(m.n[0] - 2.6) ** 2 + (m.n[1] - m.n[0] - 1.2) ** 2)
    results = solver.solve(m, load_solutions=False)
    assert m.n[0].value == 0
    m.solutions.load_from(results)
    assert m.n.extract_values() == {0: 3, 1: 4}
    m.odd = pyo.Constraint(expr=2 * m.n[0] == 3)
    with pytest.warns(SurrogateWarning, match="no integers"):
        assert not pyo.check_optimal_termination(solver.solve(m))
