"""An invented plant of ten units, five components and two recycles, for testing at some size.

    A, B -> mixer -> heater -> first reactor -> flash -> second mixer -> second reactor
              ^---------------- purge <----------+           ^               |
                                                             |           stripper -> lights
                                 product <- finisher <- recovery <-----------+
                                               | W

The first reactor makes C from A and B, and the second makes the product P from C. Both also make
the waste W. Flows are in kmol/h and money is in $/h. Every stream's guess is 1 kmol/h of each.
"""

import casadi as ca
import numpy as np

from surrogate import Flowsheet, Submodel

A, B, C, P, W = range(5)
VOLATILITIES = np.array([40.0, 12.0, 2.5, 1.0, 0.3])
HEAT_CAPACITY = 0.12  # MJ/(kmol K)
REACTION_HEAT = 9.0  # MJ/kmol
AMBIENT = 300.0  # K
HOTTEST_OUTLET = 385.0  # K, of the first reactor's catalyst
PURITY = 0.97
PRICE_OF_A, PRICE_OF_B, WASTE_PRICE = 12.0, 20.0, 3.0  # $/kmol
HEAT_PRICE, VAPOUR_PRICE = 0.04, 0.6  # $/MJ and $/kmol


def _stream(m: Submodel, name: str) -> ca.SX:
    return m.inlet(name, guess=1.0, size=5, bounds=(0, None))


def _arrhenius(at_360: float, activation: float, T: ca.SX) -> ca.SX:
    return at_360 * ca.exp(activation * (1 / 360 - 1 / T))


def mixer() -> Submodel:
    m = Submodel("mixer")
    fresh_A = m.input("fresh_A", guess=1.0, bounds=(0, 300), unit="kmol/h")
    fresh_B = m.inlet("fresh_B", guess=1.0, bounds=(0, None))
    m.output("out", _stream(m, "recycle") + ca.vertcat(fresh_A, fresh_B, 0, 0, 0))
    return m


def heater() -> Submodel:
    m = Submodel("heater")
    T, feed = m.input("T", guess=350, bounds=(AMBIENT, 400), unit="K"), _stream(m, "feed")
    m.output("out", feed)
    m.output("duty", HEAT_CAPACITY * ca.sum1(feed) * (T - AMBIENT), unit="MJ/h")
    return m


def first_reactor() -> Submodel:
    """An adiabatic stirred tank."""
    m = Submodel("first reactor")
    feed, T_in = _stream(m, "feed"), m.inlet("T_in", guess=350, unit="K")
    n = m.state("n", guess=1.0, size=5, bounds=(0, None))
    T = m.state("T", guess=350, unit="K")
    x = n / ca.sum1(n)
    main, side = _arrhenius(700, 4000, T) * x[A] * x[B], _arrhenius(3, 5000, T) * x[C]
    m.equation(feed + ca.vertcat(-main, -main, main - side, 0, side) - n)
    m.equation(HEAT_CAPACITY * ca.sum1(feed) * (T - T_in) - REACTION_HEAT * main)
    m.constraint("catalyst", T - HOTTEST_OUTLET, unit="K")
    m.output("out", n)
    return m


def flash() -> Submodel:
    """A flash at constant relative volatility, with the vapour fraction as its input."""
    m = Submodel("flash")
    share, feed = m.input("share", guess=0.5, bounds=(0.02, 0.9)), _stream(m, "feed")
    K = m.state("K", guess=1.0, bounds=(0, None)) * VOLATILITIES
    vapour = feed * share * K / (1 + share * (K - 1))
    m.equation(ca.sum1(vapour) - share * ca.sum1(feed))
    m.output("vapour", vapour)
    m.output("liquid", feed - vapour)
    return m


def purge() -> Submodel:
    m = Submodel("purge")
    share, feed = m.input("share", guess=0.5, bounds=(0.01, 1)), _stream(m, "feed")
    m.output("recycle", (1 - share) * feed)
    return m


def second_mixer() -> Submodel:
    m = Submodel("second mixer")
    m.output("out", _stream(m, "feed") + _stream(m, "recycle"))
    return m


def second_reactor() -> Submodel:
    """An isothermal stirred tank."""
    m = Submodel("second reactor")
    T, feed = m.input("T", guess=350, bounds=(320, 440), unit="K"), _stream(m, "feed")
    n = m.state("n", guess=1.0, size=5, bounds=(0, None))
    x = n / ca.sum1(n)
    main, side = _arrhenius(200, 5000, T) * x[C], _arrhenius(8, 8000, T) * x[P]
    m.equation(feed + ca.vertcat(0, 0, -main, main - side, side) - n)
    m.output("out", n)
    return m


def _column(name: str, stages: float, *, purity: float | None = None) -> Submodel:
    """Fenske's distribution, on fewer stages the lower the reflux ratio is."""
    m = Submodel(name)
    share = m.input("share", guess=0.5, bounds=(0.02, 0.98))  # fraction of the feed, overhead
    reflux, feed = m.input("reflux", guess=1.0, bounds=(0.1, 20)), _stream(m, "feed")
    cut = m.state("cut", guess=1.0)  # the logarithm of the volatility that splits evenly
    working = stages * reflux / (1 + reflux)
    top = feed / (1 + ca.exp(working * (cut - np.log(VOLATILITIES))))
    m.equation(ca.sum1(top) - share * ca.sum1(feed))
    if purity is not None:
        m.constraint("purity", purity - top[P] / ca.sum1(top))
    m.output("top", top)
    m.output("bottom", feed - top)
    m.output("boilup", (1 + reflux) * ca.sum1(top))
    return m


def plant() -> Flowsheet:
    """The ten units and two recycles as a flowsheet."""
    sheet = Flowsheet("Two-step plant")
    units = [
        mixer(),
        heater(),
        first_reactor(),
        flash(),
        purge(),
        second_mixer(),
        second_reactor(),
        _column("stripper", 6),
        _column("recovery", 12),
        _column("finisher", 6, purity=PURITY),
    ]
    for unit in units:
        sheet.add(unit.name, unit)
    streams = {
        "mixer.out": "heater.feed",
        "heater.out": "first reactor.feed",
        "heater.T": "first reactor.T_in",
        "first reactor.out": "flash.feed",
        "flash.vapour": "purge.feed",
        "purge.recycle": "mixer.recycle",
        "flash.liquid": "second mixer.feed",
        "second mixer.out": "second reactor.feed",
        "second reactor.out": "stripper.feed",
        "stripper.bottom": "recovery.feed",
        "recovery.top": "second mixer.recycle",
        "recovery.bottom": "finisher.feed",
    }
    for source, target in streams.items():
        sheet.connect(source, target)
    feed = sheet.disturbance("feed of B", 50, bounds=(42, 58), unit="kmol/h")
    price = sheet.disturbance("product price", 70, bounds=(63, 77), unit="$/kmol")
    sheet.connect(feed, "mixer.fresh_B")

    columns = ("stripper", "recovery", "finisher")
    vapour = sum(sheet["flash.vapour"]) + sum(sheet[f"{name}.boilup"] for name in columns)
    costs = (
        PRICE_OF_A * sheet["mixer.fresh_A"]
        + PRICE_OF_B * feed
        + WASTE_PRICE * sum(sheet["finisher.bottom"])
        + HEAT_PRICE * sheet["heater.duty"]
        + VAPOUR_PRICE * vapour
    )
    sheet.maximize(price * sheet["finisher.top"][P] - costs, unit="$/h")
    return sheet
