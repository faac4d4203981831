"""Piecewise surrogates, against closed forms."""

import ctypes
import pickle
import shutil
import subprocess

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import rugged_models
from conftest import parabola

from surrogate import BlackBox, Flowsheet, Submodel, generate, load, write_report
from surrogate.model.declarations import engine_of


def largest_error(surrogate, points, truth):
    found = surrogate.predict({v.name: x for v, x in zip(surrogate.inputs, points.T)})
    return max(np.abs(found[k] - y).max() / (np.ptp(y) or 1) for k, y in truth.items())


def capped(points):
    """The optimum of parabola(upper=1.5)."""
    a, b = points.T
    u = np.minimum((b - a) / 2, 1.5)
    return {"u": u, "x": u + a, "J": (u - b) ** 2 + (u + a) ** 2}


POINTS = np.random.default_rng(0).uniform((0, 1), (2, 4), (5000, 2))


@pytest.fixture(scope="module")
def kinked():
    return generate(parabola(upper=1.5), tolerance=1e-5, validation=100)


def test_both_sides_of_a_change_of_active_set_are_optimal(kinked):
    assert kinked.validation.tolerance_met
    assert [v.name for v in kinked.inputs] == ["a", "b"]
    assert "2 regions" in kinked.description
    assert largest_error(kinked, POINTS, capped(POINTS)) <= 1e-5


def test_every_form_is_the_same_function(kinked, tmp_path):
    points = np.vstack([POINTS[:3], [[0.5, 3.5 + x] for x in (-1e-5, 0, 1e-5, 0.4)]])
    expected = np.column_stack(
        list(kinked.predict({"a": points[:, 0], "b": points[:, 1]}).values())
    )
    np.testing.assert_allclose(np.array(kinked.to_casadi()(points.T)).T, expected, atol=1e-10)
    kinked.save(tmp_path / "s.json")
    for copy in (load(tmp_path / "s.json"), pickle.loads(pickle.dumps(kinked))):
        assert copy.predict({"a": 0.5, "b": 3.5})["u"] == pytest.approx(expected[4, 2], abs=1e-13)
    model = pyo.ConcreteModel()
    model.s, model.nothing = kinked.to_pyomo(), pyo.Objective(expr=0)
    assert all(v.is_continuous() for v in model.component_data_objects(pyo.Var))
    for (a, b), row in zip(points[3:], expected[3:]):
        model.s.inputs["a"].fix(a)
        model.s.inputs["b"].fix(b)
        pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
        np.testing.assert_allclose([v.value for v in model.s.outputs.values()], row, atol=1e-6)
    if shutil.which("cc"):
        (tmp_path / "s.c").write_text(kinked.to_c("kinked"))
        line = "cc -std=c99 -Wall -Werror -shared -fPIC s.c -o s.so -lm"
        subprocess.run(line.split(), cwd=tmp_path, check=True)
        function, out = ctypes.CDLL(str(tmp_path / "s.so")).kinked, (ctypes.c_double * 3)()
        for point, row in zip(points, expected):
            assert function((ctypes.c_double * 2)(*point), out) == 0
            np.testing.assert_allclose(list(out), row, atol=1e-10)


def test_derivatives_on_each_side(kinked):
    points = {"a": [1, 0.2], "b": [2, 3.9]}
    np.testing.assert_allclose(kinked.gradient(points)["u"], [[-0.5, 0.5], [0, 0]], atol=1e-4)
    np.testing.assert_allclose(
        kinked.hessian(points)["J"], [np.ones((2, 2)), 2 * np.eye(2)], atol=1e-3
    )


@pytest.mark.parametrize("start", [0.1, 1, 1.9])
def test_an_optimum_on_the_kink_is_found(kinked, start):
    """With b at 3.5, this objective rises on either side of a = 0.5, where u leaves its bound."""
    model = pyo.ConcreteModel()
    model.s = kinked.to_pyomo()
    model.s.inputs["a"].set_value(start)
    model.s.inputs["b"].fix(3.5)
    model.cost = pyo.Objective(expr=-model.s.outputs["u"] - 0.2 * model.s.inputs["a"])
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert model.s.inputs["a"].value == pytest.approx(0.5, abs=1e-3)

    sheet = Flowsheet()
    sheet.add("s", kinked)
    sheet["s.b"].fix(3.5)
    sheet["s.a"].unfix()
    sheet["s.a"].set_value(start)
    sheet.maximize(sheet["s.u"] + 0.2 * sheet["s.a"])
    assert sheet.solve().objective == pytest.approx(1.6, abs=1e-4)


def test_the_report_lists_and_draws_the_pieces(kinked, tmp_path):
    write_report(tmp_path, kinked)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Where each piece applies" in page
    assert "u &lt;= 1.5" in page


def test_the_kinks_of_a_graph_are_found_with_their_roundings():
    m = Submodel("m")
    a, b = (m.disturbance(name, nominal=0.5, bounds=(-1, 1)) for name in "ab")
    m.output("smooth", ca.sqrt(a**2 + b**2) + ca.sqrt(2 + a))
    m.output(
        "y", ca.fabs(a) + ca.fmin(a, b) + (1e-6 + (a - b) ** 2) ** 0.5 + ca.if_else(b < 0, 0, b)
    )
    found = sorted((kink.name.split(" of ")[0], kink.rounding) for kink in engine_of(m).kinks)
    assert found == [("the abs", 0), ("the min", 0), ("the smoothed max", 1e-3), ("the test", 0)]


@pytest.mark.parametrize("eps", [0, 1e-2, 1e-4])
def test_a_rounded_kink_that_feeds_back_on_itself(eps):
    """Like a flash: heat h first warms, and past the boiling point mostly evaporates."""
    m = Submodel("boiler")
    h = m.disturbance("h", nominal=0.5, bounds=(-1, 1))
    p = m.disturbance("p", nominal=0, bounds=(-1, 1))
    T = m.state("T", guess=0.1)
    excess = T - 0.3 * ca.sin(p)
    vapour = (excess + ca.sqrt(excess**2 + eps**2)) / 2
    m.equation(T + 9 * vapour - h)
    m.output("T", T)
    surrogate = generate(m, tolerance=1e-4, validation=60)
    points = np.random.default_rng(1).uniform(-1, 1, (20_000, 2))
    surplus = points[:, 0] - 0.3 * np.sin(points[:, 1])
    exact = points[:, 0] - 9 * (surplus + np.sqrt(surplus**2 + 10 * eps**2)) / 20
    assert surrogate.validation.tolerance_met
    assert largest_error(surrogate, points, {"T": exact}) <= 1e-4


def test_a_kink_at_the_nominal_point():
    m = Submodel("m")
    d = m.disturbance("d", nominal=0, bounds=(-1, 2))
    m.output("y", ca.exp(ca.fabs(d)))
    x = np.linspace(-1, 2, 3001)
    assert largest_error(generate(m, tolerance=1e-5), x[:, None], {"y": np.exp(abs(x))}) <= 1e-5


def test_a_switch_without_a_kink_leaves_one_polynomial():
    m = Submodel("m")
    d = m.disturbance("d", nominal=0.5, bounds=(-1, 1))
    m.output("y", ca.fmax(d, 0) + ca.fmin(d, 0))
    assert generate(m, tolerance=1e-6).predict({"d": -0.3})["y"] == pytest.approx(-0.3, abs=1e-6)


def test_a_simulator_borrows_the_margin_from_the_side_on_which_it_shows():
    m = BlackBox("box", lambda v: {"J": (v["u"] - v["b"]) ** 2 + (v["u"] + v["a"]) ** 2})
    m.input("u", guess=0, bounds=(None, 1.5))
    m.disturbance("a", nominal=1, bounds=(0, 2))
    m.disturbance("b", nominal=2, bounds=(1, 4))
    m.output("J")
    m.minimize("J")
    surrogate = generate(m, tolerance=1e-3)
    assert surrogate.validation.tolerance_met
    assert largest_error(surrogate, POINTS, {k: capped(POINTS)[k] for k in "uJ"}) <= 1e-3


def check_a_claim(make, seed):
    (m, count, truth), tolerance = make(seed), 10.0 ** -(2 + seed % 3)
    surrogate = generate(m, tolerance=tolerance, validation=200)
    points = np.clip(np.random.default_rng(9).uniform(-1.05, 1.05, (20_000, count)), -1, 1)
    assert surrogate.validation.tolerance_met
    assert largest_error(surrogate, points, truth(points)) <= tolerance


@pytest.mark.parametrize(
    ("make", "seed"), [(rugged_models.kinked, 1), (rugged_models.quadratic_program, 2)]
)
def test_a_claimed_tolerance_is_met_across_random_kinks(make, seed):
    check_a_claim(make, seed)


@pytest.mark.acceptance
@pytest.mark.parametrize("make", [rugged_models.kinked, rugged_models.quadratic_program])
@pytest.mark.parametrize("seed", range(12))
def test_a_claimed_tolerance_is_met_across_many_random_kinks(make, seed):
    check_a_claim(make, seed)
