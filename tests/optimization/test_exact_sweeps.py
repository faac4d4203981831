import pickle
import shutil
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import DATA, quiet
from scipy.optimize import brentq, minimize_scalar

from flowsheets import two_step_plant
from surrogate import Flowsheet, InputError, Runner, Submodel, SurrogateWarning
from surrogate.numerics import evaluation
from surrogate.optimization.sweeps import exact
from surrogate.optimization.sweeps.table_optima import TableOptima


def heater(capacity=None):
    """The optimal duty is 2 feed - 0.5, unless the capacity is less."""
    unit = Submodel("heater")
    duty, flow = unit.input("duty", guess=1, bounds=(0, 20)), unit.inlet("flow", guess=1)
    rise = unit.state("rise", guess=1)
    unit.equation(rise * flow - duty)
    unit.output("cost", duty + (duty - 2 * flow) ** 2)
    unit.output("warming", rise, unit="K")
    sheet = Flowsheet("plant")
    sheet.add("heater", unit)
    sheet.connect(sheet.disturbance("feed", 3, bounds=(2, 4)), "heater.flow")
    if capacity:
        sheet.constraint("capacity", sheet["heater.duty"] <= capacity)
    sheet.minimize(sheet["heater.cost"])
    return sheet


def test_rows_prices_and_derivatives_are_those_of_the_closed_form():
    sheet = heater(capacity=6)
    table = sheet.sweep(rows := sheet.scenarios(60), outputs=["heater.warming"])
    feed = rows["feed"]
    duty = np.minimum(2 * feed - 0.5, 6)
    assert table["heater.duty"] == pytest.approx(duty, rel=1e-9)
    assert table["heater.warming"] == pytest.approx(duty / feed, rel=1e-9)
    assert table["slope in feed"] == pytest.approx(4 * (2 * feed - duty), rel=1e-8)
    assert table["price of capacity"] == pytest.approx(4 * feed - 2 * duty - 1, abs=1e-8)
    assert table.attrs["units"]["heater.warming"] == "K"


def test_an_equality_specification_has_a_signed_shadow_price_on_every_route():
    sheet = heater()
    sheet.constraint("spec", sheet["heater.duty"] == 5)
    expected = 4 * np.array([2.0, 3.0, 4.0]) - 11  # minus the cost's derivative in the duty
    assert sheet.sweep({"feed": [2, 3, 4]})["price of spec"] == pytest.approx(expected)
    for feed, price in zip((2, 3, 4), expected):  # the first by the funnel, then followed
        sheet["feed"].fix(feed)
        assert sheet.solve().prices["spec"] == pytest.approx(price, rel=1e-4)


def test_repeated_solves_follow_the_optimum_without_the_funnel():
    labels = []
    sheet, runner = heater(capacity=6), Runner(progress=lambda label, *_: labels.append(label))
    sheet.solve(runner=runner)
    labels.clear()
    for feed in (3.9, 2.1, 3.0):
        sheet["feed"].fix(feed)
        assert sheet.solve(runner=runner).inputs["heater.duty"] == pytest.approx(
            min(2 * feed - 0.5, 6), rel=1e-9
        )
    assert not labels


def test_refined_rows_after_a_build_are_exact_beyond_the_envelope_too():
    sheet = heater()
    sheet.build(validation=8)
    table = sheet.sweep(
        {"feed": [2.5, 7]}, refine=True, outputs={"twice": 2 * sheet["heater.duty"]}
    )
    assert table["twice"] == pytest.approx([9, 27], rel=1e-9)
    assert sheet.sweep({"feed": [2.5]}, outputs="heater.warming")[
        "heater.warming"
    ] == pytest.approx(1.8, rel=1e-2)


@pytest.mark.parametrize("limit", ["constraint", "specification"])
def test_infeasible_rows_name_what_blocks_them_without_a_search_each(limit):
    sheet, labels = heater(capacity=6), []
    warming = sheet["heater.warming"]
    sheet.constraint("hot", warming >= 1.8 if limit == "constraint" else warming == 1.8)
    sheet.solve()
    feed = np.linspace(2, 4, 90)
    with pytest.warns(SurrogateWarning, match="30 infeasible"):
        table = sheet.sweep(
            {"feed": feed}, runner=Runner(progress=lambda *at: labels.append(at[0]))
        )
    assert ((table["status"] == "infeasible") == (1.8 * feed > 6)).all()
    assert all("'capacity'" in m and "'hot'" in m for m in table["message"][1.8 * feed > 6])
    assert set(labels) == {"plant: sweeping"}


def two_wells(as_unit):
    sheet = Flowsheet("wells")
    tilt = sheet.disturbance("tilt", 0.2, bounds=(-0.5, 0.5))
    if as_unit:
        unit = Submodel("unit")
        u, y = unit.input("u", guess=-1, bounds=(-2, 2)), unit.state("y", guess=0)
        unit.equation(y - (u**2 - 1))
        unit.output("depth", y**2)
        sheet.add("unit", unit)
        sheet.minimize(1 + sheet["unit.depth"] + tilt * sheet["unit.u"])
    else:
        u = sheet.variable("u", guess=-1, bounds=(-2, 2))
        sheet.minimize(1 + (u**2 - 1) ** 2 + tilt * u)
    return sheet


@pytest.mark.parametrize("as_unit", [True, False])
@pytest.mark.parametrize("count", [2, 50])
def test_each_row_takes_the_best_of_several_local_optima(as_unit, count):
    tilts = np.linspace(-0.5, 0.5, count)
    with pytest.warns(SurrogateWarning, match="several local optima"):
        table = two_wells(as_unit).sweep({"tilt": tilts})
    best = [
        minimize_scalar(lambda u, t=t: 1 + (u**2 - 1) ** 2 - abs(t) * u, (0.5, 1, 2)).fun
        for t in tilts
    ]
    assert table["objective"] == pytest.approx(best, rel=1e-8)
    assert (table["local optima"] == 2).all() and (table["status"] == "optimal").all()


# An adiabatic reactor: x = Da (1 - x) exp(8 x), with three steady states for Da in a range.
def damkohler(x):
    return x / (1 - x) * np.exp(-8 * x)


FOLD = (1 - np.sqrt(0.5)) / 2  # the conversion at ignition


def exothermic_reactor(kind):
    if kind == "pyomo":
        m = pyo.ConcreteModel()
        m.Da, m.x = pyo.Param(initialize=0.02, mutable=True), pyo.Var(initialize=0.023)
        m.u = pyo.Var(initialize=1, bounds=(0.999, 1))
        m.balance = pyo.Constraint(expr=m.x == m.u * m.Da * (1 - m.x) * pyo.exp(8 * m.x))
        m.profit = pyo.Objective(expr=m.x, sense=pyo.maximize)
        return Flowsheet.from_pyomo(
            m, disturbances={"Da": (m.Da, (0.01, 0.08))}, outputs={"x": m.x}
        )
    unit = Submodel("reactor")
    Da, x = unit.inlet("Da", guess=0.02), unit.state("x", guess=0.023, bounds=(0, 1))
    u = unit.input("u", guess=1, bounds=(0.999, 1)) if kind == "optimized" else 1
    unit.equation(x - u * Da * (1 - x) * ca.exp(8 * x))
    unit.output("conversion", x)
    sheet = Flowsheet()
    sheet.add("reactor", unit)
    sheet.connect(sheet.disturbance("Da", 0.02), "reactor.Da")
    if kind == "optimized":
        sheet.maximize(sheet["reactor.conversion"])
    return sheet


@pytest.mark.parametrize("kind", ["optimized", "simulated", "pyomo"])
@pytest.mark.parametrize("count", [4, 120])
def test_an_exothermic_reactor_stays_on_its_branch_up_to_the_fold(kind, count):
    Da, outputs = (
        np.linspace(0.01, 0.072, count),
        {} if kind == "pyomo" else {"x": "reactor.conversion"},
    )
    with pytest.warns(SurrogateWarning, match="Not all"):
        table = exothermic_reactor(kind).sweep({"Da": Da}, outputs=outputs)
    is_before = Da < damkohler(FOLD)
    cold = [brentq(lambda x, d=d: damkohler(x) - d, 0, FOLD) for d in Da[is_before]]
    assert table["x"][is_before] == pytest.approx(cold, rel=1e-7)
    assert ((table["status"] == "optimal") == is_before).all()
    assert all("branch" in message for message in table["message"][~is_before])


def square_model():
    m = pyo.ConcreteModel()
    m.F, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=0.5, bounds=(0, 1))
    m.balance = pyo.Constraint(expr=m.F * m.x == 2 * (1 - m.x))
    m.product = pyo.Expression(expr=m.F * m.x)
    return m


def test_a_square_flowsheet_without_an_objective_is_simulated():
    m, F = square_model(), np.array([0.5, 1, 2])
    sheet = Flowsheet.from_pyomo(m, disturbances={"F": (m.F, (0.5, 2))})
    table = sheet.sweep({"F": F})
    assert table["x"] == pytest.approx(2 / (2 + F)) and np.isnan(table["objective"]).all()
    made = sheet.sweep({"F": F}, outputs={"made": m.product})["made"]  # the original's component
    assert made == pytest.approx(2 * F / (2 + F))


def test_outputs_may_lie_inside_an_imported_unit():
    m = pyo.ConcreteModel()
    m.price, m.unit = pyo.Param(initialize=1, mutable=True), pyo.Block()
    b = m.unit
    b.area, b.pressure, b.work = (pyo.Var(initialize=1, bounds=(0.1, 10)) for _ in range(3))
    b.flux = pyo.Constraint(expr=b.area * b.pressure == 1)
    b.pump = pyo.Constraint(expr=b.work == 2 * b.pressure)
    m.cost = pyo.Objective(expr=2 * b.area + m.price * b.work)
    given, prices = {"price": (m.price, (0.5, 2))}, np.array([0.8, 1.2])
    sheet = Flowsheet.from_pyomo(m, b, disturbances=given, outputs={"P": b.pressure})
    assert sheet.sweep({"price": prices})["P"] == pytest.approx(1 / np.sqrt(prices))


def test_bad_outputs_and_a_missing_objective_are_refused():
    sheet, rows = heater(), {"feed": [3]}
    for outputs, words in [
        (["heater.rise"], "is a state"),
        (["heater.warmin"], "heater.warming"),
        ({"a": 3.0}, "must be a Pyomo variable or expression"),
        ({"a": square_model().x}, "another model"),
        ({"feed": sheet["heater.duty"]}, "named like a variable"),
        (3, "list of port names"),
    ]:
        with pytest.raises(InputError, match=words):
            sheet.sweep(rows, outputs=outputs)
    sheet.model.objective.deactivate()
    with pytest.raises(InputError, match="no objective"):
        sheet.sweep(rows)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(exact, "_CHUNK_ROWS", 40)
    monkeypatch.setattr(exact, "_WAYPOINTS", 20)


def long_sweep(runner, capacity=6):
    sheet = heater(capacity)
    sheet.constraint("hot", sheet["heater.warming"] >= 1.6)
    with pytest.warns(SurrogateWarning, match="infeasible"):
        return sheet.sweep(sheet.scenarios(150), runner=runner)


def is_same(first, second):
    return pickle.dumps([c.tolist() for c in first.values()]) == pickle.dumps(
        [c.tolist() for c in second.values()]
    )


def test_a_long_sweep_is_the_same_on_any_workers_and_resumes(short_chunks, tmp_path):
    table = long_sweep(Runner(workers=1))
    feed = table["feed"]
    duty = np.where(1.6 * feed > 6, np.nan, np.minimum(2 * feed - 0.5, 6))
    assert table["heater.duty"] == pytest.approx(duty, rel=1e-9, nan_ok=True)

    def interrupt(label, done, total):
        if total == 150 and done > 50:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        long_sweep(Runner(journal=tmp_path / "j", workers=1, progress=interrupt))
    resumed, again, changed = (Runner(journal=tmp_path / "j", workers=2) for _ in range(3))
    assert is_same(long_sweep(resumed), table) and is_same(long_sweep(again), table)
    assert not is_same(long_sweep(changed, capacity=5.9), table)
    assert 50 < resumed.reused < 150 and (again.reused, again.solved, changed.reused) == (150, 0, 0)


def test_a_long_sweep_is_the_same_on_a_cluster(short_chunks, monkeypatch):
    # With this pause, another thread takes the CasADi lock whenever one gives it up.
    run = evaluation._throws
    monkeypatch.setattr(evaluation, "_throws", lambda call: time.sleep(1e-3) or run(call))
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "tcp"}
    with (
        distributed.LocalCluster(host="127.0.0.1", threads_per_worker=2, **settings) as cluster,
        Runner(scheduler=cluster.scheduler_address) as runner,
    ):
        assert is_same(long_sweep(runner), long_sweep(Runner(workers=1)))


def test_traces_of_absent_components_are_no_other_branch():
    sheet = two_step_plant.plant()  # several of its streams lack a component
    assert set(sheet.sweep(sheet.scenarios(30))["status"]) == {"optimal"}


class Gain(ca.Callback):
    value = 1.0

    def __init__(self):
        super().__init__()
        self.construct("gain", {"enable_fd": True})

    def eval(self, arguments):
        return [self.value * arguments[0]]


def test_a_callback_that_changed_between_two_solves_is_noticed():
    gain, unit = Gain(), Submodel("unit")
    u, feed = unit.input("u", guess=0), unit.inlet("feed", guess=1)
    unit.output("cost", (u - gain(feed)) ** 2 + u**2)
    sheet = Flowsheet()
    sheet.add("unit", unit)
    sheet.minimize(sheet["unit.cost"])
    for gain.value in (1.0, 3.0):
        assert sheet.solve().inputs["unit.u"] == pytest.approx(gain.value / 2, rel=1e-4)


def pool(price):
    """Haverly's pool. Its best optimum serves one market, and each has a local optimum."""
    unit = Submodel("pool")
    sour, sweet = (unit.input(name, guess=50, bounds=(0, 300)) for name in ("sour", "sweet"))
    split = unit.input("split", guess=0.5, bounds=(0, 1))
    sulphur = unit.state("sulphur", guess=2, bounds=(1, 3))
    unit.equation(sulphur * (sour + sweet) - (3 * sour + sweet))
    for market, fraction in (("low", split), ("high", 1 - split)):
        unit.output(f"to_{market}", fraction * (sour + sweet))
        unit.output(f"sulphur_{market}", fraction * (sour + sweet) * sulphur)
    sheet = Flowsheet("blending")
    sheet.add("pool", unit)
    profit = -6 * sheet["pool.sour"] - sheet.disturbance("price", price) * sheet["pool.sweet"]
    for market, demand, limit, value in (("low", 100, 2.5, 9), ("high", 200, 1.5, 15)):
        direct = sheet.variable(f"direct_{market}", guess=50, bounds=(0, 300))
        sold = sheet[f"pool.to_{market}"] + direct
        sheet.constraint(f"demand_{market}", sold <= demand)
        sheet.constraint(market, sheet[f"pool.sulphur_{market}"] + 2 * direct <= limit * sold)
        profit += value * sold - 10 * direct
    sheet.maximize(profit)
    return sheet


@pytest.mark.parametrize(("price", "best"), [(16, 400), (13, 750), (19.5, 100)])
def test_several_starts_reach_the_pools_best_optimum(price, best):
    with quiet():
        assert pool(price).solve(starts=8).objective == pytest.approx(best, rel=1e-5)


def test_a_named_unit_gives_no_worse_an_optimum_than_ipopt_from_the_guesses():
    with quiet():
        assert pool(16).solve().objective == pytest.approx(400, rel=1e-5)


def test_a_stream_that_is_shut_keeps_a_composition(monkeypatch):
    """The optimum has no make-up, whose salt fraction would be 0 / 0 on the bound itself."""
    sheet = Flowsheet("mixer")
    water, salt = (sheet.variable(name, guess=1, bounds=(0, None)) for name in ("water", "salt"))
    main, price = sheet.variable("main", guess=1), sheet.disturbance("price", 1, bounds=(1, 2))
    sheet.constraint("brine", salt == 0.1 * water)
    sheet.minimize((main - price) ** 2 + water + 2 + salt**2 / (salt + water))
    sheet.solve()
    monkeypatch.delattr(TableOptima, "_solve_by_ipopt")
    table = sheet.sweep(rows := sheet.scenarios(20))
    assert table["main"] == pytest.approx(rows["price"])
    assert table["objective"] == pytest.approx(2, rel=1e-7)


def test_a_stored_sweep_resumes(tmp_path, monkeypatch):
    # The real key depends on CasADi's version, so that an upgrade solves the rows again.
    monkeypatch.setattr(exact.ExactSweep, "_key", lambda *_: b"sample")
    shutil.copy(DATA / "journal-sweep-v1.sqlite", tmp_path / "journal")
    runner = Runner(journal=tmp_path / "journal")
    table = heater(capacity=6).sweep({"feed": [2, 3, 4]}, runner=runner)
    assert table["heater.duty"] == pytest.approx([3.5, 5.5, 6])
    assert (runner.reused, runner.solved) == (3, 0)
