import math

import pytest
from conftest import quiet

from surrogate import BlackBox, Flowsheet, Submodel, generate


def tracking(weight, *, bound=None, constraint=None):
    """J = weight (u - d)^2 + 1, so that holding u at 2 loses weight (d - 2)^2."""
    m = Submodel("tracking")
    u = m.input("u", guess=0, bounds=(None, bound))
    d = m.disturbance("d", nominal=2, bounds=(1.5, 3))
    if constraint is not None:
        m.constraint("cap", 10 * (u - constraint))
    m.output("J", weight * (u - d) ** 2 + 1)
    m.minimize(weight * (u - d) ** 2)
    return m


def side_by_side(models, d, *, sense=1, **options):
    sheet = Flowsheet()
    for name, model in models.items():
        with quiet():
            sheet.add(name, generate(model, validation=0, **options), model=model)
        sheet[f"{name}.d"].fix(d)
    total = sum(sheet[f"{name}.J"] for name in models)
    sheet.minimize(total) if sense > 0 else sheet.maximize(-total)
    with quiet():
        return sheet.solve()


@pytest.mark.parametrize("sense", [1, -1])
def test_each_unit_is_charged_with_the_loss_of_its_own_setpoint(sense):
    result = side_by_side(
        {"a": tracking(1), "b": tracking(5)}, 2.5, sense=sense, controlled="inputs"
    )
    assert result.gaps["a"].loss == pytest.approx(0.25, rel=1e-6)
    assert result.gaps["b"].loss == pytest.approx(1.25, rel=1e-6)
    assert abs(result.gaps["b"].fit_error) < 1e-9


@pytest.mark.parametrize(
    ("limit", "label", "scale"), [("bound", "a: u <= 1", 1), ("constraint", "a: cap", 10)]
)
def test_the_check_prices_a_limit_that_a_surrogate_holds(limit, label, scale):
    result = side_by_side({"a": tracking(3, **{limit: 1})}, 2.5)
    assert result.prices == pytest.approx({label: 2 * 3 * 1.5 / scale}, rel=1e-5)


@pytest.mark.parametrize("limit", ["bound", "constraint"])
def test_a_limit_that_is_held_in_vain_has_a_loss_and_no_price(limit):
    result = side_by_side({"a": tracking(3, **{limit: 1.9})}, 1.6)
    assert result.prices == {}
    assert result.gaps["a"].loss == pytest.approx(3 * 0.3**2, rel=1e-5)


def test_a_fit_error_is_carried_round_the_recycle():
    def unit(bend):
        m = Submodel("unit")
        x = m.disturbance("x", nominal=2, bounds=(1, 3))
        m.output("y", x + bend * (x - 1) * (3 - x))
        return m

    sheet = Flowsheet()
    for name, bend in (("a", 1e-3), ("b", -4e-3)):  # a straight line misses by that much at x = 2
        fit = generate(unit(bend), points=2, degree=1, validation=0)
        sheet.add(name, fit, model=unit(bend))
    sheet.connect("a.y", "b.x")
    sheet.connect(0.5 + 0.75 * sheet["b.y"], "a.x")
    sheet.minimize(10 * sheet["b.y"])
    result = sheet.solve()
    gain = 10 / (1 - 0.75)
    assert result.gaps["a"].fit_error == pytest.approx(-1e-3 * gain, rel=1e-3)
    assert result.gaps["b"].fit_error == pytest.approx(4e-3 * gain, rel=1e-3)
    misstated = result.objective_surrogate - result.objective
    assert sum(gap.fit_error for gap in result.gaps.values()) == pytest.approx(misstated, rel=1e-3)


def test_the_end_of_a_sampled_range_is_not_called_a_limit_of_the_plant():
    sheet = Flowsheet()
    sheet.add("a", generate(tracking(1), controlled="inputs", validation=0))
    sheet["a.d"].unfix()
    sheet.maximize(sheet["a.d"])
    with quiet():
        assert sheet.solve().prices == pytest.approx({"the sampled range a.d <= 3": 1})


def test_a_checked_price_is_that_of_the_rigorous_models():
    m, sheet = Submodel("square"), Flowsheet()
    m.output("y", m.disturbance("x", nominal=1, bounds=(0, 2)) ** 2 + 1000)
    sheet.add("a", generate(m, points=2, degree=1, validation=0), model=m)  # a slope of 2
    sheet.connect(sheet.variable("x", guess=1, bounds=(0.1, 1.5)), "a.x")
    sheet.maximize(sheet["a.y"])
    assert sheet.solve(check=False).prices == pytest.approx({"x <= 1.5": 2})
    assert sheet.solve().prices == pytest.approx({"x <= 1.5": 3})
    sheet["x"].fix(1.2)
    assert sheet.solve().slopes == pytest.approx({"x": 2.4})


def test_a_setting_on_a_binding_bound_is_exactly_that_bound():
    sheet = Flowsheet()
    sheet.add("a", tracking(1, bound=1))
    bypass = sheet.variable("bypass", guess=0.5, bounds=(0, 1))
    small = sheet.variable("small", guess=1, bounds=(0, 1e9))
    sheet.minimize(sheet["a.J"] + bypass + (small - 2) ** 2)
    assert sheet.solve().decisions == {"bypass": 0, "small": pytest.approx(2), "a.u": 1}


def heater_at_its_limit(heater):
    sheet = Flowsheet()
    sheet.add("a", heater)
    T = sheet.variable("T", guess=1, bounds=(0, 2))
    apart = sheet.variable("apart", guess=1, bounds=(0, 3))
    sheet.connect(T, "a.T")
    sheet.connect(sheet.disturbance("F", 5, bounds=(4, 6)), "a.F")
    sheet.maximize(sheet["a.y"] + T + 7 * apart)
    return sheet


def test_an_inlet_that_a_limit_pins_stays_an_axis_and_so_gives_its_price():
    m = Submodel("heater")
    m.output("y", m.inlet("T", guess=1) * m.inlet("F", guess=1))
    sheet = heater_at_its_limit(m)
    assert sheet.build(validation=8).surrogates["a"].constants == ()
    assert sheet.solve(check=False).prices == pytest.approx({"T <= 2": 6, "apart <= 3": 7})


def test_surrogates_give_no_price_for_a_limit_that_pins_a_constant_inlet():
    box = BlackBox("heater", lambda v: {"y": v["T"] * v["F"]}, parallel=False)
    box.inlet("T", guess=1)
    box.inlet("F", guess=1)
    box.output("y")
    sheet = heater_at_its_limit(box)
    assert [v.name for v in sheet.build(validation=8).surrogates["a"].constants] == ["T"]
    assert sheet.solve(refine=True).prices == pytest.approx(
        {"T <= 2": 6, "apart <= 3": 7}, rel=1e-4
    )
    unchecked = {"T <= 2": math.nan, "apart <= 3": 7}  # the multiplier would say 1
    assert sheet.solve(check=False).prices == pytest.approx(unchecked, nan_ok=True)
    table = sheet.sweep({"F": [4.5, 5.5]})
    assert all(map(math.isnan, table["price of T <= 2"]))
    assert set(table["binding"][0].split("; ")) == set(unchecked)


def test_a_duty_that_is_held_at_zero_does_not_hide_the_optimum():
    m = Submodel("heater")
    duty = m.input("duty", guess=1e5, bounds=(0, 1e6))
    load = m.disturbance("load", nominal=-1e5, bounds=(-2e5, 2e5))
    m.output("J", ((duty - load) / 1e5) ** 2 + 1)
    m.minimize(((duty - load) / 1e5) ** 2)
    with quiet():
        sheet = Flowsheet()
        sheet.add("a", generate(m, validation=0), model=m)
        sheet["a.load"].fix(1e5)
        sheet.minimize(sheet["a.J"])
        result = sheet.solve()
    assert result.objective_rigorous_optimum == pytest.approx(1)
    assert result.gaps["a"].loss == pytest.approx(1, rel=1e-5)


def test_a_constraint_keeps_its_name_as_a_setpoint():
    m, sheet = tracking(3, constraint=2.2), Flowsheet()
    sheet.add("a", generate(m, active_set="setpoints", validation=0), model=m)
    sheet["a.d"].fix(2.7)
    sheet.minimize(sheet["a.J"])
    for check in (False, True):
        assert sheet.solve(check=check).prices == pytest.approx({"a: cap": 0.3}, rel=1e-4)


def test_one_fixed_option_settles_a_choice_for_a_build():
    sheet = Flowsheet()
    sheet.add("cheap", tracking(1))
    sheet.add("dear", tracking(2))
    sheet.choice("unit", "cheap", "dear")
    sheet.connect(sheet.disturbance("d", 2, bounds=(1.8, 2.2)), "unit.d")
    sheet.minimize(sheet["unit.J"] + sheet["d"])
    sheet["unit.dear"].fix(1)
    assert sheet.build(validation=8).tolerance_met
    assert not sheet["unit.cheap"].fixed
    assert sheet.solve().choices == {"unit": "dear"}


def test_an_inlets_own_bound_has_one_price_before_and_after_a_build():
    m, sheet = Submodel("pipe"), Flowsheet()
    m.output("y", m.inlet("F", guess=1, bounds=(0, 3)) ** 2 * m.inlet("k", guess=1))
    sheet.add("a", m)
    sheet.connect(sheet.variable("F", guess=1, bounds=(0.5, None)), "a.F")
    sheet.connect(sheet.disturbance("k", 2, bounds=(1, 3)), "a.k")
    sheet.maximize(sheet["a.y"])
    assert sheet.solve().prices == pytest.approx({"a: F <= 3": 12}, rel=1e-5)
    sheet.build(validation=8)
    assert sheet.solve().prices == pytest.approx({"a: F <= 3": 12}, rel=1e-5)
