"""Boxes in which some points have no solution."""

import ctypes
import json
import shutil
import subprocess

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import quiet
from rugged_models import fold

from surrogate import (
    BlackBox,
    InputError,
    SolveError,
    Submodel,
    SurrogateWarning,
    build,
    generate,
    load,
    write_report,
)
from surrogate.model import optimize
from surrogate.numerics.evaluation import evaluate

POINTS = np.random.default_rng(0).uniform(0, 1, (4000, 2))
AB = {"a": POINTS[:, 0], "b": POINTS[:, 1]}


def square(name, nominal=0.3):
    m = Submodel(name)
    return m, *(m.disturbance(key, nominal=nominal, bounds=(0, 1)) for key in "ab")


def is_accepted(surrogate):
    margins = surrogate.margins(AB)
    return np.all([x <= 0 for name, x in margins.items() if "no solution" in name], axis=0)


def error_inside(surrogate, name, exact):
    inside = is_accepted(surrogate)
    found = surrogate.predict({key: x[inside] for key, x in AB.items()})[name]
    return np.abs(found - exact[inside]).max() / np.ptp(exact[inside])


@pytest.fixture(scope="module")
def starved():
    """The demand a + b^2 must be met by an input that stops at 1.2."""
    m, a, b = square("starved")
    u = m.input("u", guess=1, bounds=(0, 1.2))
    m.constraint("demand", a + b**2 - u)
    m.output("J", (u - 0.5) ** 2 + b)
    m.minimize((u - 0.5) ** 2)
    with pytest.warns(SurrogateWarning, match=r"leaves out.*'demand'"):
        return m, build(m, tolerance=1e-4, validation=200)


def test_a_constraint_that_cannot_be_met_becomes_a_limit(starved):
    surrogate, demand = starved[1].surrogate, POINTS[:, 0] + POINTS[:, 1] ** 2
    assert surrogate.validation.tolerance_met
    assert np.mean(is_accepted(surrogate) == (demand <= 1.2)) > 0.998
    assert not (is_accepted(surrogate) & (demand > 1.2)).any()
    assert error_inside(surrogate, "u", np.maximum(demand, 0.5)) <= 1e-4
    with pytest.raises(SolveError, match="'demand'"):
        optimize(starved[0], {"a": 1, "b": 1})


def test_points_beyond_it_are_refused(starved, tmp_path):
    starved[1].surrogate.save(tmp_path / "s.json")
    surrogate, beyond = load(tmp_path / "s.json"), {"a": [0.2, 0.9], "b": 0.9}
    for method in (surrogate.predict, surrogate.gradient):
        with pytest.raises(InputError, match=r"1 of 2 points.*Point 2.*'demand'"):
            method(beyond)
    with pytest.warns(SurrogateWarning, match="no possible state"):
        surrogate.predict(beyond, extrapolate=True)
    assert float(surrogate.to_casadi(margins=True)([0.9, 0.9])[1][0]) > 0
    if shutil.which("cc"):
        (tmp_path / "s.c").write_text(surrogate.to_c("starved"))
        subprocess.run(
            ["cc", "-shared", "-fPIC", "s.c", "-o", "s.so", "-lm"], cwd=tmp_path, check=True
        )
        function, pair = ctypes.CDLL(str(tmp_path / "s.so")).starved, ctypes.c_double * 2
        assert [function(pair(a, 0.9), pair()) for a in (0.2, 0.9)] == [0, 1]


def test_an_optimizer_stays_inside(starved):
    model = pyo.ConcreteModel()
    model.s = starved[1].surrogate.to_pyomo()
    a, b = model.s.inputs.values()
    model.cost = pyo.Objective(expr=-a - 1.4 * b)
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert (a.value, b.value) == pytest.approx((0.71, 0.7), abs=2e-3)
    assert a.value + b.value**2 <= 1.2
    assert starved[1].surrogate.predict({"a": a.value, "b": b.value})["u"] == pytest.approx(
        1.2, abs=2e-3
    )


def test_the_report_draws_it(starved, tmp_path):
    write_report(tmp_path, starved[1])
    assert "refused part in grey" in (tmp_path / "report.html").read_text(encoding="utf-8")
    data = json.loads((tmp_path / "report.json").read_text())["submodels"]["starved"]
    share = np.mean(POINTS[:, 0] + POINTS[:, 1] ** 2 > 1.2)
    assert data["feasible_region"][0]["share"] == pytest.approx(share, abs=0.03)


def test_the_default_fits_up_to_a_fold():
    with pytest.warns(SurrogateWarning, match="end at a fold"):
        surrogate = generate(fold(), validation=100)
    d = np.linspace(0.01, 4, 500)
    assert surrogate.predict({"d": d})["x"] == pytest.approx(np.sqrt(d), abs=2e-3)
    with pytest.raises(InputError, match="outside the feasible region"):
        surrogate.predict({"d": -0.001})


def test_a_curved_fold_to_a_tolerance():
    m, a, b = square("dome")
    x = m.state("x", guess=1)
    m.equation(x**2 + 0.2 * a * x - 1.3 + a**2 + b**2)
    m.output("x", x)
    with quiet():
        surrogate = generate(m, tolerance=1e-3, validation=100)
    a, b = POINTS.T
    room = 0.01 * a**2 + 1.3 - a**2 - b**2
    assert surrogate.validation.tolerance_met
    assert np.mean(is_accepted(surrogate) == (room > 0)) > 0.99
    assert error_inside(surrogate, "x", np.sqrt(np.abs(room)) - 0.1 * a) <= 1e-3


def test_a_design_of_ones_own_keeps_its_fit_and_gets_the_limit():
    m, a, b = square("undefined")
    m.output("y", (1.5 - a - b) ** 3.5)
    with pytest.warns(SurrogateWarning, match="formulas are not defined"):
        surrogate = generate(m, points=9, validation=50)
    assert "B-spline" in surrogate.description
    assert np.mean(is_accepted(surrogate) == (POINTS.sum(axis=1) < 1.5)) > 0.995


def test_a_c_of_ones_own_that_cannot_be_held_is_kept_where_it_can():
    m, a, b = square("held")
    u = m.input("u", guess=1)
    m.measurement("y", u**2 + a + b)
    m.minimize((u - 1) ** 2)
    with pytest.warns(SurrogateWarning) as notes:
        surrogate = generate(m, controlled=["y"], validation=30)
    assert any("c cannot be held" in str(note.message) for note in notes)
    assert surrogate.predict({"a": 0.4, "b": 0.5})["u"] == pytest.approx(0.7**0.5, abs=1e-3)
    assert np.mean(is_accepted(surrogate) == (POINTS.sum(axis=1) < 1.6)) > 0.995


def test_two_boundaries_that_meet_at_an_angle():
    m, a, b = square("corner")
    m.output("y", ca.sqrt(0.8 - a) + ca.sqrt(0.7 - b))
    with quiet():
        surrogate = generate(m, tolerance=1e-2, validation=100)
    assert np.mean(is_accepted(surrogate) == (POINTS < (0.8, 0.7)).all(axis=1)) > 0.99


def test_a_simulator_that_fails_in_one_corner():
    def run(v):
        if v["a"] + v["b"] > 1.4:
            raise ValueError("flooded")
        return {"y": v["a"] * v["b"]}

    m = BlackBox("box", run)
    for key in "ab":
        m.disturbance(key, nominal=0.3, bounds=(0, 1))
    m.output("y")
    with pytest.warns(SurrogateWarning) as notes:
        surrogate = generate(m)
    assert any(
        "leaves out" in str(note.message) and "flooded" in str(note.message) for note in notes
    )
    assert np.mean(is_accepted(surrogate) == (POINTS.sum(axis=1) < 1.4)) > 0.98


def test_a_shutdown_is_not_called_infeasible():
    """With no feed, its temperature is worth nothing. That happens below a price of 1."""
    m = Submodel("plant")
    price = m.disturbance("price", nominal=1.5, bounds=(0.8, 2))
    feed, T = m.input("feed", guess=1, bounds=(0, 5)), m.input("T", guess=0.5, bounds=(0, 1))
    m.minimize(feed**2 + feed * (2 - T - price))
    with pytest.warns(SurrogateWarning, match="optimum is to shut down, with 'feed'"):
        surrogate = generate(m, tolerance=1e-3, validation=50)
    assert surrogate.predict({"price": 1.01})["feed"] == pytest.approx(0.005, abs=5e-4)
    assert list(surrogate.margins({"price": 0.99})["shutdown"] > 0) == [True]


def test_a_rootfinder_that_throws_fails_only_its_own_points():
    y, p = ca.SX.sym("y"), ca.SX.sym("p")
    root = ca.rootfinder("root", "newton", ca.Function("g", [y, p], [y**2 - p]))
    values = np.r_[np.linspace(1, 4, 9), -1.0, 9.0]
    (found,) = evaluate(ca.Function("f", [p], [root(1, p)]), values[np.r_[9, :9, 10], None])
    np.testing.assert_allclose(found[:, 0], np.r_[np.nan, np.sqrt(values[:9]), 3])
