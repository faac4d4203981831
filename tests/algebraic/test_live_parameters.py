"""A parameter counts wherever it stands. Each problem moves x as near to 3 as a cap allows."""

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import quiet

from surrogate import Flowsheet, InputError, Submodel, from_pyomo, generate
from surrogate.model import optimize

CAPS = np.array([1.0, 1.5, 2.5])
FORMS = {
    "one end": lambda x, cap: x <= cap,
    "upper of two": lambda x, cap: pyo.inequality(0.1, x, cap),
    "lower of two": lambda x, cap: pyo.inequality(-cap, -x, 0),
    "both ends": lambda x, cap: pyo.inequality(cap / 2, x, cap),
    "equal ends": lambda x, cap: pyo.inequality(cap, x, cap),
    "no room": lambda x, cap: pyo.inequality(cap, x, 2 * cap - cap),
    "equation": lambda x, cap: x == cap,
}
INEQUALITIES = list(FORMS)[:4]


def capped(form, kind):
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(initialize=2, mutable=True) if kind == "Param" else pyo.Var(initialize=2)
    if kind == "Var":
        m.cap.fix()
    unit = m.unit = pyo.Block()
    unit.x, unit.y = pyo.Var(initialize=1.5), pyo.Var(initialize=3)
    unit.miss = pyo.Constraint(expr=unit.y == (unit.x - 3) ** 2 + 1)
    if form == "bound":
        unit.x.setub(m.cap)
    else:
        unit.limit = pyo.Constraint(expr=FORMS[form](unit.x, m.cap))
    m.cost = pyo.Objective(expr=unit.y)
    return m


def around_a_surrogate():
    m = Submodel("bowl")
    m.output("y", (m.disturbance("x", nominal=1.5, bounds=(0, 4)) - 3) ** 2 + 1)
    sheet = Flowsheet()
    sheet.add("unit", generate(m, validation=0), model=m)
    sheet["unit.x"].unfix()
    sheet.minimize(sheet["unit.y"])
    return sheet


def assert_follows_the_cap(table):
    assert list(table["status"]) == ["optimal"] * 3
    assert table["objective"] == pytest.approx((CAPS - 3) ** 2 + 1, rel=1e-6)
    assert table["slope in cap"] == pytest.approx(2 * (CAPS - 3), rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_sweep_on_surrogates_follows_a_disturbance_in_a_constraint(form):
    sheet = around_a_surrogate()
    sheet.constraint("limit", FORMS[form](sheet["unit.x"], sheet.disturbance("cap", 2)))
    assert_follows_the_cap(sheet.sweep({"cap": CAPS}))


@pytest.mark.parametrize("is_separate", [False, True])
@pytest.mark.parametrize(
    ("form", "kind"),
    [("bound", "Param"), *((f, k) for f in INEQUALITIES for k in ("Param", "Var"))],
)
def test_an_imported_flowsheet_follows_it(form, kind, is_separate):
    m = capped(form, kind)
    sheet = Flowsheet.from_pyomo(
        m, [m.unit] if is_separate else [], disturbances={"cap": (m.cap, (1, 2.5))}
    )
    assert_follows_the_cap(sheet.sweep({"cap": CAPS}))


@pytest.mark.parametrize("form", INEQUALITIES)
def test_an_imported_submodel_follows_a_variable_that_is_not_fixed(form):
    m = capped(form, "Var")
    m.cap.unfix()
    model = from_pyomo(m, inputs={"x": m.unit.x}, disturbances={"cap": (m.cap, (1, 2.5))})
    assert optimize(model, {"cap": 1.2}).values["x"] == pytest.approx(1.2)


@pytest.mark.parametrize("form", FORMS)
def test_a_changed_param_reaches_the_next_solve_and_its_check(form):
    sheet = around_a_surrogate()
    cap = sheet.model.cap = pyo.Param(initialize=2, mutable=True)
    sheet.constraint("limit", FORMS[form](sheet["unit.x"], cap))
    for cap.value in CAPS:
        result = sheet.solve()
        found = result.objective, result.objective_surrogate, result.objective_rigorous_optimum
        assert found == pytest.approx([(cap.value - 3) ** 2 + 1] * 3, rel=1e-6)


def test_an_infinite_end_may_come_and_go():
    sheet = around_a_surrogate()
    cap = sheet.model.cap = pyo.Param(initialize=np.inf, mutable=True)
    sheet.constraint("limit", FORMS["upper of two"](sheet["unit.x"], cap))
    for cap.value, best in ((np.inf, 1), (2, 2), (np.inf, 1)):
        assert sheet.solve().objective == pytest.approx(best)


def test_the_dual_of_a_two_sided_constraint_is_that_of_its_active_end():
    sheet = around_a_surrogate()
    sheet.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    sheet.constraint("limit", FORMS["lower of two"](sheet["unit.x"], sheet.disturbance("cap", 2)))
    with quiet():
        sheet.solve()
    assert sheet.model.dual[sheet.model.constraints["limit"]] == pytest.approx(2, rel=1e-5)


def test_a_bound_in_the_copy_follows_its_param():
    sheet = Flowsheet.from_pyomo(capped("bound", "Param"))
    for sheet.model.plant.cap.value in CAPS:
        assert sheet.solve().objective == pytest.approx((sheet.model.plant.cap.value - 3) ** 2 + 1)


def test_a_value_that_a_unit_took_as_a_number_cannot_change_unnoticed():
    m = capped("one end", "Param")
    sheet = Flowsheet.from_pyomo(m, [m.unit])
    sheet.model.plant.cap.value = 1
    with pytest.raises(InputError, match="cap has changed, but the unit 'unit' took it as 2"):
        sheet.solve()


def test_a_named_bound_cannot_depend_on_a_disturbance():
    m = capped("one end", "Param")
    with pytest.raises(InputError, match="'x' depends on the disturbance 'cap'"):
        from_pyomo(m, inputs={"x": (m.unit.x, (0, m.cap))}, disturbances={"cap": (m.cap, (1, 3))})
