import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import parabola
from pyomo.gdp import Disjunct, Disjunction

from surrogate import generate
from surrogate.algebraic.formulation.block import propagate


@pytest.fixture(scope="module", params=["spline", "polynomial", "logarithmic"])
def surrogate(request):
    fit = "spline" if request.param == "spline" else "polynomial"
    found = generate(parabola(), method="null-space", fit=fit, validation=0)
    if request.param == "logarithmic":
        return replace(found, _logarithmic=("b",), _log_columns=(0,))
    return found


def test_a_block_pickles(surrogate):
    model = pyo.ConcreteModel()
    model.unit = surrogate.to_pyomo()
    copy = pickle.loads(pickle.dumps(model))
    for name, value in {"a": 0.5, "b": 3.0}.items():
        copy.unit.inputs[name].fix(value)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(copy))
    assert copy.unit.outputs["x"].value == pytest.approx(surrogate.predict({"a": 0.5, "b": 3})["x"])


def test_every_variable_has_bounds_that_it_stays_clear_of(surrogate):
    block, random = surrogate.to_pyomo(), np.random.default_rng(0)
    for point in [(0, 1), (0, 4), (2, 1), (2, 4), *random.uniform((0, 1), (2, 4), (10, 2))]:
        block.inputs.set_values(dict(zip("ab", map(float, point))))
        propagate(block)
        assert all(v.lb < v.value < v.ub for v, _ in block.formulation.formulas)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("is_used", [True, False])
def test_a_block_in_a_disjunction(surrogate, transformation, is_used):
    m = pyo.ConcreteModel()
    m.product = pyo.Var(bounds=(-50, 50), initialize=1)
    m.use, m.skip = Disjunct(), Disjunct()
    unit = m.use.unit = surrogate.to_pyomo()
    m.use.makes = pyo.Constraint(expr=m.product == unit.outputs["x"])
    m.skip.makes = pyo.Constraint(expr=m.product == -1)
    m.choice = Disjunction(expr=[m.use, m.skip])
    m.gain = pyo.Objective(expr=m.product, sense=pyo.maximize)
    pyo.TransformationFactory(transformation).apply_to(m)
    m.use.binary_indicator_var.fix(int(is_used))
    m.skip.binary_indicator_var.fix(int(not is_used))
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(m))
    best = surrogate.predict({"a": 2, "b": 4})["x"] if is_used else -1
    assert m.product.value == pytest.approx(best, rel=1e-5)
