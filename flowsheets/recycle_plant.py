"""A reactor and a column that returns the unreacted feed, with the least boilup as the aim.

The process is that of Wu and Yu (1996) and of Larsson, Govatsmark, Skogestad and Yu (2003): the
reaction A -> B is of first order, and the column has constant molar flows and relative volatility.
Flows are in kmol/h, and compositions are mole fractions of A.
"""

from collections.abc import Sequence

from surrogate import Flowsheet, Submodel

RATE_CONSTANT = 0.341  # 1/h
FRESH_PURITY = 0.9
STAGES = 22  # from the reboiler up to the condenser
FEED_STAGE = 12  # counted from 0
VOLATILITY = 2.0
MOST_A_IN_PRODUCT = 0.0105


def reactor() -> Submodel:
    """A stirred tank for A -> B, with its holdup as the input."""
    m = Submodel("reactor")
    holdup = m.input("holdup", guess=2400, bounds=(1000, 2800), unit="kmol")
    fresh = m.inlet("F0", guess=460, bounds=(0, None), unit="kmol/h")
    D = m.inlet("D", guess=500, bounds=(0, None), unit="kmol/h")
    xD = m.inlet("xD", guess=0.85, bounds=(0, 1))
    z = m.state("z", guess=0.5, bounds=(0, 1))
    m.equation(fresh * FRESH_PURITY + D * xD - (fresh + D) * z - RATE_CONSTANT * holdup * z)
    m.output("F", fresh + D, unit="kmol/h")
    m.output("z", z)
    return m


def column(compositions: Sequence[float] = (0.5,) * STAGES) -> Submodel:
    """A binary distillation column. `compositions` are the guesses for its stages."""
    m = Submodel("column")
    L = m.input("L", guess=800, bounds=(10, 5000), unit="kmol/h")
    V = m.input("V", guess=1300, bounds=(10, 5000), unit="kmol/h")
    F = m.inlet("F", guess=900, bounds=(0, None), unit="kmol/h")
    z = m.inlet("z", guess=0.5, bounds=(0, 1))
    x = m.state("x", guess=compositions, bounds=(0, 1))

    y = VOLATILITY * x / (1 + (VOLATILITY - 1) * x)
    distillate, bottoms = V - L, L + F - V
    liquid = [bottoms] + [L + F if stage <= FEED_STAGE else L for stage in range(1, STAGES)]
    for stage in range(STAGES - 1):
        entering = liquid[stage + 1] * x[stage + 1]
        entering += V * y[stage - 1] if stage else 0
        entering += F * z if stage == FEED_STAGE else 0
        m.equation(entering - liquid[stage] * x[stage] - V * y[stage])
    m.equation(V * (y[-2] - x[-1]))  # a total condenser
    m.constraint("purity", x[0] - MOST_A_IN_PRODUCT)
    m.constraint("bottoms", -bottoms)
    m.output("D", distillate, unit="kmol/h")
    m.output("xD", x[-1])
    return m


def connect(sheet: Flowsheet) -> None:
    """Close the loop between the units "reactor" and "column", for feeds within 20 % of 460."""
    sheet.connect("reactor", "column")
    sheet.connect("column", "reactor")
    sheet.disturbance("F0", 460, bounds=(368, 552), unit="kmol/h")
    sheet.connect("F0", "reactor.F0")
    sheet.minimize(sheet["column.V"], unit="kmol/h")


def plant(compositions: Sequence[float] = (0.5,) * STAGES) -> Flowsheet:
    """The reactor, the column and the recycle as a flowsheet."""
    sheet = Flowsheet("Reactor, column and recycle")
    sheet.add("reactor", reactor())
    sheet.add("column", column(compositions))
    connect(sheet)
    return sheet
