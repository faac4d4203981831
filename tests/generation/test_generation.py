import re

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import parabola, quiet
from rugged_models import fold

from flowsheets import ammonia, cstr, isothermal, rosenbrock
from surrogate import Flowsheet, InputError, Submodel, SurrogateWarning, build, generate
from surrogate.fitting import fit
from surrogate.generation import controlled_variables, validate
from surrogate.model import optimize
from surrogate.sampling import SamplingError, axes, grid, latin_hypercube, sample


def test_the_default_follows_the_optimum():
    a, b = np.random.default_rng(0).uniform([0, 1], [2, 4], (50, 2)).T
    found = generate(parabola()).predict({"a": a, "b": b})
    np.testing.assert_allclose(found["u"], (b - a) / 2, atol=1e-4)
    np.testing.assert_allclose(found["J"], (a + b) ** 2 / 2, atol=1e-7)


def test_the_stages_can_be_run_one_by_one():
    m = parabola()
    c = controlled_variables(m, method="null-space")
    s = fit(sample(m, c, grid(axes(m, c), 3)), degree=2)
    assert validate(m, s, points=30).largest("J") < 1e-9


def test_a_latin_hypercube_has_one_point_in_each_stratum():
    m = parabola()
    points = latin_hypercube(axes(m, controlled_variables(m)), 10, seed=1)
    assert sorted((points[:, 0] * 5).astype(int)) == list(range(10))


def test_a_nonlinear_c_flattens_rosenbrocks_valley():
    s = generate(rosenbrock.valley(), controlled=["c"], points=4)
    assert s.predict({"d": -1.5}) == pytest.approx({"J": 6.25, "u": 2.25})


def test_the_loss_and_the_fit_error_are_told_apart():
    with pytest.warns(SurrogateWarning, match="largest error"):
        corners = generate(parabola(), controlled="inputs").validation.sets["corners"]
    # With u held at 0.5, the corner (0, 4) is 1.5 from its optimal u, and Juu is 4.
    assert corners.loss["J"].max == corners.max_cost_loss == pytest.approx(4.5)
    assert corners.fit["J"].max < 1e-9


def test_a_given_H_is_held_at_a_gridded_setpoint():
    s = generate(parabola(), measurements=["u", "x"], H=[[1, 3]], setpoints={"c1_sp": (-2, 12)})
    assert s.predict({"a": 1, "b": 2, "c1_sp": 7})["u"] == pytest.approx(1)
    assert s.predict({"a": 1, "b": 2})["u"] == pytest.approx(0.5)


def test_a_setpoint_range_from_an_acceptable_loss():
    s = generate(parabola(), setpoints={"c1_sp": {"loss": 0.3}})
    ends = [s.inputs[-1].lower, s.inputs[-1].upper]
    assert s.predict({"a": 1, "b": 2, "c1_sp": ends})["J"] == pytest.approx([4.8, 4.8])


def test_scaled_disturbances_multiply_the_noise_free_loss_by_their_number():
    plain, scaled = (
        controlled_variables(parabola(), measurements=["x"], noise=0, scale_disturbances=flag)
        for flag in (False, True)
    )
    assert plain.average_loss == pytest.approx(0.5 * 4 * (0.5**2 + 1**2))
    assert scaled.average_loss == pytest.approx(2 * plain.average_loss)


def test_failed_points_never_enter_a_fit_silently():
    with pytest.raises(SamplingError, match=r"2 of 9 samples.*d <= -0.375.*skip_failed") as caught:
        generate(fold(), skip_failed=False)
    samples = caught.value.samples
    assert samples.status == ["failed"] * 2 + ["converged"] * 7
    np.testing.assert_allclose(samples.outputs["x"][2:] ** 2, samples.points[2:, 0])
    with pytest.warns(SurrogateWarning) as notes:
        s = generate(fold(), skip_failed=True, points=21, coefficients=5)
    assert any("left out" in str(note.message) for note in notes)
    assert s.predict({"d": 3})["x"] == pytest.approx(3**0.5, abs=0.02)


def test_infeasible_points_name_their_constraint():
    with pytest.warns(SurrogateWarning) as notes:
        built = build(parabola(upper=1.5))
    assert any("active constraints" in str(note.message) for note in notes)
    a, b = built.samples.points.T
    for status, reason, u in zip(built.samples.status, built.samples.reasons, (b - a) / 2):
        if abs(u - 1.5) > 1e-3:
            assert (status, reason) == (
                ("infeasible", "u <= 1.5") if u > 1.5 else ("converged", "")
            )
    assert built.surrogate.margins({"a": 0, "b": 4})["u <= 1.5"] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pionts": 4}, "Did you mean 'points'"),
        ({"points": 3}, "degree 3 needs at least 4"),
        ({"points": 1000}, "the limit is 300,000"),
        ({"points": {"c": 5}}, "Unknown axis"),
        ({"measurements": ["y"]}, "Unknown measurement"),
        ({"controlled": ["a"]}, "H Gy is singular"),
        ({"controlled": ["u", "x"]}, "2 rows"),
        ({"tolerance": -1}, "greater than 0"),
        ({"tolerance": 1e-3, "points": 5}, "cannot be used with 'tolerance'"),
        ({"forced": ["u"]}, "without 'size'"),
        ({"setpoints": {"c9_sp": 1}}, "Unknown setpoint"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        generate(parabola(), **options)


def test_global_soc_beats_the_local_method_over_the_domain():
    with quiet():
        local, wide = (
            generate(cstr.reactor(), noise=1e-6, validation=100, method=method).validation
            for method in ("exact-local", "global")
        )
    assert wide.sets["random"].mean_cost_loss < 0.5 * local.sets["random"].mean_cost_loss


def test_the_optimal_surface_has_no_loss():
    random = generate(cstr.reactor(), method="optimal", validation=50).validation.sets["random"]
    assert random.loss["T_i"].max == 0
    assert random.total["T_i"].max_of_range < 1e-3


def smooth_model(seed):
    """The optimum is u = f(d), where x = sinh(u), whatever the seed makes of f."""
    r = np.random.default_rng(seed)
    nd, nu = r.integers(1, 5), r.integers(1, 3)
    A, B = r.normal(size=(2, nu, nd)) * 0.5
    m = Submodel("smooth")
    d = m.disturbance("d", nominal=np.zeros(nd), bounds=(-1, 1))
    u, x = m.input("u", guess=0, size=nu), m.state("x", guess=0, size=nu)
    m.equation(ca.asinh(x) - u)
    m.output("y", ca.sum1(x) + ca.cos(d[0]))
    m.minimize(ca.sumsqr(u - ca.sin(ca.DM(A) @ d) - ca.DM(B) @ d**2))

    def truth(d):
        return np.sinh(np.sin(d @ A.T) + d**2 @ B.T).sum(axis=1) + np.cos(d[:, 0])

    return m, nd, truth


@pytest.mark.parametrize("seed", range(16))
def test_a_claimed_tolerance_is_met_on_new_points(seed):
    (m, nd, truth), tolerance = smooth_model(seed), 10.0 ** -(2 + seed % 3)
    s = generate(m, tolerance=tolerance, validation=200)
    d = np.random.default_rng(99).uniform(-1, 1, (5000, nd))
    errors = s.predict({f"d[{i}]": d[:, i] for i in range(nd)})["y"] - truth(d)
    assert s.validation.tolerance_met
    assert np.abs(errors).max() <= tolerance * np.ptp(truth(d))


def corner():
    """Its formula does not show the kink."""
    m = Submodel("corner")
    x = m.disturbance("d", nominal=1, bounds=(0, 2)) - 0.77
    m.output("y", x * ca.tanh(1e4 * x))
    return m


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (cstr.reactor, {"tolerance": 1e-9, "max_solves": 30}, "budget of 30 solves"),
        (cstr.reactor, {"tolerance": 1e-4, "controlled": ["T"]}, "Holding the chosen c"),
        (lambda: parabola(upper=1.5), {"tolerance": 0.1, "method": "exact-local"}, "kink"),
        (corner, {"tolerance": 1e-5}, "reached its largest size"),
    ],
)
def test_an_unmet_tolerance_is_explained(model, options, message):
    with pytest.warns(SurrogateWarning) as notes:
        built = build(model(), validation=50, **options)
    assert re.search(f"not confirmed.*{message}", str(notes[0].message))
    assert built.surrogate.validation.tolerance_met is False
    assert built.solves <= options.get("max_solves", 2000)


def test_constraint_values_as_setpoints_are_optimal_on_both_sides_of_the_change():
    m, seen = isothermal.reactor(), set()
    sheet = Flowsheet()
    sheet.add("r", generate(m, active_set="setpoints", tolerance=1e-4, validation=100), model=m)
    sheet.maximize(sheet["r.J"])
    for share in np.linspace(0, 1, 7):
        d = {k: x + share * (isothermal.PLANT[k] - x) for k, x in isothermal.MODEL.items()}
        for key, value in d.items():
            sheet[f"r.{key}"].fix(value)
        found, best = sheet.solve(), optimize(m, d)
        seen.add(best.active)
        assert found.objective_surrogate == pytest.approx(-best.cost, rel=1e-3)
        assert found.objective_rigorous_at_point == pytest.approx(-best.cost, rel=1e-3)
        assert max(found.values_at_point[f"r.G{k}_sp"] for k in (1, 2)) <= 1e-9
    assert {("G1",), ("G2",)} <= seen


def test_ten_disturbances_from_a_few_hundred_solves():
    m = ammonia.converter(uncertain=True)
    built = build(m, method="global", scenarios=64, design="sobol", points=150, validation=200)
    assert built.solves <= 500
    assert all(s.total["xi"].max_relative <= 1e-4 for s in built.surrogate.validation.sets.values())
    model = pyo.ConcreteModel()
    model.r = built.surrogate.to_pyomo()
    model.cost = pyo.Objective(expr=-model.r.outputs["xi"])
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(model))
    best = optimize(m, {name: v.value for name, v in model.r.inputs.items()})
    assert model.r.outputs["xi"].value == pytest.approx(best.values["xi"], rel=1e-4)
