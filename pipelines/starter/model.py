"""A starter plant: a reactor for A -> B -> C, and a separator that returns the unreacted A.

feed -> mixer -> reactor -> separator -> product
          ^--------------------+

No unit needs a range or a cost, and rough guesses will do.
"""

from typing import Any

import casadi as ca

from surrogate import Flowsheet, Submodel


def reactor() -> Submodel:
    """A stirred tank for A -> B -> C, whose temperature is to be optimized."""
    m = Submodel("reactor")
    T = m.input("T", guess=350, bounds=(300, 420), unit="K")  # yours to set
    F = m.inlet("F", guess=1, bounds=(0, None), unit="m3/h")  # fed by the flowsheet
    A_in = m.inlet("A_in", guess=2, bounds=(0, None), unit="kmol/m3")
    A = m.state("A", guess=0.5, bounds=(0, None), unit="kmol/m3")
    B = m.state("B", guess=1, bounds=(0, None), unit="kmol/m3")

    r1 = 3.0 * ca.exp(5000 * (1 / 350 - 1 / T)) * A  # kmol/h
    r2 = 0.3 * ca.exp(8000 * (1 / 350 - 1 / T)) * B
    m.equation(F * (A_in - A) - r1)  # == 0, one for each state
    m.equation(r1 - r2 - F * B)
    m.output("unreacted", F * A, unit="kmol/h")
    m.output("product", F * B, unit="kmol/h")
    return m


def separator() -> Submodel:
    """A separator that recycles more of the unreacted A the more steam it uses."""
    m = Submodel("separator")
    effort = m.input("effort", guess=1, bounds=(0, 10))
    unreacted = m.inlet("unreacted", guess=1, bounds=(0, None), unit="kmol/h")
    product = m.inlet("product", guess=1, bounds=(0, None), unit="kmol/h")
    m.output("recycle", unreacted * (1 - ca.exp(-effort)), unit="kmol/h")
    m.output("steam", effort * (unreacted + product), unit="kmol/h")
    m.output("sold", product, unit="kmol/h")
    return m


def mixer(feed: Any = 1.0, recycle: Any = 1.0) -> dict[str, Any]:
    """Mix the feed, with 2 kmol/m3 of A, and the recycle, with 10. A function can be a unit."""
    F = feed + recycle / 10
    return {"F": F, "A_in": (2 * feed + recycle) / F}


def flowsheet(sheet: Flowsheet) -> None:
    """Connect the units, and declare the disturbances, the constraint and the objective.

    `sheet` already contains the study's submodels, under the study's names. More may be added.
    """
    sheet.add("separator", separator())
    sheet.unit("mixer", mixer)
    sheet.connect("mixer", "reactor")  # outputs feed the inlets of the same name
    sheet.connect("reactor", "separator")
    sheet.connect("separator", "mixer")

    # The surrogates will serve these ranges.
    feed = sheet.disturbance("feed", 1.0, bounds=(0.8, 1.2), unit="m3/h")
    steam_price = sheet.disturbance("steam price", 0.2, bounds=(0.15, 0.25), unit="$/kmol")
    sheet.connect(feed, "mixer.feed")
    sheet.constraint("boiler", sheet["separator.steam"] <= 8.5)
    income = 10 * sheet["separator.sold"]
    sheet.maximize(income - 6 * feed - steam_price * sheet["separator.steam"], unit="$/h")
