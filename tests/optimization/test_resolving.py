"""Solving again, sweeping, slopes and prices, against closed forms."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from flowsheets.evaporator import evaporator
from surrogate import Flowsheet, InputError, SolveError, Submodel, SurrogateWarning, generate
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.optimization.assembly import glass_box


def maker():
    """y = 4 feed u - u^2, and the fit of that is exact."""
    m = Submodel("maker")
    u, y = m.input("u", guess=1, bounds=(0, 10)), m.state("y", guess=3)
    m.equation(4 * m.disturbance("feed", nominal=1, bounds=(0.5, 2)) * u - u**2 - y)
    m.constraint("capacity", y - 12)
    m.output("y", y)
    m.minimize(u - y)
    return m


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(SurrogateWarning, match="capacity"):
        return generate(maker(), controlled="inputs", setpoints={"u_sp": (0.1, 4)}, validation=0)


def plant(surrogate=None, *, model=True):
    """max y - price u, so u = 2 feed - price / 2 unless a limit binds."""
    sheet = Flowsheet()
    if surrogate is None:
        sheet.add("unit", maker())
    else:
        sheet.add("unit", surrogate, model=maker() if model else None)
    sheet.maximize(sheet["unit.y"] - sheet.disturbance("price", 1) * sheet["unit.u"])
    return sheet


def optimum(feed, price):
    """u, the profit, its slope in the feed, and the price of capacity."""
    u = 2 * feed - price / 2
    u = np.where(4 * feed * u - u**2 > 12, 2 * feed - np.sqrt(np.maximum(4 * feed**2 - 12, 0)), u)
    worth = 1 - price / (4 * feed - 2 * u)
    return u, 4 * feed * u - u**2 - price * u, 4 * u * (1 - worth), worth


def counting(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def test_a_resolve_needs_neither_a_translation_nor_ipopt(fitted, monkeypatch):
    sheet = plant(fitted)
    sheet.solve(check=False)
    translations, solves = (
        counting(monkeypatch, glass_box, "translate"),
        counting(monkeypatch, ScaledIpopt, "solve"),
    )
    for feed, price in [(1.2, 1), (1.9, 0.8), (0.7, 1.5)]:
        sheet["unit.feed"].fix(feed)
        sheet["price"].fix(price)
        assert sheet.solve(check=False).objective == pytest.approx(optimum(feed, price)[1])
        rows = sheet.model.component_data_objects(pyo.Constraint)
        assert min(row.slack() for row in rows) > -1e-7
    assert not translations and not solves


@pytest.mark.parametrize("rigorous", [False, True])
@pytest.mark.parametrize("feed", [1.2, 1.9])
def test_slopes_and_prices(fitted, rigorous, feed):
    sheet = plant(None if rigorous else fitted)
    sheet["unit.feed"].fix(feed)
    result, (u, _, slope, worth) = sheet.solve(), optimum(feed, 1.0)
    assert result.slopes == pytest.approx({"unit.feed": slope, "price": -u}, rel=1e-4)
    assert result.prices == pytest.approx({"unit: capacity": worth} if feed > 1.5 else {}, rel=1e-4)


def _named(sheet, model):
    model.e = pyo.Expression(expr=1.4)
    model.c = pyo.Constraint(expr=sheet["unit.u"] <= model.e)
    sheet.solve()
    model.e.set_value(1)


def _mutable(sheet, model):
    model.p = pyo.Param(initialize=1.4, mutable=True)
    model.c = pyo.Constraint(expr=sheet["unit.u"] <= model.p)
    sheet.solve()
    model.p = 1


def _rewritten(sheet, model):
    model.c = pyo.Constraint(expr=sheet["unit.u"] <= 1.4)
    sheet.solve()
    model.c.set_value(sheet["unit.u"] <= 1)


def _reactivated(sheet, model):
    model.b = pyo.Block()
    model.b.c = pyo.Constraint(expr=sheet["unit.u"] <= 1)
    model.b.deactivate()
    sheet.solve()
    model.b.activate()


def _integer(sheet, model):
    n = sheet.variable("n", guess=1, bounds=(0, 9))
    sheet.constraint("steps", 0.9 * sheet["unit.u"] == 0.9 * n)
    sheet["price"].fix(1.2)
    sheet.solve()
    n.domain = pyo.Integers


@pytest.mark.parametrize(
    "change",
    [
        lambda sheet, _: sheet.constraint("cap", sheet["unit.u"] <= 1),
        lambda sheet, _: sheet["unit.u"].setub(1),
        lambda sheet, _: sheet["unit.u_sp"].fix(1),
        lambda sheet, _: sheet.minimize((sheet["unit.u"] - 1) ** 2),
        lambda sheet, m: m.objective.set_value(sheet["unit.y"] - 2 * sheet["unit.u"]),
        _named, _mutable, _rewritten, _reactivated, _integer,
    ],
)  # fmt: skip
def test_no_change_goes_unnoticed(fitted, change):
    sheet = plant(fitted, model=False)
    for _ in range(2):
        assert sheet.solve().inputs["unit.u"] == pytest.approx(1.5)
    change(sheet, sheet.model)
    assert sheet.solve().inputs["unit.u"] == pytest.approx(1, abs=1e-5)


def test_a_flipped_sense_and_a_deactivated_unit_are_noticed(fitted):
    sheet = plant(fitted, model=False)
    sheet["unit.u"].bounds, sheet["unit.y"].bounds = (1.2, 2), (0, 20)
    sheet.solve()
    sheet.model.objective.sense = pyo.minimize
    assert min(abs(sheet.solve().inputs["unit.u"] - end) for end in (1.2, 2)) < 1e-6
    sheet.model.parts["unit"].deactivate()
    assert sheet.solve().objective == pytest.approx(-2, abs=1e-6)


def test_a_constraint_on_given_values_is_checked_each_time(fitted):
    sheet = plant(fitted)
    sheet.constraint("cheap", sheet["price"] <= 2)
    sheet.solve()
    with pytest.warns(SurrogateWarning, match="1 infeasible"):
        assert sheet.sweep({"price": [1, 3]})["status"].tolist() == ["optimal", "infeasible"]
    sheet["price"].fix(3)
    with pytest.raises(SolveError, match="only fixed values"):
        sheet.solve()


def test_a_solved_flowsheet_pickles(fitted):
    sheet = plant(fitted, model=False)
    sheet.solve()
    copy = pickle.loads(pickle.dumps(sheet))
    copy["price"].fix(2)
    assert (copy.solve().objective, sheet.solve().objective) == pytest.approx((1, 2.25))


@pytest.mark.parametrize(("rigorous", "count"), [(False, 400), (True, 6)])
def test_a_sweep_matches_the_closed_form(fitted, rigorous, count):
    sheet, random = plant(None if rigorous else fitted), np.random.default_rng(0)
    feed, price = np.r_[1.95, random.uniform(0.6, 2, count - 1)], random.uniform(0.5, 1.5, count)
    before = sheet.solve().values
    table, (u, profit, slope, worth) = (
        sheet.sweep({"unit.feed": feed, "price": price}),
        optimum(feed, price),
    )
    assert set(table["status"]) == {"optimal"}
    expected = {"objective": profit, "unit.u": u, "slope in unit.feed": slope, "slope in price": -u}
    for name, values in (expected | {"price of unit: capacity": worth}).items():
        assert table[name] == pytest.approx(values, rel=1e-5, abs=2e-4 if rigorous else 1e-6)
    assert table["binding"].tolist() == ["unit: capacity" if w > 1e-9 else "" for w in worth]
    assert {key: sheet[key].value for key in before} == before
    if not rigorous:
        is_checked = np.isfinite(table["rigorous optimum"])
        assert is_checked.sum() == 5
        assert table["rigorous objective"][is_checked] == pytest.approx(profit[is_checked])


def test_bad_rows_lose_nothing(fitted):
    sheet = plant(fitted)
    sheet.constraint("order", sheet["unit.y"] >= sheet.disturbance("demand", 0))
    rows = [(1, 1, 0), (1, 1, 5), (3, 1, 0), (1, np.nan, 0), (1, 9, 0), (1.5, 1, 0)]
    given = pd.DataFrame(rows, columns=["unit.feed", "price", "demand"], index=list("abcdef"))
    with pytest.warns(SurrogateWarning, match="Row 2: .*order"):
        table = sheet.sweep(given, check=0)
    assert list(table.status) == [
        "optimal",
        "infeasible",
        "invalid",
        "invalid",
        "doubtful",
        "optimal",
    ]
    assert table.objective[["a", "f"]].tolist() == pytest.approx([2.25, 6.25])
    assert table.objective[["b", "c", "d"]].isna().all() and "edge" in table.message["e"]


def test_a_sweep_needs_no_optimum_at_the_present_values(fitted):
    sheet = plant(fitted)
    sheet.constraint("order", sheet["unit.y"] >= sheet.disturbance("status", 50))
    table = sheet.sweep({"status": [0, 4 - 0.01], "price": 1})
    assert table["unit.u"] == pytest.approx([1.5, 1.9]) and "variable status" in table
    assert not len(sheet.sweep({"status": []})["objective"])


def test_the_check_exposes_a_poor_surrogate():
    m = Submodel("wavy")
    m.output("y", 2 + ca.sin(9 * m.disturbance("d", nominal=1, bounds=(0, 2))))
    sheet = Flowsheet()
    sheet.add("unit", generate(m, points=4, validation=0), model=m)
    sheet.minimize(sheet["unit.y"] + sheet.variable("v", guess=1) ** 2)
    with pytest.warns(SurrogateWarning, match="rigorous objective is"):
        assert "doubtful" in sheet.sweep({"unit.d": [0.2, 0.9, 1.7]})["status"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"prize": [1]}, "price"),
        ({"unit.y": [1]}, "not a given value"),
        ({"price": [1, 2], "unit.feed": [1, 1, 1]}, "one length"),
        ({"price": ["low"]}, "numbers only"),
        ("table.csv", "read_table"),
    ],
)
def test_mistakes_in_a_sweep_are_explained(fitted, table, message):
    with pytest.raises(InputError, match=message):
        plant(fitted).sweep(table)


def test_the_evaporator_sweeps_across_its_changing_limits():
    sheet, rigorous = Flowsheet(), Flowsheet()
    with pytest.warns(SurrogateWarning, match="infeasible"):
        sheet.add("e", generate(evaporator(), tolerance=1e-4, active_set="setpoints"))
    rigorous.add("e", evaporator())
    table = {"e.X1": [5, 4.75, 5.25, 5.2], "e.T1": [40, 32, 48, 35], "e.T200": [25, 30, 20, 21]}
    for flowsheet in (sheet, rigorous):
        flowsheet.minimize(flowsheet["e.J"])
    ours, real = sheet.sweep(table), rigorous.sweep(table)
    assert real["objective"][0] == pytest.approx(-582.23, abs=0.01)  # Kariwala and others (2008)
    for name in ("objective", "slope in e.X1", "slope in e.T200"):
        assert ours[name] == pytest.approx(real[name], rel=5e-3)
    assert [set(b.split("; ")) for b in ours["binding"]] == [
        set(b.split("; ")) for b in real["binding"]
    ]
