"""Builds on exact optima: their claim, their choice of c, several optima, and kinks."""

import json

import casadi as ca
import numpy as np
import pytest
from conftest import quiet
from scipy.stats import binom

from flowsheets import recycle_plant, williams_otto
from flowsheets.random_plants import PlainProgram, random_plant
from pipelines.plant_benchmark import judge
from surrogate import Flowsheet, Submodel, SurrogateWarning, write_report


@pytest.fixture(scope="module")
def built_plant():
    return williams_otto.plant().build()


def test_the_claim_is_a_confidence_bound_from_a_thousand_fresh_scenarios(built_plant):
    built = built_plant
    assert built.tolerance_met and built.scenarios == 1000 + 8 and built.missed == 0
    # At the bound, a clean validation has the risk that this one was allowed.
    assert binom.pmf(0, 1000, built.miss_bound) == pytest.approx(0.05 / 2)
    assert "0 missed it, so with 95% confidence at most 0.37% of the envelope does" in repr(built)
    assert built.solves <= 200 and built.optima > built.scenarios
    assert built.total_solves > built.optima + built.solves


def test_the_report_says_which_c_won_and_what_is_exact(built_plant, tmp_path):
    write_report(tmp_path, built_plant)
    page, report = ((tmp_path / f"report.{end}").read_text() for end in ("html", "json"))
    assert "Choice of c" in page and ", chosen" in page and "Exact structure" in page
    report = json.loads(report)
    assert len(report["flowsheet_build"]["controls"]["reactor"]) > 1
    assert len(report["submodels"]["reactor"]["structure"]["balances"]) >= 3


def sharp_plant(**options):
    """The impurity falls by decades with the input, and its logarithm is what costs."""
    m = Submodel("unit")
    u, load = m.input("u", guess=3, bounds=(0, 20)), m.inlet("load", guess=1)
    impurity = m.state("impurity", guess=0.1, bounds=(0, None))
    m.equation(impurity * (1 + (u / load) ** 8) - 1)
    m.output("impurity", impurity)
    sheet = Flowsheet()
    sheet.add("unit", m, **options)
    sheet.connect(sheet.disturbance("load", 2, bounds=(1, 3)), "unit.load")
    limit = sheet.disturbance("limit", 0.1, bounds=(0.02, 0.9))
    sheet.constraint("purity", sheet["unit.impurity"] <= limit)
    sheet.minimize(sheet["unit.u"])
    return sheet


@pytest.mark.parametrize("options", [{}, {"controlled": "inputs"}])
def test_the_chosen_c_has_the_least_trial_error_unless_the_user_gave_one(options):
    sheet = sharp_plant(**options)
    built = sheet.build(validation=100)
    chosen, *others = built.controls["unit"]
    assert built.tolerance_met
    assert all(chosen.error <= 2 * other.error for other in others)
    assert bool(others) == (not options) and (chosen.kind == "real inputs" or not options)
    rows = sheet.scenarios(20, seed=5)
    closed_form = rows["load"] * (1 / rows["limit"] - 1) ** (1 / 8)
    assert sheet.sweep(rows)["objective"] == pytest.approx(closed_form, rel=1e-3)


def two_wells():
    """The minima near u = -1 and u = 1 take turns, as the tilt changes its sign."""
    m = Submodel("unit")
    u = m.input("u", guess=1, bounds=(-2, 2))
    m.output("cost", 5 + (u**2 - 1) ** 2)
    sheet = Flowsheet()
    sheet.add("unit", m)
    tilt = sheet.disturbance("tilt", -0.3, bounds=(-0.5, 0.2))
    sheet.minimize(sheet["unit.cost"] + tilt * sheet["unit.u"])
    return sheet


def test_every_optimum_that_wins_somewhere_is_covered():
    sheet, tilts, u = two_wells(), np.linspace(-0.5, 0.2, 12), np.linspace(-2, 2, 40001)[:, None]
    best = (5 + (u**2 - 1) ** 2 + tilts * u).min(axis=0)
    assert sheet.build(validation=100).tolerance_met
    assert sheet.sweep({"tilt": tilts})["objective"] == pytest.approx(best, rel=1e-3)
    sheet["tilt"].fix(0.2)
    assert sheet.solve().objective == pytest.approx(best[-1], rel=1e-3)


def test_a_kink_in_a_units_formulas_gets_a_piecewise_fit():
    m = Submodel("unit")
    u, a, b = m.input("u", guess=1), m.inlet("a", guess=1), m.inlet("b", guess=1)
    m.output("cost", 1 + (u - a) ** 2 + 3 * ca.fmax(a * b - 1, 0))
    sheet = Flowsheet()
    sheet.add("unit", m)
    for name in "ab":
        sheet.connect(sheet.disturbance(name, 0.9, bounds=(0.5, 1.5)), f"unit.{name}")
    sheet.minimize(sheet["unit.cost"])
    built, rows = sheet.build(validation=100), sheet.scenarios(50, seed=5)
    assert built.tolerance_met and "piecewise" in built.surrogates["unit"].description
    closed_form = 1 + 3 * np.maximum(rows["a"] * rows["b"] - 1, 0)
    assert sheet.sweep(rows)["objective"] == pytest.approx(closed_form, rel=1e-3)


def test_a_build_that_cannot_succeed_stops_early_and_names_the_unit():
    m = Submodel("unit")
    u, feeds = m.input("u", guess=1), m.inlet("feeds", guess=[1, 1, 1, 1])
    m.output("cost", 2 + (u - feeds[0]) ** 2 + ca.sin(30 * ca.sumsqr(feeds)))
    sheet = Flowsheet()
    sheet.add("rough", m)
    given = [sheet.disturbance(f"d{k}", 1, bounds=(0, 2)) for k in range(4)]
    sheet.connect(np.array(given, dtype=object), "rough.feeds")
    sheet.minimize(sheet["rough.cost"])
    with pytest.warns(SurrogateWarning, match="'rough', which is too nonlinear") as caught:
        built = sheet.build()
    assert built.rigorous == ("rough",) and len(built.history) <= 3
    assert "noise" not in str(caught[-1].message)


def test_a_price_that_the_surrogates_get_wrong_is_nan_and_the_exact_one_is_offered():
    """With u fixed, only v can make use of a looser limit, so its price is twice the true one."""
    m = Submodel("unit")
    u, d = m.input("u", guess=1), m.inlet("d", guess=1)
    m.output("cost", 100 + (u - 2) ** 2 + d)
    sheet = Flowsheet()
    sheet.add("unit", m, controlled="inputs", setpoints={"u_sp": 1.9})
    d, v = sheet.disturbance("d", 1, bounds=(0.95, 1.05)), sheet.variable("v", guess=1)
    sheet.connect(d, "unit.d")
    sheet.constraint("limit", sheet["unit.u"] + v <= 2.8 + d)
    sheet.minimize(sheet["unit.cost"] + (v - 2) ** 2)
    built, rows = sheet.build(validation=50), {"d": [0.96, 1.04]}
    assert built.tolerance_met and "limit" in built.unreliable
    table = sheet.sweep(rows)
    assert np.isnan(table["price of limit"]).all() and "refine=True" in table["message"][0]
    exact = sheet.sweep(rows, refine=True)["price of limit"]
    assert exact == pytest.approx([0.24, 0.16], rel=1e-5)
    with quiet():
        result = sheet.solve(check=False)
    assert np.isnan(result.prices["limit"]) and any("'limit'" in w for w in result.warnings)
    assert sheet.solve().prices["limit"] == pytest.approx(0.2, rel=1e-5)


def test_the_derivatives_that_a_build_gives_are_within_a_tenth():
    sheet, rows = recycle_plant.plant(), {"F0": np.linspace(370, 550, 7)}
    exact = sheet.sweep(rows)["slope in F0"]
    assert sheet.build(validation=100).unreliable == ()
    assert sheet.sweep(rows)["slope in F0"] == pytest.approx(exact, rel=0.1)


def test_a_small_violation_of_a_bound_at_zero_has_the_scale_of_the_flows_beside_it():
    m = Submodel("boiler")
    m.output(
        "steam", 80 * ca.tanh(m.input("fuel", guess=1, bounds=(0, 5)) * m.inlet("heat", guess=1))
    )
    sheet = Flowsheet()
    sheet.add("boiler", m)
    sheet.connect(sheet.disturbance("heat", 1, bounds=(0.8, 1.2)), "boiler.heat")
    vent = sheet.variable("vent", guess=1e-3, bounds=(0, 100))
    demand = sheet.disturbance("demand", 50, bounds=(40, 60))
    sheet.constraint("header", sheet["boiler.steam"] - vent == demand)
    sheet.minimize(sheet["boiler.fuel"])
    assert sheet.build(validation=50).tolerance_met
    rows = sheet.scenarios(8)
    table = sheet.sweep(rows, check=8)
    assert set(table["status"]) == {"optimal"}
    closed_form = np.arctanh(rows["demand"] / 80) / rows["heat"]
    assert table["objective"] == pytest.approx(closed_form, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 23])
def test_a_random_plant_is_reproducible_and_its_two_forms_agree(seed):
    plant = random_plant(seed)
    assert plant == random_plant(seed) and 3 <= len(plant.units) <= 10
    program, result = PlainProgram(plant), plant.flowsheet().solve()
    optimum = program.solve({}, program.guess)
    applied = program.apply({}, {name: result.inputs[name] for name in program.inputs}, optimum.x)
    assert applied.profit == pytest.approx(result.objective, rel=1e-6)
    assert applied.violation < 1e-6 and result.objective >= optimum.profit * (1 - 1e-6)


@pytest.mark.parametrize(
    "seed", [47, *(pytest.param(k, marks=pytest.mark.acceptance) for k in (24, 31, 35, 41))]
)
def test_a_random_plant_meets_its_tolerance_at_the_first_attempt(seed):
    result = judge(seed)
    assert result["outcome"] == "met" and result["price error"] < 0.1
