"""A transcritical CO2 refrigerator, as a black box around CoolProp's equation of state.

Above the critical point the gas cooler's pressure is free. Raising it costs work, but leaves less
enthalpy in the gas that is throttled, so the best pressure moves with the cooler's temperature.
It needs `pip install 'soc-surrogate[coolprop]'`.
"""

from CoolProp.CoolProp import PropsSI

from surrogate import BlackBox

FLUID = "CO2"
DUTY = 100.0  # kW of cooling
EFFICIENCY = 0.7  # of the compressor, isentropic
SUPERHEAT = 5.0  # K, at the compressor's inlet
ZERO_CELSIUS = 273.15  # K
BAR = 1e5  # Pa


def simulate(given: dict[str, float]) -> dict[str, float]:
    """One compressor, a gas cooler, a valve and an evaporator, without pressure drops."""
    p_high = given["p_high"] * BAR
    T_evaporator = given["T_evaporator"] + ZERO_CELSIUS
    T_cooler = given["T_cooler"] + ZERO_CELSIUS

    p_low = PropsSI("P", "T", T_evaporator, "Q", 1, FLUID)
    h_suction = PropsSI("H", "P", p_low, "T", T_evaporator + SUPERHEAT, FLUID)
    s_suction = PropsSI("S", "P", p_low, "T", T_evaporator + SUPERHEAT, FLUID)
    h_isentropic = PropsSI("H", "P", p_high, "S", s_suction, FLUID)
    h_discharge = h_suction + (h_isentropic - h_suction) / EFFICIENCY
    h_valve = PropsSI("H", "P", p_high, "T", T_cooler, FLUID)

    flow = 1e3 * DUTY / (h_suction - h_valve)  # kg/s
    return {
        "power": flow * (h_discharge - h_suction) / 1e3,
        "flow": flow,
        "T_discharge": PropsSI("T", "P", p_high, "H", h_discharge, FLUID) - ZERO_CELSIUS,
    }


def refrigerator() -> BlackBox:
    """The cycle, with the least power for a fixed duty. `T_cooler` is the gas cooler's outlet."""
    m = BlackBox("co2_cycle", simulate)
    m.input("p_high", guess=110, bounds=(85, 130), unit="bar")
    m.disturbance("T_cooler", nominal=40, bounds=(36, 44), unit="degC")
    m.disturbance("T_evaporator", nominal=-5, bounds=(-10, 0), unit="degC")
    m.output("power", unit="kW")
    m.output("flow", unit="kg/s")
    m.output("T_discharge", unit="degC")
    m.minimize("power")
    return m
