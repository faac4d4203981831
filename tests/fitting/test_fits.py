import json

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import DATA, parabola
from scipy.interpolate import CubicSpline, NdBSpline
from small_models import wave

from surrogate import InputError, SurrogateWarning, generate, load
from surrogate.algebraic.formulation.block import propagate

FORMS = {
    "default": {},
    "thirty": {"points": {"p": 30, "w": 5}},
    "mixed degrees": {"points": 7, "degree": {"p": 5, "w": 1}},
    "quadratic": {"points": 6, "degree": 2, "spacing": "chebyshev"},
    "least squares": {"points": 14, "coefficients": 8},
    "scattered": {"design": "latin-hypercube", "points": 200, "fit": "spline", "coefficients": 6},
    "polynomial": {"design": "sobol", "points": 80},
    "fixed degree": {"design": "latin-hypercube", "points": 60, "degree": 7},
}


@pytest.fixture(scope="module", params=FORMS)
def fitted(request):
    return generate(wave(), validation=0, **FORMS[request.param])


def test_numpy_casadi_pyomo_and_the_file_agree(fitted, tmp_path):
    t = np.random.default_rng(0).random((40, 2))
    t[:4] = [(0, 0), (0, 1), (1, 0), (1, 1)]
    if knots := getattr(fitted._fit, "knots", None):
        t = np.vstack([t, np.c_[knots[0], np.resize(knots[1], len(knots[0]))]])
    x = [1e5, 0] + t * [3e5, 3e-6]
    fitted.save(tmp_path / "s.json")
    expected = np.array(list(fitted.predict({"p": x[:, 0], "w": x[:, 1]}).values())).T
    loaded = load(tmp_path / "s.json").predict({"p": x[:, 0], "w": x[:, 1]})
    np.testing.assert_array_equal(np.array(list(loaded.values())).T, expected)
    np.testing.assert_allclose(fitted.to_casadi()(x.T).full().T, expected, atol=1e-9, rtol=0)
    if knots:
        scipy = NdBSpline(knots, fitted._fit.coefficients, fitted._fit.degrees)
        np.testing.assert_allclose(scipy(t), expected, atol=1e-9, rtol=0)
    model = pyo.ConcreteModel()
    model.s = fitted.to_pyomo()
    for point, outputs in zip(x, expected):
        model.s.inputs.set_values(dict(zip("pw", point)), skip_validation=True)
        propagate(model.s)
        assert [v.value for v in model.s.outputs.values()] == pytest.approx(outputs, abs=1e-9)
        rows = model.s.formulation.definitions.values()
        assert max(abs(row.uslack()) for row in rows) < 1e-9


def test_derivatives_match_casadis_own(fitted):
    x, point = ca.SX.sym("x", 2), [2.345e5, 1.1e-6]
    hessian, gradient = ca.Function("h", [x], ca.hessian(fitted.to_casadi()(x)[0], x))(point)
    named = dict(zip("pw", point))
    np.testing.assert_allclose(fitted.gradient(named)["y"][0], gradient.full().ravel(), 1e-8)
    np.testing.assert_allclose(fitted.hessian(named)["y"][0], hessian.full(), 1e-7, 1e-30)


def test_solvers_see_a_smooth_continuation_past_the_edge(fitted):
    inside, outside = (float(fitted.to_casadi()([4e5 + step, 3e-6])[0]) for step in (-1, 1))
    assert outside == pytest.approx(inside, abs=1e-3)


def test_a_cubic_spline_matches_scipys_and_reproduces_a_cubic():
    s, sites, p = generate(wave(), points=9), np.linspace(1e5, 4e5, 9), np.linspace(1e5, 4e5, 50)
    found = s.predict({"p": p, "w": 0})
    np.testing.assert_allclose(found["y"], CubicSpline(sites, np.sin(sites / 5e4))(p), atol=1e-12)
    np.testing.assert_allclose(found["cubic"], (p / 1e5) ** 3, atol=1e-11)


def test_a_polynomial_spends_its_terms_on_the_hard_axis():
    s = generate(wave(), design="sobol", points=80)
    highest = s._fit.exponents.max(axis=0)
    assert highest[0] > highest[1]
    assert s.validation.largest("y") < 1e-6


def test_predict_checks_its_points():
    s = generate(parabola(), validation=0)
    with pytest.raises(InputError, match="outside the sampled range 0 to 2"):
        s.predict({"a": 2.1, "b": 2})
    with pytest.warns(SurrogateWarning, match="outside"):
        assert s.predict({"a": 3, "b": 2}, extrapolate=True)["J"] == pytest.approx(12.5, rel=1e-4)
    for points, message in [
        ({"a": 1}, "also needs values of 'b'"),
        ({"A": 1, "b": 2}, "Did you mean 'a'"),
        ({"a": [1, 1], "b": [2, 2, 2]}, "lengths do not match"),
        ({"a": np.nan, "b": 2}, "finite"),
        ({"a": 1, "b": 2, "c1_sp": 77}, "is fixed"),
    ]:
        with pytest.raises(InputError, match=message):
            s.predict(points)


def test_a_dataframe_gives_a_dataframe():
    frame = pd.DataFrame({"b": [2, 4], "a": [0, 2], "note": ["x", "y"]}, index=[7, 3])
    found = generate(parabola(), validation=0).predict(frame)
    assert found["J"].to_dict() == pytest.approx({7: 2, 3: 18}, rel=1e-4)


@pytest.mark.parametrize("name", ["spline", "polynomial"])
def test_files_of_version_1_open_whole(name, tmp_path):
    stored = DATA / f"{name}-v1.surrogate.json"
    s = load(stored)
    assert s.predict({"a": 0.5, "b": 3.5})["J"] == pytest.approx(8, rel=1e-4)
    assert (s.inputs[0].unit, s.controlled.H.shape[0]) == ("kg", 1)
    assert s.validation.sets["random"].points == 20
    s.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[]", "not a surrogate file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade"),
        (lambda text: text.replace('"coefficients": [[', '"coefficients": [[1, '), "damaged"),
        (lambda text: text.replace('"upper": 2.0', '"upper": NaN'), "damaged"),
        (lambda text: text.replace('"knots": [[0.0', '"knots": [[0.5'), "knots"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(damage, message, tmp_path):
    (tmp_path / "s.json").write_text(damage((DATA / "spline-v1.surrogate.json").read_text()))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "s.json")
