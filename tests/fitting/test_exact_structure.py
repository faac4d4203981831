"""Linear balances and scaling laws, which a surrogate finds in its samples and keeps exact."""

import ctypes
import json
import math
import shutil
import subprocess

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import DATA

from surrogate import BlackBox, InputError, Submodel, generate, load, write_report
from surrogate.algebraic.formulation.block import propagate
from surrogate.fitting.structure_detection import find_balances, find_scaling

RANGES = {"A": (1, 3), "B": (0.5, 2), "T": (330, 370)}


def reaction(A, B, T, exp=np.exp):
    """A + B -> 2 C, with a conversion that depends on the composition alone."""
    extent = A * B / (A + B) * (1 - exp(-exp(2000 * (1 / 350 - 1 / T))))
    return {"A_out": A - extent, "B_out": B - extent, "C_out": 2 * extent, "size": extent**0.6}


def reactor():
    m = Submodel("reactor")
    given = [m.disturbance(k, nominal=sum(ends) / 2, bounds=ends) for k, ends in RANGES.items()]
    for name, expression in reaction(*given, exp=ca.exp).items():
        m.output(name, expression)
    return m


def simulated_reactor(leak=0.0):
    def simulate(v):
        results = reaction(v["A"], v["B"], v["T"], exp=math.exp)
        return results | {"C_out": results["C_out"] * (1 - leak * v["A"] ** 2)}

    box = BlackBox("reactor", simulate, parallel=False)
    for name, ends in RANGES.items():
        box.disturbance(name, nominal=sum(ends) / 2, bounds=ends)
    for name in ("A_out", "B_out", "C_out", "size"):
        box.output(name)
    return box


def points(count=50, shrink=1.0):
    """Points whose flows can be multiplied by 1 / shrink without leaving the ranges."""
    random = np.random.default_rng(0)
    return {
        k: random.uniform(low, high * (shrink if k != "T" else 1), count)
        for k, (low, high) in RANGES.items()
    }


@pytest.fixture(scope="module")
def structured():
    return generate(reactor(), tolerance=1e-3)


@pytest.mark.parametrize("make", [reactor, simulated_reactor])
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-2}, {"design": "sobol", "points": 60}])
def test_the_balances_of_a_coarse_fit_hold_to_round_off(make, options):
    x = points()
    y = generate(make(), **options).predict(x)
    np.testing.assert_allclose(y["A_out"] + y["C_out"] / 2, x["A"], rtol=1e-12)
    np.testing.assert_allclose(y["B_out"] + y["C_out"] / 2, x["B"], rtol=1e-12)
    np.testing.assert_allclose(y["C_out"], reaction(**x)["C_out"], rtol=0.05)


@pytest.mark.parametrize("make", [reactor, simulated_reactor])
def test_a_unit_that_scales_with_its_flow_does_so_exactly(make):
    s, x = generate(make(), tolerance=1e-3), points(shrink=0.7)
    small, large = s.predict(x), s.predict(x | {"A": 1.4 * x["A"], "B": 1.4 * x["B"]})
    np.testing.assert_allclose(large["C_out"], 1.4 * small["C_out"], rtol=1e-10)
    np.testing.assert_allclose(large["size"], 1.4**0.6 * small["size"], rtol=1e-10)
    np.testing.assert_allclose(small["C_out"], reaction(**x)["C_out"], atol=1.5e-3)
    assert s.validation.tolerance_met


def test_a_structure_that_nearly_holds_is_not_imposed():
    s, x = generate(simulated_reactor(leak=2e-3), tolerance=1e-4), points()
    true = reaction(**x)["C_out"] * (1 - 2e-3 * x["A"] ** 2)
    assert s.validation.tolerance_met
    np.testing.assert_allclose(s.predict(x)["C_out"], true, atol=2e-4)


def test_the_whole_box_and_no_more_is_accepted(structured):
    corners = np.array(np.meshgrid(*RANGES.values())).reshape(3, -1)
    x = dict(zip(RANGES, corners))
    np.testing.assert_allclose(structured.predict(x)["C_out"], reaction(**x)["C_out"], atol=2e-3)
    with pytest.raises(InputError, match="outside"):
        structured.predict({"A": 3.1, "B": 2, "T": 350})


@pytest.mark.parametrize("seed", range(8))
def test_random_balances_and_laws_are_recovered(seed):
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 5)
    extensive = tuple(sorted(random.choice(5, random.integers(1, 4), replace=False).tolist()))
    total = sum(x[k] for k in extensive)
    r = ca.vertcat(*(x[k] / total if k in extensive else x[k] for k in range(5)))
    free = ca.vertcat(*(total * ca.exp(ca.dot(random.normal(size=5), r**2) / 5) for _ in range(2)))
    weights = random.integers(1, 4, size=3)
    y = ca.vertcat(free, 50 * weights[0] * x[0] + weights[1] * free[0] + weights[2] * free[1])
    function, at = ca.Function("f", [x], [y, ca.jacobian(y, x)]), random.uniform(1, 2, (30, 5))
    values, gradients = (np.array([function(p)[k].full() for p in at]) for k in range(2))

    structure = find_balances(at, values[..., 0], gradients, 3)
    (balance,) = structure.balances
    assert balance.of_inputs == (50 * weights[0], 0, 0, 0, 0) and balance.constant == 0
    assert balance.of_fitted == tuple(weights[1:])
    found, scaled = find_scaling(structure, at, values[..., 0], gradients)
    assert found == extensive and [each.exponent for each in scaled.fitted] == [1, 1]


def test_a_stored_structure_is_one_function_in_every_form(tmp_path):
    stored = DATA / "structured-v4.surrogate.json"
    s, content = load(stored), json.loads(stored.read_text())
    s.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == content
    assert content["version"] == 4 and content["ratios"] and content["structure"]["balances"]

    point = {"A": 2.2, "B": 0.9, "T": 341.0}
    x, y = np.array(list(point.values())), {k: v[0] for k, v in s.predict(point).items()}
    assert y == pytest.approx(reaction(**point), rel=2e-3)
    assert s.to_casadi()(x).full().ravel() == pytest.approx(list(y.values()), rel=1e-10)
    model = pyo.ConcreteModel()
    model.unit = s.to_pyomo()
    for name, value in point.items():
        model.unit.inputs[name].fix(value)
    propagate(model.unit)
    assert {k: v.value for k, v in model.unit.outputs.items()} == pytest.approx(y, rel=1e-10)
    for row in model.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) > -1e-9

    steps = np.diag([1e-4, 1e-4, 1e-3])
    for k, step in enumerate(steps):
        up, down = (dict(zip(point, x + sign * step)) for sign in (1, -1))
        for derivative, of in ((s.gradient, s.predict), (s.hessian, s.gradient)):
            difference = (of(up)["A_out"] - of(down)["A_out"]) / (2 * step[k])
            np.testing.assert_allclose(derivative(point)["A_out"][:, k], difference, atol=1e-6)


def test_an_optimizer_reaches_the_corners_of_the_box(structured):
    import surrogate.optimization  # noqa: F401, which registers the solver

    model = pyo.ConcreteModel()
    model.unit = structured.to_pyomo()
    model.objective = pyo.Objective(expr=model.unit.outputs["A_out"])
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(reaction(1, 2, 370)["A_out"], abs=2e-3)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_export_keeps_the_structure(structured, tmp_path):
    (tmp_path / "unit.c").write_text(structured.to_c("unit"))
    line = ["cc", "-shared", "-fPIC", "unit.c", "-o", "unit.so", "-lm"]
    subprocess.run(line, cwd=tmp_path, check=True)
    function, out = ctypes.CDLL(str(tmp_path / "unit.so")).unit, (ctypes.c_double * 4)()
    assert function((ctypes.c_double * 3)(2.2, 0.9, 341), out) == 0
    expected = structured.predict({"A": 2.2, "B": 0.9, "T": 341})
    assert list(out) == pytest.approx([y[0] for y in expected.values()], rel=1e-10)
    assert out[0] + out[2] / 2 == pytest.approx(2.2, rel=1e-13)


def test_the_report_shows_the_structure(structured, tmp_path):
    write_report(tmp_path, structured)
    report = json.loads((tmp_path / "report.json").read_text())
    structure = report["submodels"]["reactor"]["structure"]
    assert structure["extensive"] == ["A", "B"]
    assert structure["balances"] == {"A_out": "A + B_out - B", "C_out": "2 B - 2 B_out"}
    assert structure["exponents"] == {"B_out": 1, "size": 0.6}
    assert "Exact structure" in (tmp_path / "report.html").read_text()
