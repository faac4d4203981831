import math

import casadi as ca
import numpy as np
import pytest
from conftest import parabola, shared
from scipy.optimize import fsolve, minimize_scalar

from flowsheets import cstr, isothermal
from surrogate import InputError, SolveError, Submodel, generate
from surrogate.model import optimize, sensitivities
from surrogate.model.declarations import engine_of
from surrogate.sampling import designs


def cstr_by_hand(T_i, A_in=1.0, B_in=0.0):
    def residual(x):
        A, B, T = x
        r = 60 * (5e3 * np.exp(-1e4 / 1.987 / T) * A - 1e6 * np.exp(-1.5e4 / 1.987 / T) * B)
        return [A_in - A - r, B_in - B + r, T_i - T + 5 * r]

    A, B, T = fsolve(residual, [0.5, 0.5, T_i], xtol=1e-12)
    return np.array([A, B, T, T_i]), (1.657e-3 * T_i) ** 2 - 2.009 * B


def test_optimum_matches_a_closed_form():
    found = optimize(parabola(), {"a": 0.5, "b": 3.5})
    assert found.values["u"] == pytest.approx(1.5)
    assert found.cost == pytest.approx(8)


def test_optimum_matches_a_scalar_search():
    best = minimize_scalar(lambda T: cstr_by_hand(T, 1.3, 0.2)[1], (400, 430), tol=1e-10)
    found = optimize(cstr.reactor(), {"C_A_in": 1.3, "C_B_in": 0.2})
    assert found.values["T_i"] == pytest.approx(best.x, abs=1e-3)
    assert found.cost == pytest.approx(best.fun, abs=1e-10)


def test_sensitivities_match_finite_differences():
    m = cstr.reactor()
    s, T = sensitivities(m), optimize(m).values["T_i"]
    y, J = (lambda *a, k=k: cstr_by_hand(*a)[k] for k in (0, 1))
    np.testing.assert_allclose(s.Gy[:, 0], (y(T + 0.01) - y(T - 0.01)) / 0.02, rtol=1e-5)
    np.testing.assert_allclose(s.Gyd[:, 0], (y(T, 1.001) - y(T, 0.999)) / 2e-3, 1e-5, 1e-9)
    assert s.Juu[0, 0] == pytest.approx((J(T + 0.1) - 2 * J(T) + J(T - 0.1)) / 0.01, rel=1e-4)
    cross = sum(i * j * J(T + 0.1 * i, 1, 1e-3 * j) for i in (1, -1) for j in (1, -1)) / 4e-4
    assert s.Jud[0, 1] == pytest.approx(cross, rel=1e-4)
    np.testing.assert_allclose(sensitivities(m, reoptimize=True).F, s.F, rtol=2e-3)


def test_an_active_bound_is_kept_active_and_released():
    m = parabola(upper=0.25)
    assert optimize(m).active == ("u <= 0.25",)
    assert sensitivities(m).inputs == ()
    released = optimize(m, {"a": 2, "b": 1})
    assert (released.active, released.values["u"]) == ((), pytest.approx(-0.5))


def test_the_active_constraint_changes_between_model_and_plant():
    m = isothermal.reactor()
    model, plant = optimize(m), optimize(m, isothermal.PLANT)
    assert (model.active, plant.active) == (("G2",), ("G1",))
    assert (-model.cost, -plant.cost) == pytest.approx((4.509, 15.425), abs=1e-3)


def test_vectors_awkward_names_and_no_inputs():
    m = Submodel("mélange 1.b")
    d = m.disturbance("débit in", nominal=[1, 2], bounds=([0.5, 1], [2, 3]))
    x = m.state("x.y", guess=1, size=2, bounds=(0, None))
    m.equation(x**2 - d**2)
    m.output("sum $", ca.sum1(x))
    s = generate(m, validation=20)
    assert s.predict({"débit in[0]": 0.7, "débit in[1]": 2.5})["sum $"] == pytest.approx(3.2)
    assert float(s.to_casadi()([0.7, 2.5])) == pytest.approx(3.2)


def test_ammonia_optima_match_a_separate_implementation(converter):
    table = np.genfromtxt(shared("ammonia_optima.csv"), delimiter=",", names=True)
    for row in table:
        found = optimize(converter, {key: row[key] for key in table.dtype.names[:5]}).values
        for key in table.dtype.names[5:]:
            assert found[key] == pytest.approx(row[key], rel=1e-6)


def test_random_ammonia_optima_stay_on_the_ignited_branch(converter):
    engine = engine_of(converter)
    d = designs.uniform(engine.layout.disturbances, 1500, np.random.default_rng(5))
    xi = engine.optimize(d).values[:, engine.layout.outputs["xi"].column]
    z = (d - d.mean(axis=0)) / d.std(axis=0)
    terms = np.c_[np.ones(len(z)), z, (z[:, :, None] * z[:, None]).reshape(len(z), -1)]
    assert np.abs(xi - terms @ np.linalg.lstsq(terms, xi, rcond=None)[0]).max() < 0.05


def broken(change):
    m = parabola()
    change(m)
    return m


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.equation(m["x"] - 1), "2 equations for 1 states"),
        (lambda m: m.state("a", guess=1), "Duplicate name 'a'"),
        (lambda m: m.output("J", 1), "Duplicate name 'J'"),
        (lambda m: m["X"], "Did you mean 'x'"),
        (lambda m: m.disturbance("c", nominal=5, bounds=(0, 1)), "outside its bounds"),
        (lambda m: m.disturbance("c", nominal=0, bounds=None), "finite bounds"),
        (lambda m: m.input("idle", guess=1), "not positive definite.*'idle'"),
        (lambda m: m.output("y", ca.SX.sym("stray")), "did not declare: 'stray'"),
        (lambda m: m.constraint("c", m["u"] <= 1), "is a comparison"),
        (lambda m: m.minimize(m["u"]), "already has a cost"),
        (lambda m: m.equation(m.state("s", guess=1) - math.exp(m["u"])), "math module"),
    ],
)
def test_a_bad_model_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        optimize(broken(change))


def test_an_infeasible_model_is_a_solve_error():
    with pytest.raises(SolveError, match="No nominal optimum"):
        optimize(broken(lambda m: m.constraint("never", m["u"] ** 2 + 1)))
