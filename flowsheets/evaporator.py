"""The forced-circulation evaporator of Newell and Lee (1989).

The equations, the cost and the limits are those of Kariwala, Cao and Janardhanan (2008). Flows are
in kg/min, compositions in %, temperatures in °C, pressures in kPa and duties in kW.
"""

from surrogate import Submodel

LATENT_HEAT, STEAM_HEAT = 38.5, 36.6  # kW min/kg


def evaporator() -> Submodel:
    """The evaporator, with its operating cost and its constraints."""
    m = Submodel("evaporator")
    feed = m.input("F1", guess=10, bounds=(0, 20))
    circulation = m.input("F3", guess=50, bounds=(0, 100))
    steam_pressure = m.input("P100", guess=195, bounds=(0, 400))
    coolant = m.input("F200", guess=208, bounds=(0, 400))
    x_feed = m.disturbance("X1", nominal=5, bounds=(4.75, 5.25))
    T_feed = m.disturbance("T1", nominal=40, bounds=(32, 48))
    T_coolant = m.disturbance("T200", nominal=25, bounds=(20, 30))
    product = m.state("F2", guess=2, bounds=(0, None))
    x_product = m.state("X2", guess=36, bounds=(35.5, None))
    pressure = m.state("P2", guess=50, bounds=(40, 80))

    T_product = 0.5616 * pressure + 0.3126 * x_product + 48.43
    T_vapour = 0.507 * pressure + 55
    T_steam = 0.1538 * steam_pressure + 90
    heating = 0.16 * (feed + circulation) * (T_steam - T_product)
    cooling = 0.9576 * coolant * (T_vapour - T_coolant) / (0.14 * coolant + 6.84)
    vapour = feed - product
    m.equation(feed * x_feed - product * x_product)
    m.equation(heating - 0.07 * feed * (T_product - T_feed) - LATENT_HEAT * vapour)
    m.equation(cooling - LATENT_HEAT * vapour)

    utilities = 600 * heating / STEAM_HEAT + 0.6 * coolant + 1.009 * (product + circulation)
    cost = utilities + 0.2 * feed - 4800 * product
    m.output("J", cost, unit="$/h")
    m.output("F2", product)
    m.output("P2", pressure)
    m.minimize(cost)
    return m
