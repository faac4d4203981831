import csv
import io
import json

import casadi as ca
import numpy as np
import pytest
from conftest import parabola, shared
from scipy.integrate import solve_ivp

from flowsheets import cstr
from flowsheets.tennessee_eastman import controlled_plant
from flowsheets.tennessee_eastman.plant import balances
from pipelines.study import load_study
from surrogate import InputError, SolveError, Submodel, SurrogateWarning, build, write_report
from surrogate.dynamics import simulate
from surrogate.model import optimize
from surrogate.retrofit import assess, choose, design_layer, retrofit


def tank(period=None, top=None):
    """A first-order lag under PI control. With these tunings the closed loop is a lag of 1."""
    m = Submodel("tank")
    setpoint = m.input("setpoint", guess=1)
    load = m.disturbance("load", nominal=0, bounds=(-1, 1))
    x, valve = m.state("x", guess=1), m.state("valve", guess=1, bounds=(None, top))
    m.derivative(x, (valve + load - x) / 4)
    m.measurement("x", x, noise=0.05, period=period)
    m.control(valve, setpoint - m.reading("x"), gain=4, integral_time=4)
    m.minimize((x - 1) ** 2)
    return m


def test_a_step_and_a_ramp_match_their_closed_forms():
    run = simulate(tank(), 6, {"setpoint": [(1, 1), (1, 2)]}, step=0.3)
    since = np.maximum(run.times - 1, 0)
    np.testing.assert_allclose(run.values["x"], 2 - np.exp(-since), atol=1e-5)
    assert run.cost == pytest.approx(5 - 2 * (1 - np.exp(-5)) + (1 - np.exp(-10)) / 2, rel=1e-4)
    run = simulate(tank(), 3, {"setpoint": [(0, 1), (3, 4)]})
    np.testing.assert_allclose(run.values["x"], run.times + np.exp(-run.times), atol=1e-4)


def test_a_limited_loop_does_not_wind_up():
    run = simulate(tank(top=1.5), 60, {"setpoint": [(0, 1), (0, 3), (50, 3), (50, 1)]}, step=0.25)
    assert run.values["valve"].max() == pytest.approx(1.5)
    assert run.values["valve"][run.times == 50.25] < 0.5
    assert run.values["x"][-1] == pytest.approx(1, abs=1e-3)


def test_an_analyser_is_a_period_late_and_noise_is_seeded():
    run = simulate(tank(period=0.5), 2, {"load": [(0, 0), (0, 1)]}, step=0.25)
    np.testing.assert_allclose(run.values["valve"][run.times <= 1], 1, atol=1e-7)
    assert run.values["valve"][run.times == 1.25] < 0.6
    first, again, other = (simulate(tank(), 5, step=0.1, seed=s).values["x"] for s in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert 0.002 < first.std() < 0.05


def test_the_reactor_matches_scipys_integrator():
    def rates(_, state):
        A, B, T = state
        r = 5e3 * np.exp(-1e4 / 1.987 / T) * A - 1e6 * np.exp(-1.5e4 / 1.987 / T) * B
        return [(1.4 - A) / 60 - r, -B / 60 + r, (410 - T) / 60 + 5 * r]

    run = simulate(cstr.reactor(), 200, {"T_i": 410, "C_A_in": [(0, 1), (0, 1.4)]}, step=20)
    ours = np.array([run.values[key] for key in ("C_A", "C_B", "T")])
    theirs = solve_ivp(rates, (0, 200), ours[:, 0], t_eval=run.times, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(ours, theirs.y, rtol=2e-5)


def runaway():
    m = Submodel("runaway")
    d, x = m.disturbance("d", nominal=-1, bounds=(-2, 1.2)), m.state("x", guess=0)
    m.derivative(x, d * (x - m.disturbance("goal", nominal=0, bounds=(0, 1))) * (1 + x**2))
    m.output("x", x)
    return m


def test_unstable_samples_are_flagged(tmp_path):
    with pytest.warns(SurrogateWarning, match=r"8 of 20 samples.*unstable.*d >= 0\.4"):
        built = build(runaway(), points={"d": 5, "goal": 4}, validation=0)
    d, goal = built.samples.points.T
    np.testing.assert_allclose(built.samples.growth_rates, d * (1 + goal**2))
    assert "open-loop unstable" in write_report(tmp_path, built).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: simulate(parabola(), 1), InputError, "no dynamics"),
        (lambda: simulate(tank(), 1, {"lode": 1}), InputError, "Did you mean 'load'"),
        (lambda: simulate(tank(), 1, {"load": [(2, 0), (1, 1)]}), InputError, "in order"),
        (lambda: simulate(tank(), -1), InputError, "above zero"),
        (lambda: (m := tank()).derivative(m["x"], 1), InputError, "have none yet"),
        (
            lambda: simulate(runaway(), 50, {"d": [(0, -1), (0, 1)], "goal": [(0, 0), (1, 1)]}),
            SolveError,
            "broke down",
        ),
        (lambda: assess(tank(), {"a": {}}, weights={"b": 1}), InputError, "one weight"),
    ],
)
def test_mistakes_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_weighted_loss_of_a_structure_matches_its_closed_form():
    found = assess(parabola(), {"low": {"b": 1}, "high": {"b": 4}}, weights={"low": 3, "high": 1})
    assert found.losses == pytest.approx({"low": 0.5, "high": 2})  # 2 (u - u_opt)^2
    assert (found.average, found.total) == pytest.approx((0.875, 2.5))


def test_simc_on_a_known_lag():
    m, scenarios = tank(), {"up": {"load": 0.5}, "down": {"load": -0.5}}
    layer = design_layer(
        m, choose(m, scenarios, 1).controlled, scenarios, limits={"setpoint": (0, 2)}
    )
    assert (layer.lags[0], layer.delays[0]) == pytest.approx((1, 0), abs=0.01)
    assert layer.gains[0] == pytest.approx(1 / layer.closed_loop_times[0], rel=0.1)
    run = simulate(m, 10, {"setpoint": 1.8}, layer=layer)
    assert (run.values["x"][0], run.values["x"][-1]) == pytest.approx((1.8, 1), abs=1e-3)


def test_the_cstr_goes_through_the_four_steps(tmp_path):
    m = cstr.reactor()
    scenarios = {
        "nominal": {},
        "rich": {"C_A_in": 1.4},
        "lean": {"C_A_in": 0.7},
        "B": {"C_B_in": 0.3},
    }
    found = retrofit(m, scenarios, 3, schedule={"C_B_in": [(100, 0), (100, 0.3)]}, duration=5000)
    assert found.after.average < 0.1 * found.before.average
    best = optimize(m, scenarios["B"]).cost
    for run, steady in ((found.run_before, found.before), (found.run_after, found.after)):
        assert run.cost_rates[-1] == pytest.approx(best + steady.losses["B"], abs=1e-5)
    assert found.saving > 0
    write_report(tmp_path, found)
    (row,) = csv.DictReader(io.StringIO((tmp_path / "cstr.layer.csv").read_text()))
    c = sum(
        float(row[f"H: {key}"]) * found.run_after.values[key][-1]
        for key in found.layer.measurements
    )
    assert (row["moves"], c) == ("T_i", pytest.approx(float(row["setpoint"]), abs=1e-2))
    assert (
        len(json.loads((tmp_path / "report.json").read_text())["retrofits"]["cstr"]["curve"]) == 4
    )


def test_tennessee_eastman_matches_the_original_simulator():
    for row in np.loadtxt(shared("tep_original_checkpoints.csv"), delimiter=","):
        found = balances(*map(ca.DM, np.split(row[:73], [50, 54, 66])))
        ours = ca.vertcat(*found.xmeas.values(), found.rates).full().ravel()
        np.testing.assert_allclose(ours, row[73:164], atol=1e-7, rtol=0)
        np.testing.assert_allclose(found.energies.full().ravel(), row[[8, 17, 26, 35]], atol=1e-7)


def test_tennessee_eastman_rides_out_a_feed_disturbance_with_noise():
    m = controlled_plant()
    run = simulate(m, 80, {"IDV1": [(0, 0), (0, 1)]}, step=0.05, seed=0)
    assert run.values["XMV6"].min() == pytest.approx(0, abs=1e-6)  # the purge closes for a while
    assert run.values["XMEAS7"].max() < 2895
    assert run.cost_rates[-400:].mean() == pytest.approx(111.3, abs=2)


def test_the_plant_surrogate_is_within_a_dime_an_hour():
    entry = load_study("tennessee-eastman").submodels["plant"]
    validation = build(entry.model, **entry.options).surrogate.validation
    assert max(errors.total["cost"].max for errors in validation.sets.values()) <= 0.1
