"""The plant of Williams and Otto (1960), in the scaled form of Biegler's Nonlinear Programming.

    A, B -> mixer -> reactor -> decanter -> column -> product P
              ^                    | G         |
              +------ splitter <---------------+
                         | purge

The reactions are A + B -> C, B + C -> P + E and P + C -> G. Flows are in 1000 lb/h, and the
temperature is in 100 R. No unit has a range or a cost: the flowsheet supplies both.
"""

import itertools
from typing import Any

import casadi as ca

from surrogate import Flowsheet, Submodel

A, B, C, E, P, G = range(6)
DENSITY = 50.0  # lb/ft3
AZEOTROPE = 0.1  # of E, the P that stays in the column's bottoms
MARKET = 4.763  # the most P that can be sold
PRICES = {"product price": 2207.0, "price of A": 168.0, "price of B": 252.0}
FUEL_PRICE, WASTE_PRICE, UTILITY_PRICE = 50.0, 84.0, 2.22
FIXED_CHARGE, INVESTMENT = 60.0, 600.0  # for each unit of holdup
PRICE_SPREAD = 0.1


def reactor() -> Submodel:
    """The stirred tank, with its temperature and volume as inputs."""
    m = Submodel("reactor")
    T = m.input("T", guess=6.3, bounds=(5.8, 6.8), unit="100 R")
    V = m.input("V", guess=0.06, bounds=(0.03, 0.1), unit="1000 ft3")
    feed = m.inlet("feed", guess=[30, 80, 4, 60, 6], bounds=(0, None))  # it holds no G
    F = m.state("F", guess=[10, 30, 3, 3, 5, 1], bounds=(0, None))

    x, holdup = F / ca.sum1(F), DENSITY * V
    r1 = 5.9755e9 * ca.exp(-120 / T) * x[A] * x[B] * holdup
    r2 = 2.5962e12 * ca.exp(-150 / T) * x[B] * x[C] * holdup
    r3 = 9.6283e15 * ca.exp(-200 / T) * x[P] * x[C] * holdup
    made = ca.vertcat(-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3, 1.5 * r3)
    m.equation(ca.vertcat(feed, 0) + made - F)
    m.output("effluent", F)
    return m


def _mixer(fresh: Any = (10.0, 20.0), recycle: Any = (1.0,) * 5) -> dict[str, Any]:
    return {"feed": [recycle[A] + fresh[A], recycle[B] + fresh[B], *recycle[C:]]}


def _decanter(effluent: Any = (1.0,) * 6) -> dict[str, Any]:
    return {"clear": effluent[:G], "waste": effluent[G]}


def _column(clear: Any = (1.0,) * 5) -> dict[str, Any]:
    kept = AZEOTROPE * clear[E]
    return {"bottoms": [*clear[:P], kept], "product": clear[P] - kept}


def _splitter(bottoms: Any = (1.0,) * 5, share: Any = 0.1) -> dict[str, Any]:
    return {"recycle": (1 - share) * bottoms, "purge": share * sum(bottoms)}


def connect(sheet: Flowsheet) -> None:
    """Close the loop around the unit "reactor", and maximize the return on investment in %."""
    sheet.unit("mixer", _mixer)
    sheet.unit("decanter", _decanter)
    sheet.unit("column", _column)
    sheet.unit("splitter", _splitter)
    loop = ["mixer", "reactor", "decanter", "column", "splitter", "mixer"]
    for source, target in itertools.pairwise(loop):
        sheet.connect(source, target)
    fresh = sheet.variable("fresh", guess=[10, 20], bounds=(1, None), unit="1000 lb/h")
    sheet.connect("fresh", "mixer.fresh")
    sheet.connect(sheet.variable("purged share", guess=0.1, bounds=(0, 1)), "splitter.share")
    sheet.constraint("market", sheet["column.product"] <= MARKET)

    of_product, of_A, of_B = (
        sheet.disturbance(name, x, bounds=((1 - PRICE_SPREAD) * x, (1 + PRICE_SPREAD) * x))
        for name, x in PRICES.items()
    )
    holdup = DENSITY * sheet["reactor.V"]
    sales = of_product * sheet["column.product"] + FUEL_PRICE * sheet["splitter.purge"]
    costs = (
        of_A * fresh[A]
        + of_B * fresh[B]
        + WASTE_PRICE * sheet["decanter.waste"]
        + UTILITY_PRICE * sum(sheet["reactor.effluent"])
        + FIXED_CHARGE * holdup
    )
    sheet.maximize(100 * (sales - costs) / (INVESTMENT * holdup), unit="%")


def plant() -> Flowsheet:
    """The whole plant as a flowsheet."""
    sheet = Flowsheet("Williams-Otto plant")
    sheet.add("reactor", reactor())
    connect(sheet)
    return sheet
