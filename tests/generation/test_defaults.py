"""What `generate` chooses by itself: a better c, logarithms, and a fit for many axes."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import rugged_models
from conftest import DATA, parabola

from surrogate import InputError, Runner, Submodel, SurrogateWarning, build, generate, load
from surrogate.generation import validate


def test_a_good_first_c_is_left_alone():
    built = build(parabola(), validation=50)
    assert (built.corrections, built.solves) == ((), 82)


def test_a_poor_c_is_refitted():
    """The optimal u is exp(2 d). At nominal d looks as good a guide to it as the state does."""
    m = Submodel("m")
    d = m.disturbance("d", nominal=0, bounds=(-1, 1))
    u, x = m.input("u", guess=1), m.state("x", guess=1)
    m.equation(x - ca.exp(2 * d))
    m.output("y", u + d)
    m.minimize((u - x) ** 2)
    built = build(m, validation=50)
    assert built.surrogate.controlled.method == "global"
    assert "H was refitted" in built.corrections[0]
    assert "B-spline" in built.surrogate.description
    d = np.linspace(-1, 1, 50)
    assert built.surrogate.predict({"d": d})["y"] == pytest.approx(np.exp(2 * d) + d, abs=0.02)


def test_a_c_that_cannot_be_held_gives_way_to_the_optima():
    m = Submodel("m")
    d = m.disturbance("d", nominal=0, bounds=(-1.5, 1.5))
    u = m.input("u", guess=1)
    m.measurement("y", u**2 + d**2)
    m.minimize((u - 1 - 0.2 * d) ** 2)
    built = build(m, validation=50)
    assert "could not be held" in built.corrections[0]
    assert built.surrogate.predict({"d": 1.4})["u"] == pytest.approx(1.28)


def explicit(formula, lower=1e-4, upper=100.0):
    m = Submodel("m")
    x = m.disturbance("x", nominal=1, bounds=(lower, upper))
    m.output("y", formula(x, m.disturbance("w", nominal=1.5, bounds=(1, 2))))
    return m


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-4}])
def test_a_power_law_over_decades_is_right_at_its_small_end(options):
    surrogate = generate(explicit(lambda x, w: w * x**0.6), validation=50, **options)
    x = np.geomspace(1e-4, 100, 50)
    assert "logarithmic in 'x', 'y'" in surrogate.description
    assert surrogate.predict({"x": x, "w": 1.3})["y"] == pytest.approx(1.3 * x**0.6, rel=1e-3)


def test_a_state_is_followed_to_the_small_end_of_six_decades():
    m = Submodel("m")
    acid, pH = m.disturbance("acid", nominal=0.1, bounds=(1e-7, 1)), m.state("pH", guess=1)
    m.equation(10**-pH - acid)
    m.output("pH", pH)
    assert generate(m, validation=50).predict({"acid": 1e-6})["pH"] == pytest.approx(6, abs=1e-4)


def test_a_line_over_decades_stays_a_line():
    surrogate = generate(explicit(lambda x, w: x - w), validation=50)
    assert "logarithmic" not in surrogate.description
    assert surrogate.predict({"x": 37, "w": 1.2})["y"] == pytest.approx(35.8, abs=1e-9)


def test_a_positive_output_stays_positive():
    surrogate = generate(explicit(lambda x, w: ca.exp(-12 * w * x**2), 0, 1.2), validation=50)
    assert surrogate.predict({"x": np.linspace(0, 1.2, 500), "w": 1.9})["y"].min() > 0


def test_the_choice_of_logarithms_can_be_overridden():
    m = explicit(lambda x, w: w * x**0.6, 0.03, 1)
    for wish, ending in (([], "degree 3"), (["w"], "in 'w'"), ({"y": True}, "in 'x', 'y'")):
        assert generate(m, logarithmic=wish, validation=0).description.endswith(ending)
    with pytest.raises(InputError, match="Unknown input or output"):
        generate(m, logarithmic=["q"])
    with pytest.raises(InputError, match="'a' ranges down to 0"):
        generate(parabola(), logarithmic=["a"])
    with pytest.raises(InputError, match="'u' of 'parabola' falls to"):
        generate(parabola(), logarithmic=["u"])


def ridge(count=12):
    m, weights = Submodel("ridge"), np.random.default_rng(0).uniform(0.05, 0.3, (2, count))
    d = m.disturbance("d", nominal=np.zeros(count), bounds=(-1, 1))
    first, second = (
        ca.dot(ca.DM(row), d) for row in (weights[0], weights[1] * (-1) ** np.arange(count))
    )
    m.output("y", ca.exp(first) + ca.sin(second))
    return m, lambda x: np.exp(x @ weights[0]) + np.sin(x @ (weights[1] * (-1) ** np.arange(count)))


def test_a_setpoint_with_a_range_can_be_logarithmic():
    options = {"controlled": ["u"], "setpoints": {"u_sp": (0.5, 2)}, "points": 4, "validation": 0}
    surrogate = generate(parabola(), logarithmic=["u_sp"], **options)
    assert "logarithmic in 'u_sp'" in surrogate.description
    runner = Runner()
    with pytest.raises(InputError, match="Did you mean 'u_sp'"):
        generate(parabola(), logarithmic=["uu_sp"], runner=runner, **options)
    assert runner.solved == 0


def test_a_constraint_that_becomes_a_setpoint_can_be_named_in_logarithmic():
    options = {"active_set": "setpoints", "points": 4, "validation": 0}
    surrogate = generate(parabola(upper=1.5), logarithmic={"u_sp": False}, **options)
    assert [v.name for v in surrogate.inputs] == ["a", "b", "u_sp"]


def test_too_many_axes_for_a_grid_get_a_sparse_fit_along_the_directions_that_matter(tmp_path):
    m, truth = ridge()
    with pytest.warns(SurrogateWarning, match="16,777,216 points, so a sparse polynomial"):
        generate(m, validation=0).save(tmp_path / "s.json")
    surrogate, x = load(tmp_path / "s.json"), np.random.default_rng(1).uniform(-1, 1, (200, 12))
    points = {f"d[{k}]": column for k, column in enumerate(x.T)}
    assert "directions that matter" in surrogate.description
    assert surrogate.predict(points)["y"] == pytest.approx(truth(x), abs=1e-8)

    symbol = ca.SX.sym("x", 12)
    exact = ca.Function("d", [symbol], list(ca.hessian(surrogate.to_casadi()(symbol), symbol)))
    hessian, gradient = (np.array(part) for part in exact(x[0]))
    np.testing.assert_allclose(surrogate.gradient(points)["y"][0], gradient[:, 0], atol=1e-9)
    np.testing.assert_allclose(surrogate.hessian(points)["y"][0], hessian, atol=1e-9)
    model = pyo.ConcreteModel()
    model.s = surrogate.to_pyomo()
    assert model.s.outputs["y"].value == pytest.approx(1, abs=1e-8)


def test_the_samples_of_version_2_predict_as_they_did():
    pieces, turned = (load(DATA / f"{name}-v2.surrogate.json") for name in ("pieces", "turned"))
    assert pieces.predict({"d": [0.3, 3]})["y"] == pytest.approx([0.3**0.5, 1], abs=1e-2)
    assert pieces.margins({"d": -0.5})["no solution: fold"] > 0
    point = {f"d[{k}]": 0.2 for k in range(8)}
    assert turned.predict(point)["y"] == pytest.approx(ridge(8)[1](np.full(8, 0.2)), abs=2e-2)


@pytest.mark.acceptance
def test_twenty_disturbances_from_600_solves():
    m = rugged_models.zoned_converter()
    built = build(m, tolerance={"xi": 1e-4})
    assert built.solves <= 600
    assert built.surrogate.validation.tolerance_met
    assert validate(m, built.surrogate, points=300, seed=77).largest("xi") <= 1e-4
