"""Kernel fits and mixed forms, in every shape that a Surrogate takes."""

import ctypes
import json
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import DATA, quiet
from scipy.optimize import approx_fprime, minimize

from surrogate import Flowsheet, InputError, fit_table, load
from surrogate.numerics.gaussian_process.input_warping import WarpedLikelihood
from surrogate.numerics.gaussian_process.marginal_likelihood import Likelihood


def responses(a, b):
    return {
        "bowl": np.sqrt(0.05 + (np.log10(a) + 1) ** 2 / 9 + (b - 0.6) ** 2),
        "plane": 3 * a - b,
        "rate": np.exp(20 * np.tanh(2 * b - 1)) * a,
    }


def runs(count=70):
    t = np.random.default_rng(0).random((count, 2))
    a, b = 10 ** (4 * t[:, 0] - 3), t[:, 1]
    return {"a": a, "b": b, **responses(a, b)}


POINTS = {"a": np.array([0.004, 0.3, 5.0]), "b": np.array([0.2, 0.5, 0.85])}


@pytest.fixture(scope="module")
def mixed():
    with quiet():
        return fit_table(runs(), ["a", "b"], ["bowl", "plane", "rate"])


def test_each_output_gets_its_own_model_and_transform(mixed):
    assert "kernel fit on 70 rows for bowl" in mixed.description
    found, expected = mixed.predict(POINTS), responses(**POINTS)
    np.testing.assert_allclose(found["bowl"], expected["bowl"], atol=0.01)
    np.testing.assert_allclose(found["plane"], expected["plane"], atol=1e-10)
    np.testing.assert_allclose(found["rate"], expected["rate"], rtol=0.02)  # over 14 decades


def test_derivatives_match_differences(mixed):
    gradients, hessians = mixed.gradient(POINTS), mixed.hessian(POINTS)
    for axis, key in enumerate("ab"):
        step = 1e-4 * POINTS[key]
        up, down = ({**POINTS, key: POINTS[key] + sign * step} for sign in (1, -1))
        for name in gradients:
            slope = (mixed.predict(up)[name] - mixed.predict(down)[name]) / (2 * step)
            bend = (mixed.gradient(up)[name] - mixed.gradient(down)[name]) / (2 * step[:, None])
            np.testing.assert_allclose(gradients[name][:, axis], slope, rtol=1e-3)
            np.testing.assert_allclose(hessians[name][:, axis], bend, rtol=2e-3, atol=1e-5)


def test_the_file_casadi_and_pyomo_are_the_same_function(mixed, tmp_path):
    mixed.save(tmp_path / "s.json")
    assert json.loads((tmp_path / "s.json").read_text())["version"] == 3
    expected = np.array(list(mixed.predict(POINTS).values()))
    np.testing.assert_allclose(list(load(tmp_path / "s.json").predict(POINTS).values()), expected)
    x = np.array(list(POINTS.values()))
    np.testing.assert_allclose(mixed.to_casadi()(x).full(), expected, rtol=1e-6)

    model = pyo.ConcreteModel()
    model.unit = mixed.to_pyomo()
    for key, column in POINTS.items():
        model.unit.inputs[key].fix(column[1])
    model.nothing = pyo.Objective(expr=0)
    pyo.SolverFactory("casadi_ipopt").solve(model)
    assert [v.value for v in model.unit.outputs.values()] == pytest.approx(expected[:, 1], rel=1e-5)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_form(mixed, tmp_path):
    (tmp_path / "s.c").write_text(mixed.to_c("unit"))
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "s.so", "s.c", "-lm"], cwd=tmp_path, check=True)
    found = (ctypes.c_double * 3)()
    assert ctypes.CDLL(str(tmp_path / "s.so")).unit((ctypes.c_double * 2)(0.3, 0.5), found) == 0
    assert list(found) == pytest.approx([y[1] for y in mixed.predict(POINTS).values()], rel=1e-6)


def test_an_ill_conditioned_kernel_fit_optimizes_in_pyomo_and_in_a_flowsheet():
    def cost(a, b, c):
        return (a - 0.3) ** 2 + np.cosh(b - 0.6) + (c - 0.5) ** 2 + 0.2 * a * c

    x = dict(zip("abc", np.random.default_rng(1).random((3, 120))))
    s = fit_table({**x, "y": cost(**x)}, list(x), ["y"], kind="kernel")
    expected = minimize(lambda v: cost(*v), [0.5] * 3, tol=1e-10).x

    model = pyo.ConcreteModel()
    model.unit = s.to_pyomo()
    model.cost = pyo.Objective(expr=model.unit.outputs["y"])
    assert pyo.check_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    assert [v.value for v in model.unit.inputs.values()] == pytest.approx(expected, abs=1e-3)

    sheet = Flowsheet()
    sheet.add("t", s)
    for key in x:
        sheet[f"t.{key}"].unfix()
    sheet.minimize(sheet["t.y"])
    assert list(sheet.solve().decisions.values()) == pytest.approx(expected, abs=1e-3)


def test_a_stored_file_of_version_3_opens():
    s = load(DATA / "mixture-v3.surrogate.json")
    found = s.predict({"a": 0.3, "b": 0.5})
    assert found["plane"] == pytest.approx(0.4)
    assert found["bowl"] == pytest.approx(responses(0.3, 0.5)["bowl"], abs=0.03)


@pytest.mark.parametrize(
    "damage",
    [
        lambda part: part["function"]["weights"].pop(),
        lambda part: part["function"]["lengths"].__setitem__(0, 0.0),
        lambda part: part["columns"].append(1),
        lambda part: part["warps"].append([1.0]),
    ],
)
def test_a_damaged_kernel_fit_is_refused(damage, tmp_path):
    content = json.loads((DATA / "mixture-v3.surrogate.json").read_text())
    damage(next(part for part in content["fit"]["parts"] if part["function"]["kind"] == "kernel"))
    (tmp_path / "s.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="is damaged"):
        load(tmp_path / "s.json")


def test_input_warping_finds_a_steep_end_and_has_the_right_gradient():
    t = np.random.default_rng(2).random((40, 2))
    y = np.sin(4 * np.exp(-5 * t[:, 0])) + t[:, 1]
    given = "matern52", t, y, np.ones((40, 1)), None
    warped, at = WarpedLikelihood(*given), np.array([-1.0, 0.5, -5.0, 1.2, -0.7])
    expected = approx_fprime(at, lambda parameters: warped.cost(parameters)[0], 1e-7)
    np.testing.assert_allclose(warped.cost(at)[1], expected, rtol=1e-4, atol=1e-4)
    plain, plain_cost = Likelihood(*given).maximize([at[:3]])
    found, cost = warped.maximize([np.r_[plain, 0.0, 0.0]])
    assert found[3] == pytest.approx(-5, abs=1.5)
    assert cost < plain_cost - 10
