"""Surrogates that a flowsheet derives for itself."""

import json

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import DATA, quiet

from flowsheets import ammonia_plant, recycle_plant, two_step_plant, williams_otto
from surrogate import (
    BlackBox,
    Flowsheet,
    InputError,
    Runner,
    SolveError,
    Submodel,
    SurrogateWarning,
    load,
    write_report,
)
from surrogate.algebraic.formulation.block import propagate
from surrogate.generation import validate


def worst_on_fresh_scenarios(make, sheet, count):
    """Against a second copy of the plant that has no surrogates."""
    rigorous, random, worst = make(), np.random.default_rng(99), 0.0
    envelope = sheet.build(tolerance=1e-3)
    assert envelope.tolerance_met
    for _ in range(count):
        for name, bounds in envelope.envelope.items():
            value = random.uniform(*bounds)
            sheet[name].fix(value)
            rigorous[name].fix(value)
        best, found = rigorous.solve().objective, sheet.solve()
        worst = max(
            worst, *(abs(x / best - 1) for x in (found.objective_surrogate, found.objective))
        )
    return envelope, worst


@pytest.mark.parametrize("count", [4, pytest.param(100, marks=pytest.mark.acceptance)])
def test_the_recycle_plant_builds_from_few_solves(count):
    built, worst = worst_on_fresh_scenarios(recycle_plant.plant, recycle_plant.plant(), count)
    assert worst <= 1e-3
    assert built.solves <= 400
    column = built.surrogates["column"]
    assert [v.name for v in column.inputs] == ["F", "z"]
    assert "B-spline" in column.description and column.controlled.held == ("purity",)


@pytest.mark.acceptance
@pytest.mark.parametrize(
    ("module", "count"), [(williams_otto, 30), (two_step_plant, 5), (ammonia_plant, 10)]
)
def test_the_bundled_plants_hold_their_tolerance(module, count):
    assert worst_on_fresh_scenarios(module.plant, module.plant(), count)[1] <= 1e-3


@pytest.fixture(scope="module")
def built_plant():
    sheet = recycle_plant.plant()
    return sheet, sheet.build(tolerance=1e-3)


def test_prices_are_the_objectives_slopes(built_plant):
    def boilup(extra):
        sheet = Flowsheet()
        sheet.add("reactor", recycle_plant.reactor())
        sheet.add("column", recycle_plant.column())
        sheet.connect("reactor", "column")
        sheet.connect("column.xD", "reactor.xD")
        sheet.connect(sheet["column.D"] + extra, "reactor.D")
        sheet.minimize(sheet["column.V"])
        return sheet.solve().objective

    prices = built_plant[1].surrogates["column"].prices
    assert prices["V"] == pytest.approx(1)
    assert prices["D"] == pytest.approx((boilup(0.05) - boilup(-0.05)) / 0.1, rel=1e-4)


def test_saved_surrogates_serve_another_flowsheet(built_plant, tmp_path):
    sheet = Flowsheet()
    for name, surrogate in built_plant[1].surrogates.items():
        surrogate.save(tmp_path / name)
        sheet.add(name, load(tmp_path / name), model=getattr(recycle_plant, name)())
    recycle_plant.connect(sheet)
    for flowsheet in (sheet, built_plant[0]):
        flowsheet["F0"].fix(420)
    assert sheet.solve().objective == pytest.approx(built_plant[0].solve().objective, rel=1e-9)
    assert (
        validate(recycle_plant.column(), load(tmp_path / "column"), points=20).largest("V") < 1e-3
    )


def test_other_solvers_get_the_built_surrogates(built_plant):
    sheet = built_plant[0]
    ours = sheet.solve(check=False).objective
    pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(sheet.model))
    assert pyo.value(sheet.model.objective) == pytest.approx(ours, rel=1e-7)


def test_the_report_covers_the_build_and_its_units(built_plant, tmp_path):
    write_report(tmp_path, built_plant[1], built_plant[0].solve())
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["verdict"] == "ok"
    assert list(report["submodels"]) == ["reactor", "column"]
    assert report["flowsheet_build"]["error"] == built_plant[1].error


def test_a_value_outside_the_envelope_warns(built_plant):
    sheet = built_plant[0]
    sheet["F0"].fix(556)
    with pytest.warns(SurrogateWarning, match="F0 = 556 is outside the envelope"):
        sheet.solve(check=False)
    sheet["F0"].fix(460)


def exchanger_plant():
    """The hot inlet is always 20 K above the cold one, and most of their box has no solution."""
    m = Submodel("exchanger")
    area = m.input("area", guess=1, bounds=(0.1, 20))
    hot, cold = m.inlet("hot", guess=370), m.inlet("cold", guess=350)
    flow, leak = m.inlet("flow", guess=1, bounds=(0, None)), m.inlet("leak", guess=0, bounds=(0, 1))
    duty = m.state("duty", guess=1)
    m.equation(ca.log(duty) - ca.log(flow * (hot - cold) * area / (area + flow) * cold / 350))
    m.output("duty", duty - leak)
    sheet = Flowsheet()
    sheet.add("exchanger", m)
    cold = sheet.disturbance("weather", 350, bounds=(320, 380))
    sheet.connect(cold, "exchanger.cold")
    sheet.connect(cold + 20, "exchanger.hot")
    sheet.connect(sheet.disturbance("flow", 2, bounds=(0.5, 4)), "exchanger.flow")
    sheet.connect(0 * cold, "exchanger.leak")
    sheet.maximize(sheet["exchanger.duty"] - 2 * sheet["exchanger.area"])
    return sheet


@pytest.fixture(scope="module")
def exchanger():
    sheet = exchanger_plant()
    return sheet, sheet.build(tolerance=1e-4)


def test_inlets_that_move_together_are_sampled_together(exchanger):
    sheet, built = exchanger
    s = built.surrogates["exchanger"]
    assert built.tolerance_met and set(built.builds["exchanger"].samples.status) == {"converged"}
    assert [v.name for v in s.constants] == ["leak"] and "leak" not in [v.name for v in s.inputs]
    sheet["weather"].fix(325)
    sheet["flow"].fix(3.5)
    closed_form = 3.5 * (np.sqrt(20 * 325 / 350) - np.sqrt(2)) ** 2
    assert sheet.solve(check=False).objective == pytest.approx(closed_form, rel=1e-4)
    nominal = {v.name: v.value for v in s.inputs}
    with pytest.raises(InputError, match="does not go with the other inputs"):
        s.predict(nominal | {"hot": 345, "cold": 375})
    with pytest.raises(InputError, match="leak constant at"):
        s.predict(nominal | {"leak": 0.1})


def test_a_stored_slanted_logarithmic_surrogate_is_one_function_in_every_form(tmp_path):
    stored = DATA / "slanted-v2.surrogate.json"
    s = load(stored)
    s.save(tmp_path / "again.json")
    content = json.loads(stored.read_text())
    assert json.loads((tmp_path / "again.json").read_text()) == content
    assert all(content[key] for key in ("slant", "logarithmic", "log_columns", "constants"))

    point = {v.name: v.value for v in s.inputs} | {"hot": 375.5, "cold": 355}
    x, duty = np.array(list(point.values())), s.predict(point)["duty"][0]
    assert float(s.to_casadi()(x)[0]) == pytest.approx(duty, rel=1e-10)
    model = pyo.ConcreteModel()
    model.unit = s.to_pyomo()
    for name, value in point.items():
        model.unit.inputs[name].fix(value)
    propagate(model.unit)
    assert model.unit.outputs["duty"].value == pytest.approx(duty, rel=1e-10)
    symbol = ca.SX.sym("x", len(x))
    exact = ca.Function("d", [symbol], list(ca.hessian(s.to_casadi()(symbol)[0], symbol)))(x)
    np.testing.assert_allclose(s.gradient(point)["duty"][0], exact[1].full().ravel(), atol=1e-9)
    np.testing.assert_allclose(s.hessian(point)["duty"][0], exact[0].full(), atol=1e-9)


def priced(cap=None, **options):
    """max 2 sqrt(feed u) - price u, so u = feed / price^2 and the profit is feed / price."""
    m = Submodel("unit")
    u, y = m.input("u", guess=1, bounds=(0.01, cap)), m.state("y", guess=1, bounds=(0, None))
    m.equation(y**2 - 4 * u * m.inlet("feed", guess=1))
    m.output("y", y)
    sheet = Flowsheet()
    sheet.add("unit", m, **options)
    sheet.connect(sheet.disturbance("feed", 1, bounds=(0.8, 1.2)), "unit.feed")
    return sheet


@pytest.mark.parametrize(("spread", "axes"), [(0.005, 1), (0.2, 2)])
def test_a_setpoint_is_an_axis_only_if_holding_it_costs_too_much(spread, axes):
    sheet = priced()
    price = sheet.disturbance("price", 1, bounds=(1 - spread, 1 + spread))
    sheet.maximize(sheet["unit.y"] - price * sheet["unit.u"])
    built = sheet.build(tolerance=1e-3)
    assert built.tolerance_met and len(built.surrogates["unit"].inputs) == axes
    price.fix(1 + spread)
    sheet["feed"].fix(0.9)
    assert sheet.solve().objective == pytest.approx(0.9 / (1 + spread), rel=1e-3)


@pytest.mark.parametrize("own", [True, False])
def test_a_limit_that_binds_in_part_of_the_envelope_is_met_on_both_sides(own):
    sheet = priced(cap=1.05 if own else None)
    if not own:
        sheet.constraint("cap", sheet["unit.u"] <= 1.05)
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"])
    assert sheet.build(tolerance=1e-4).tolerance_met
    for feed in (0.8, 1.0, 1.2):
        sheet["feed"].fix(feed)
        found, u = sheet.solve(), min(feed, 1.05)
        assert found.objective == pytest.approx(2 * np.sqrt(feed * u) - u, rel=1e-4)
        assert found.inputs["unit.u"] <= 1.05 * (1 + 1e-4)


def test_a_units_own_options_are_respected():
    sheet = priced(measurements=["y", "feed", "u"], size=2, selection="miqp", forbidden=["u"])
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"])
    built = sheet.build(tolerance=1e-3)
    assert built.tolerance_met
    assert built.surrogates["unit"].controlled.measurements == ("y", "feed")
    with pytest.raises(InputError, match="'scenarios' cannot be given"):
        priced(method="global", scenarios=5)


def test_a_units_own_cost_chooses_its_c():
    """Its own optimum keeps u at twice the feed, whatever the flowsheet's does."""
    m = Submodel("unit")
    u, feed = m.input("u", guess=1), m.inlet("feed", guess=1)
    m.output("y", u * feed)
    m.minimize((u - 2 * feed) ** 2)
    sheet = Flowsheet()
    sheet.add("unit", m, method="null-space")
    sheet.connect(sheet.disturbance("feed", 1, bounds=(0.8, 1.2)), "unit.feed")
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"] ** 2)
    built = sheet.build(tolerance=1e-3)
    H = built.surrogates["unit"].controlled.H
    assert built.tolerance_met and H[0, 1] / H[0, 0] == pytest.approx(-2)


def test_a_tolerance_that_cannot_be_met_is_not_claimed():
    sheet = priced(controlled="inputs", setpoints={"u_sp": 1.0})
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"])
    with pytest.warns(SurrogateWarning, match="not confirmed.*off by 0.014"):
        built = sheet.build(tolerance=1e-3, max_solves=100)
    assert not built.tolerance_met
    assert built.error == pytest.approx(1 - (2 * np.sqrt(0.8) - 1) / 0.8, rel=0.01)


def test_a_scenario_without_an_optimum_is_named():
    sheet = priced(cap=2)
    sheet.constraint("order", sheet["unit.y"] >= 2.6)
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"])
    with pytest.warns(SurrogateWarning, match=r"no rigorous optimum.*feed = 0\.8.*'order'"):
        assert not sheet.build(tolerance=1e-3, validation=8).tolerance_met


def test_a_flowsheet_without_an_envelope_builds_around_its_optimum():
    sheet = Flowsheet()
    sheet.add("reactor", recycle_plant.reactor())
    sheet.add("column", recycle_plant.column())
    sheet.connect("reactor", "column")
    sheet.connect("column", "reactor")
    sheet.minimize(sheet["column.V"])
    for _ in range(2):
        assert sheet.build(tolerance=1e-4).tolerance_met
    assert sheet.solve(check=False).objective == pytest.approx(1275.746, rel=1e-4)


def test_a_black_box_is_built_like_equations():
    box = BlackBox("box", lambda v: {"y": 2 * np.sqrt(v["u"] * v["feed"])})
    box.input("u", guess=2, bounds=(0.1, 5))
    box.inlet("feed", guess=1, bounds=(0.1, None))
    box.output("y")
    sheet = Flowsheet()
    sheet.add("box", box)
    sheet.connect(sheet.disturbance("feed", 1, bounds=(0.8, 1.2)), "box.feed")
    sheet.maximize(sheet["box.y"] - sheet["box.u"])
    assert sheet.build(tolerance=1e-3, validation=8).tolerance_met
    sheet["feed"].fix(1.15)
    assert sheet.solve().objective == pytest.approx(1.15, rel=1e-3)


def test_a_real_limit_at_the_end_of_a_range_is_blamed_as_itself():
    box = BlackBox("box", lambda v: {"y": 2 * np.sqrt(v["u"] * v["feed"])})
    box.input("u", guess=1, bounds=(0.1, 1.1))
    box.inlet("feed", guess=1, bounds=(0.1, None))
    box.output("y")
    sheet = Flowsheet()
    sheet.add("box", box, controlled="inputs")
    sheet.connect(sheet.disturbance("feed", 1, bounds=(0.8, 1.2)), "box.feed")
    sheet.maximize(sheet["box.y"] - sheet["box.u"])
    sheet.build(validation=8)
    sheet["feed"].fix(1.1)
    sheet.constraint("demand", sheet["box.y"] >= 3)
    with pytest.raises(SolveError, match=r"'box: u <= 1.1'.*one alone may not be enough"):
        sheet.solve()


def test_a_build_resumes_from_its_journal_and_shows_progress(tmp_path):
    labels, files = set(), []
    for attempt in range(2):
        runner = Runner(journal=tmp_path / "j", progress=lambda label, *_: labels.add(label))
        built = recycle_plant.plant().build(tolerance=1e-3, validation=8, runner=runner)
        built.surrogates["column"].save(tmp_path / str(attempt))
        files.append((tmp_path / str(attempt)).read_text())
    assert (runner.solved, files[1]) == (0, files[0])
    assert any("optima over the envelope" in label for label in labels)


def test_a_build_runs_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    sheet = priced()
    sheet.maximize(sheet["unit.y"] - sheet["unit.u"])
    with (
        distributed.LocalCluster(n_workers=1, processes=True, **options) as cluster,
        Runner(scheduler=cluster.scheduler_address) as runner,
        quiet(),
    ):
        assert sheet.build(tolerance=1e-3, validation=8, runner=runner).tolerance_met
    assert runner.solved > 10


def test_c_does_not_lean_on_a_trace_that_the_surrogate_takes_as_constant():
    m = Submodel("unit")
    u = m.input("u", guess=1, bounds=(0, 5))
    load, trace = m.inlet("load", guess=1), m.inlet("trace", guess=0, bounds=(0, None))
    x = m.state("x", guess=1)
    m.equation(x - u * load)
    m.output("cost", 1 + (u - load**2) ** 2 + 0.1 * x + trace)
    sheet = Flowsheet()
    sheet.add("unit", m)
    feed = sheet.disturbance("feed", 1, bounds=(0.8, 1.2))
    sheet.connect(feed, "unit.load")
    sheet.connect(1e-9 * feed**6, "unit.trace")
    sheet.minimize(sheet["unit.cost"])
    built = sheet.build(validation=8)
    assert built.tolerance_met
    assert "trace" not in built.surrogates["unit"].controlled.measurements
    feed.fix(1.2)
    assert sheet.solve().inputs["unit.u"] == pytest.approx(1.2**2 - 0.05 * 1.2, abs=0.03)


def test_a_real_input_that_is_fixed_after_the_build_is_named_as_the_cause():
    sheet = recycle_plant.plant()
    sheet.build(validation=8)
    sheet["reactor.holdup"].fix(2000)
    with pytest.raises(SolveError, match=r"'reactor\.holdup' is fixed") as caught:
        sheet.solve()
    assert caught.value.is_infeasible
    unbuilt = recycle_plant.plant()
    unbuilt["reactor.holdup"].fix(2000)
    best = unbuilt.solve().objective
    with quiet():
        assert sheet.solve(refine=True).objective == pytest.approx(best, rel=1e-6)
    assert sheet.build(validation=8).tolerance_met
    assert sheet.solve().objective == pytest.approx(best, rel=1e-3)
