import io
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port
from scipy.optimize import minimize

from surrogate import Flowsheet, InputError, SurrogateWarning, from_pyomo, write_report
from surrogate.model import optimize
from surrogate.optimization.flowsheet import wiring_of

SPECIES = ("A", "B")


def stream(block, name):
    flow = pyo.Var(SPECIES, initialize=1.0, bounds=(1e-20, None))
    block.add_component(f"{name}_flow", flow)
    block.add_component(name, Port(initialize={"flow": flow}))
    return flow


def reactor_block():
    b = pyo.Block(concrete=True)
    fed, left = stream(b, "inlet"), stream(b, "outlet")
    b.T, b.conversion = pyo.Var(initialize=1.0, bounds=(0.1, 4)), pyo.Var(initialize=0.5)
    b.activity = pyo.Param(initialize=1.0, mutable=True)
    b.kinetics = pyo.Constraint(expr=b.conversion == b.activity * b.T * (1 - b.conversion))
    b.A = pyo.Constraint(expr=left["A"] == fed["A"] * (1 - b.conversion))
    b.B = pyo.Constraint(expr=left["B"] == fed["B"] + fed["A"] * b.conversion)
    return b


def plant():
    """A reactor, and a separator that recycles a share of the unconverted A. Nothing is solved."""
    m = pyo.ConcreteModel("loop")
    m.reactor, mixer, separator = reactor_block(), pyo.Block(), pyo.Block()
    m.mixer, m.separator = mixer, separator
    m.price = pyo.Param(initialize=3.0, mutable=True)
    mixer.fresh = pyo.Var(initialize=2.0)
    mixer.fresh.fix()
    back, mixed = stream(mixer, "recycle"), stream(mixer, "outlet")
    mixer.balance = pyo.Constraint(
        SPECIES, rule=lambda b, j: mixed[j] == back[j] + b.fresh * int(j == "A")
    )
    fed, top = stream(separator, "inlet"), stream(separator, "top")
    separator.share = pyo.Var(initialize=0.5, bounds=(0, 0.95))
    separator.A = pyo.Constraint(expr=top["A"] == separator.share * fed["A"])
    separator.B = pyo.Constraint(expr=top["B"] == 1e-22 * fed["B"])  # below its guard
    m.mixed = Arc(source=mixer.outlet, destination=m.reactor.inlet)
    m.reacted = Arc(source=m.reactor.outlet, destination=separator.inlet)
    m.recycled = Arc(source=separator.top, destination=mixer.recycle)
    m.revenue = pyo.Expression(expr=m.price * fed["B"])
    m.profit = pyo.Objective(expr=m.revenue - 0.3 * m.reactor.T**2 - top["A"] ** 2, sense=-1)
    m.pump = pyo.Constraint(expr=(None, top["A"], 0.1 * m.price))
    return m


def best(fresh=2.0, price=3.0, activity=1.0):
    """The profit, T and the share, from the loop solved by hand."""

    def parts(x):
        conversion = activity * x[0] / (1 + activity * x[0])
        fed = fresh / (1 - x[1] * (1 - conversion))
        return price * fed * conversion - 0.3 * x[0] ** 2 - (fed - fresh) ** 2, fed - fresh

    found = minimize(
        lambda x: -parts(x)[0],
        [1, 0.2],
        bounds=[(0.1, 4), (0, 0.95)],
        constraints={"type": "ineq", "fun": lambda x: 0.1 * price - parts(x)[1]},
        tol=1e-13,
    )
    return -found.fun, *found.x


def adopted(m, **changes):
    disturbances = {
        "fresh": (m.mixer.fresh, (1.8, 2.2)),
        "price": (m.price, (2.5, 3.5)),
        "activity": (m.reactor.activity, (0.9, 1.1)),
    }
    return Flowsheet.from_pyomo(m, **{"units": [m.reactor], "disturbances": disturbances} | changes)


def printed(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def largest_residual(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max(abs(pyo.value(row.body) - row.ub) for row in rows if row.equality)


@pytest.mark.parametrize("names", [[], ["reactor"], ["reactor", "separator", "mixer"]])
def test_the_optimum_is_the_same_whichever_units_are_replaced(names):
    m = plant()
    before = printed(m)
    sheet = adopted(m, units=[m.component(name) for name in names])
    sheet["price"].fix(2.6)
    result = sheet.solve()
    found = result.objective, result.decisions["reactor.T"], result.decisions["separator.share"]
    assert found == pytest.approx(best(price=2.6), rel=1e-5)
    assert len(result.decisions) == 2
    assert list(result.prices) == ["pump"]
    assert printed(m) == before
    sheet.load_into(m)
    assert (pyo.value(m.profit), m.price.value) == pytest.approx((found[0], 2.6))
    assert largest_residual(m) < 1e-10


def test_it_builds_reports_and_loads_a_point_that_solves_the_users_equations(tmp_path):
    m = plant()
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    sheet = adopted(m, decisions={"share": m.separator.share})
    built = sheet.build(tolerance=1e-4, validation=8)
    assert built.tolerance_met
    table = sheet.sweep({"fresh": [1.85, 2.15], "price": [3.4, 2.6]}, check=0)
    assert table["objective"] == pytest.approx([best(1.85, 3.4)[0], best(2.15, 2.6)[0]], rel=1e-4)
    sheet["activity"].fix(1.08)
    result = sheet.solve(check=False)
    sheet.load_into(m)
    assert largest_residual(m) < 1e-10
    assert m.separator.share.value == result.decisions["share"]
    assert pyo.value(m.profit) == pytest.approx(best(activity=1.08)[0], rel=1e-4)
    write_report(tmp_path, built, sheet.solve())
    assert "share" in json.loads((tmp_path / "report.json").read_text())["flowsheet"]["decisions"]


def test_blocks_without_ports_that_share_their_parents_variables():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.unit = pyo.Block()
    m.unit.x = pyo.Var(bounds=(None, 4))
    m.unit.first = pyo.Constraint(expr=m.unit.x == m.u**2)
    m.unit.second = pyo.Constraint(expr=m.y == m.unit.x + m.u)
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    sheet = Flowsheet.from_pyomo(m, m.unit)
    assert sheet.solve().decisions == pytest.approx({"u": 2})
    sheet.load_into(m)
    assert (m.unit.x.value, m.y.value) == pytest.approx((4, 6))


def test_what_the_flowsheet_determines_is_no_decision():
    m = plant()
    m.spec = pyo.Constraint(expr=m.reactor.conversion == 0.6)
    result = adopted(m).solve()
    assert list(result.decisions) == ["separator.share"]
    assert result.values["reactor.T"] == pytest.approx(1.5)


def test_a_unit_is_loaded_on_the_branch_on_which_the_optimum_lies():
    """u = x^3 - 3 x folds twice on the way from x = 2 to the optimum, and u = 0 has three x."""
    m = pyo.ConcreteModel()
    m.unit = pyo.Block()
    m.unit.u, m.unit.x = pyo.Var(initialize=2, bounds=(-20, 20)), pyo.Var(initialize=2)
    m.unit.curve = pyo.Constraint(expr=m.unit.u == m.unit.x**3 - 3 * m.unit.x)
    m.cost = pyo.Objective(expr=(m.unit.x - 0.1) ** 2)
    sheet = Flowsheet.from_pyomo(m, [m.unit], decisions={"flow": m.unit.u})
    assert sheet.solve().decisions == pytest.approx({"unit.flow": 0.1**3 - 0.3}, abs=1e-5)
    sheet.load_into(m)
    assert m.unit.x.value == pytest.approx(0.1, abs=1e-5)


def test_the_ports_of_imported_units_connect_by_their_members_names():
    sheet = Flowsheet()
    for name, order in (("first", 1), ("second", -1)):
        m = pyo.ConcreteModel()
        b = m.reactor = reactor_block()
        b.T.fix(1)
        b.feed = Port(initialize={j: b.inlet_flow[j] for j in SPECIES[::order]})
        b.product = Port(initialize={j: b.outlet_flow[j] for j in SPECIES})
        sheet.add(name, from_pyomo(b, inlets={"feed": b.feed}, outputs={"product": b.product}))
    sheet.connect("first.product", "second.feed")
    sheet.connect(sheet.variable("A", guess=1, bounds=(1, 4)), "first.feed.A")
    sheet.maximize(sum(sheet["second.product"] * np.array([0, 1])))
    assert sheet.solve().objective == pytest.approx(1 + 0.75 * 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"units": ["reactor"]}, "must be a Pyomo model or block, not str"),
        (lambda m: {"units": [m]}, "whole model"),
        (lambda m: {"units": [m.reactor, m.reactor]}, "within the unit"),
        (lambda m: {"units": [plant().reactor]}, "no part of the model"),
        (lambda m: {"disturbances": {"price": m.price}}, "needs finite bounds"),
        (lambda m: {"disturbances": {"price": (m.price, (4, 5))}}, "outside its bounds"),
        (lambda m: {"decisions": {"fresh": m.mixer.fresh}}, "Name it once"),
        (
            lambda m: {"decisions": {"T": m.reactor.T, "X": m.reactor.conversion}},
            "follows from the equations",
        ),
    ],
)
def test_slips_are_named(change, message):
    m = plant()
    with pytest.raises(InputError, match=message):
        adopted(m, **change(m))


def test_too_many_equations_are_named():
    m = plant()
    m.reactor.T.fix()
    m.reactor.conversion.fix(0.4)
    with pytest.raises(InputError, match=r"'reactor\.kinetics' must be deactivated"):
        adopted(m)


def test_a_simulation_is_optimized_by_naming_what_is_fixed_in_it():
    m = plant()
    m.reactor.T.fix()
    m.separator.share.fix()
    sheet = adopted(m, decisions={"T": m.reactor.T, "share": (m.separator.share, (0, 0.9))})
    assert sheet.solve().objective == pytest.approx(best()[0], rel=1e-6)
    sheet.load_into(m)
    assert m.reactor.T.fixed and m.reactor.T.value == pytest.approx(best()[1], rel=1e-5)


def test_the_bound_of_a_named_decision_moves_with_its_param():
    m = plant()
    m.reactor.T.setub(m.price / 3)
    sheet = adopted(m, decisions={"T": m.reactor.T})
    sheet["price"].fix(3.3)
    assert best(price=3.3)[1] > 1.1
    assert sheet.solve().values["reactor.T"] == pytest.approx(1.1)


def test_a_param_keeps_its_unit():
    pytest.importorskip("pint")
    m, units = pyo.ConcreteModel(), pyo.units
    m.duty = pyo.Param(initialize=2, mutable=True, units=units.kW)
    m.power = pyo.Var(units=units.kW)
    m.cost = pyo.Objective(expr=(m.power - m.duty) ** 2 + m.duty**2)
    sheet = Flowsheet.from_pyomo(m, disturbances={"duty": (m.duty, (1, 3))})
    sheet["duty"].fix(2500 * units.W)
    result = sheet.solve()
    assert (result.objective, result.units["duty"]) == (pytest.approx(6.25), "kW")


@pytest.mark.parametrize("is_priced_in_dollars", [True, False])
def test_a_cost_is_never_labelled_as_what_it_is_the_price_of(is_priced_in_dollars):
    pytest.importorskip("idaes.core").register_idaes_currency_units()
    m, units = pyo.ConcreteModel(), pyo.units
    m.duty = pyo.Var(bounds=(1, 2), units=units.kW)
    price = 0.1 * units.USD_2018 / units.kW if is_priced_in_dollars else 0.1
    m.cost = pyo.Objective(expr=price * m.duty)
    unit = wiring_of(Flowsheet.from_pyomo(m)).objective_unit
    assert unit == ("USD_2018" if is_priced_in_dollars else "")


def test_fractions_that_do_not_sum_to_one_are_taken_as_they_are():
    m = pyo.ConcreteModel()
    m.source, m.unit = pyo.Block(), pyo.Block()
    for block in (m.source, m.unit):
        block.x = pyo.Var(SPECIES, initialize=0.5, bounds=(0, 1))
        block.port = Port(initialize={"x": block.x})
    m.source.x["B"].fix()
    m.unit.y = pyo.Var()
    m.unit.rule = pyo.Constraint(expr=m.unit.y == m.unit.x["A"] + 3 * m.unit.x["B"])
    m.stream = Arc(source=m.source.port, destination=m.unit.port)
    m.cost = pyo.Objective(expr=(m.unit.y - 1.7) ** 2)
    result = Flowsheet.from_pyomo(m, [m.unit]).solve()
    assert result.decisions == pytest.approx({"source.port.x[A]": 0.2}, abs=1e-5)
    assert result.values["unit.port.x[sum]"] == pytest.approx(0.7, abs=1e-5)


def test_the_decision_is_the_variable_that_was_given_bounds_deep_in_a_unit():
    m = plant()
    reactor = m.reactor
    reactor.T.bounds, reactor.shell = (None, None), pyo.Block()
    reactor.shell.steam = pyo.Var(initialize=0.5, bounds=(0.05, 2))
    reactor.heating = pyo.Constraint(expr=2 * reactor.shell.steam == reactor.T)
    decisions = adopted(m).solve().decisions
    assert decisions["reactor.shell.steam"] == pytest.approx(best()[1] / 2, rel=1e-5)


def test_loading_into_a_model_that_has_changed_says_so():
    m = plant()
    sheet = adopted(m, disturbances={})
    sheet.solve()
    m.mixer.fresh.fix(2.1)
    m.price.set_value(3.2)
    with pytest.warns(SurrogateWarning, match=r"'mixer\.fresh'.* changed after") as caught:
        sheet.load_into(m)
    assert "'price'" in str(caught[0].message)


def test_loading_needs_an_optimum_and_the_right_model():
    m = plant()
    sheet = adopted(m)
    with pytest.raises(InputError, match=r"Call solve\(\) first"):
        sheet.load_into(m)
    sheet.solve()
    with pytest.raises(InputError, match="Pass the model that"):
        sheet.load_into(pyo.ConcreteModel())


@pytest.mark.acceptance
def test_the_hda_plant_has_its_published_optimum_whole_and_in_parts():
    import idaes_units

    m = idaes_units.hda()
    assert pyo.value(m.fs.cost) == pytest.approx(419_008.28, abs=0.01)
    fs = idaes_units.free_hda(m).fs
    for solver in ("ipopt", "casadi_ipopt"):
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(whole := m.clone()))
        assert pyo.value(whole.fs.cost) == pytest.approx(312_674.24, abs=0.01)
    sheet = Flowsheet.from_pyomo(m, units=[fs.R101, fs.F101, fs.F102])
    assert sheet.solve().objective == pytest.approx(312_674.24, abs=0.01)
    sheet.load_into(m)
    assert pyo.value(fs.cost) == pytest.approx(312_674.24, abs=0.01)
    assert fs.F101.vap_outlet.temperature[0].value == pytest.approx(301.881, abs=1e-3)


@pytest.mark.acceptance
def test_the_hda_plant_as_one_submodel_and_built_in_parts():
    import idaes_units

    m = idaes_units.free_hda(idaes_units.hda())
    fs = m.fs
    disturbances = {
        "toluene": (fs.I101.flow_mol_phase[0, "Liq"], (0.29, 0.32)),
        "gas": (fs.I102.flow_mol_phase[0, "Vap"], (0.31, 0.34)),
        "conversion": (fs.R101.conversion, (0.74, 0.78)),
    }
    inputs = {
        "heated": fs.H101.outlet.temperature,
        "first": fs.F101.vap_outlet.temperature,
        "second": fs.F102.vap_outlet.temperature,
        "pressure": fs.F102.vap_outlet.pressure,
    }
    whole = from_pyomo(m, "hda", inputs=inputs, disturbances=disturbances)
    found = optimize(whole)
    assert found.cost == pytest.approx(312_674.24, abs=0.01)
    assert found.active == ("fs.loss", "fs.production", "heated >= 500", "pressure >= 105000")
    sheet = Flowsheet.from_pyomo(m, [fs.R101, fs.F101, fs.F102], disturbances=disturbances)
    assert sheet.build(tolerance=1e-4).tolerance_met
    sheet["conversion"].fix(0.77)
    there = optimize(whole, {"conversion": 0.77}).cost
    assert sheet.solve(check=False).objective == pytest.approx(there, rel=1e-4)
