"""A starter model: a heated reactor for A -> B -> C, and a flowsheet that chooses its feed."""

import casadi as ca

from surrogate import Flowsheet, Submodel


def reactor() -> Submodel:
    m = Submodel("reactor")
    # Inputs are yours to set; disturbances come from outside, and their bounds are sampled.
    T = m.input("T", guess=350, bounds=(300, 420), unit="K")
    F = m.disturbance("F", nominal=1.0, bounds=(0.6, 1.6), unit="m3/h")
    A_in = m.disturbance("A_in", nominal=2.0, bounds=(1.6, 2.4), unit="kmol/m3")
    A = m.state("A", guess=0.5, bounds=(0, None), unit="kmol/m3")
    B = m.state("B", guess=1.0, bounds=(0, None), unit="kmol/m3")

    r1 = 3.0 * ca.exp(5000 * (1 / 350 - 1 / T)) * A  # kmol/h
    r2 = 0.3 * ca.exp(8000 * (1 / 350 - 1 / T)) * B
    m.equation(F * (A_in - A) - r1)  # == 0, one for each state
    m.equation(r1 - r2 - F * B)

    m.output("product", F * B, unit="kmol/h")
    m.minimize(-B)
    return m


def flowsheet(sheet: Flowsheet) -> None:
    """`sheet` already holds the study's surrogates, under the study's names."""
    feed = sheet.variable("feed", guess=1.0, bounds=(0.6, 1.6), unit="m3/h")
    sheet.connect("feed", "reactor.F")
    sheet.maximize(10 * sheet["reactor.product"] - 5 * feed**2)
