"""An input that rests at zero, or starts there, says nothing of its size. It must still move."""

import casadi as ca
import numpy as np
import pytest

from surrogate import Flowsheet, Submodel

WORTH, REACH = 12.0, 1e6  # $/s at full conversion, and W for a factor e
DEAR, CHEAP = 3e-5, 3e-6  # $/J


def best_duty(price):
    return max(REACH * np.log(WORTH / (REACH * price)), 0.0)


def best_profit(price):
    return 5 + WORTH * (1 - np.exp(-best_duty(price) / REACH)) - price * best_duty(price)


def heated(guess, most, *, in_one_unit):
    """Heat raises a conversion, with diminishing returns. The meter's outputs serve nothing."""
    heater = Submodel("heater")
    duty = heater.input("Q", guess=guess, bounds=(0, most), unit="W")
    reactor = heater if in_one_unit else Submodel("reactor")
    if not in_one_unit:
        duty = reactor.inlet("Q", guess=guess, unit="W")
    reactor.output("conversion", 1 - ca.exp(-duty / REACH))

    sheet = Flowsheet()
    sheet.add("reactor", reactor)
    source = "reactor.Q" if in_one_unit else "heater.Q"
    if not in_one_unit:
        sheet.add("heater", heater)
        sheet.connect("heater", "reactor")
    sheet.unit("meter", lambda Q=0.0: {"kW": Q / 1e3, "square": Q**2})
    sheet.connect(source, "meter.Q")
    price = sheet.disturbance("price", DEAR)
    sheet.maximize(5 + WORTH * sheet["reactor.conversion"] - price * sheet[source])
    return sheet, source


@pytest.mark.parametrize(
    ("guess", "most", "in_one_unit"),
    [
        (0.0, 5e6, True),
        (0.0, None, False),
        (1.0, None, True),
        (1e5, 5e6, False),
        (1e5, None, False),
    ],
)
def test_an_idle_input_has_its_price_and_starts_up_again(guess, most, in_one_unit):
    sheet, source = heated(guess, most, in_one_unit=in_one_unit)
    idle = sheet.solve()
    assert idle.objective == pytest.approx(best_profit(DEAR), rel=1e-7)
    assert list(idle.prices.values()) == pytest.approx([DEAR - WORTH / REACH], rel=1e-3)

    sheet["price"].fix(CHEAP)
    running = sheet.solve()
    assert running.objective == pytest.approx(best_profit(CHEAP), rel=1e-7)
    assert running.inputs[source] == pytest.approx(best_duty(CHEAP), rel=1e-3)
    assert not running.prices


def test_a_sweep_leaves_a_bound_at_zero_and_comes_back():
    m = Submodel("m")
    u = m.input("u", guess=0.5, bounds=(0, 1))
    m.output("gain", u - u**2)
    m.output("use", 1 + u)
    sheet = Flowsheet()
    sheet.add("m", m)
    sheet.maximize(sheet["m.gain"] - sheet.disturbance("p", 2) * sheet["m.use"])
    prices = np.array([2, 0.2, 1.5, 0.6])
    table = sheet.sweep({"p": prices})
    assert table["m.u"] == pytest.approx(np.maximum(1 - prices, 0) / 2, abs=1e-5)
    assert table["price of m: u >= 0"] == pytest.approx(np.maximum(prices - 1, 0), abs=1e-4)


@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_a_variable_that_starts_near_zero_is_moved_far(guess):
    reactor = Submodel("reactor")
    reactor.output("conversion", 1 - ca.exp(-reactor.inlet("Q", guess=guess) / REACH))
    sheet = Flowsheet()
    sheet.add("reactor", reactor)
    duty = sheet.variable("Q", guess=guess, bounds=(0, None))
    sheet.connect(duty, "reactor.Q")
    sheet.maximize(5 + WORTH * sheet["reactor.conversion"] - CHEAP * duty)
    assert sheet.solve().objective == pytest.approx(best_profit(CHEAP), rel=1e-7)
