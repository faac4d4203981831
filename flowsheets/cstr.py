"""The exothermic reactor A <=> B of Jäschke and Skogestad's plant-data paper, section 4."""

import casadi as ca

from surrogate import Submodel

RESIDENCE_TIME = 60.0  # s
GAS_CONSTANT = 1.987  # cal/(mol K)
ADIABATIC_RISE = 5.0  # K l/mol
PRODUCT_PRICE = 2.009  # $ l/mol
HEATING_PRICE = 1.657e-3  # sqrt($)/K


def reactor() -> Submodel:
    """The reactor, whose feed temperature trades conversion against heating. Time is in s."""
    m = Submodel("cstr")
    T_i = m.input("T_i", guess=420, bounds=(300, 500), unit="K")
    C_A_in = m.disturbance("C_A_in", nominal=1, bounds=(0.5, 1.5), unit="mol/l")
    C_B_in = m.disturbance("C_B_in", nominal=0, bounds=(0, 0.5), unit="mol/l")
    C_A = m.state("C_A", guess=0.5, bounds=(0, None), unit="mol/l")
    C_B = m.state("C_B", guess=0.5, bounds=(0, None), unit="mol/l")
    T = m.state("T", guess=425, bounds=(250, 600), unit="K")

    RT = GAS_CONSTANT * T
    rate = 5000 * ca.exp(-10000 / RT) * C_A - 1e6 * ca.exp(-15000 / RT) * C_B  # mol/(l s)
    m.derivative(C_A, (C_A_in - C_A) / RESIDENCE_TIME - rate)
    m.derivative(C_B, (C_B_in - C_B) / RESIDENCE_TIME + rate)
    m.derivative(T, (T_i - T) / RESIDENCE_TIME + ADIABATIC_RISE * rate)

    m.measurement("C_A", C_A, noise=0.01)
    m.measurement("C_B", C_B, noise=0.01)
    m.measurement("T", T, noise=0.5)
    m.measurement("T_i", T_i, noise=0.5)
    cost = (HEATING_PRICE * T_i) ** 2 - PRODUCT_PRICE * C_B
    m.output("C_A", C_A)
    m.output("C_B", C_B)
    m.output("T", T)
    m.output("J", cost, unit="$")
    m.minimize(cost)
    return m
