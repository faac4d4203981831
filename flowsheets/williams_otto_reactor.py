"""The Williams-Otto reactor alone, as the benchmark of real-time optimization.

The plant has three reactions, A + B -> C, B + C -> P + E and C + P -> G. Its model knows only two,
A + 2 B -> P + E and A + B + P -> G, so no parameters make it right. The prices, bounds, limits,
noise and the model's kinetics are those of del Rio Chanona and others (2021).
"""

from typing import Any

import casadi as ca

from surrogate import Submodel

FEED_A = 1.8275  # kg/s
HOLDUP = 2105.2  # kg
PRICES = {"P": 1043.38, "E": 20.92, "A": 79.23, "B": 118.34}  # $/kg
LIMITS = {"xA": 0.12, "xG": 0.08}  # mass fractions in the outflow
NOISE = {"cost": 0.5, "xA": 5e-4, "xG": 5e-4}  # standard deviations
MEASURED = ("A", "B", "P", "E", "G")

_GUESSES = {"A": 0.11, "B": 0.42, "C": 0.02, "P": 0.11, "E": 0.26, "G": 0.08}
_KELVIN = 273.15
_REFERENCE_T = 383.15  # K


def plant() -> Submodel:
    """The three-reaction plant. The disturbance `activity` multiplies the first reaction's rate."""
    m, feed_B, T, x = _reactor("williams-otto plant", "ABCPEG")
    activity = m.disturbance("activity", nominal=1, bounds=(0.7, 1.3))
    r1 = HOLDUP * activity * 1.6599e6 * ca.exp(-6666.7 / T) * x["A"] * x["B"]  # kg/s
    r2 = HOLDUP * 7.2117e8 * ca.exp(-8333.3 / T) * x["B"] * x["C"]
    r3 = HOLDUP * 2.6745e12 * ca.exp(-11111 / T) * x["C"] * x["P"]
    made = {
        "A": -r1,
        "B": -r1 - r2,
        "C": 2 * r1 - 2 * r2 - r3,
        "P": r2 - r3 / 2,
        "E": 2 * r2,
        "G": 1.5 * r3,
    }
    return _close(m, feed_B, x, made)


def model() -> Submodel:
    """The two-reaction model. The logarithms of its rate constants at 110 °C are disturbances."""
    m, feed_B, T, x = _reactor("williams-otto model", "ABPEG")
    phi1 = m.disturbance("phi1", nominal=-3, bounds=(-4, -2))
    phi2 = m.disturbance("phi2", nominal=-4, bounds=(-5, -3))
    coldness = _REFERENCE_T / T - 1
    r1 = HOLDUP * ca.exp(phi1 - 17 * coldness) * x["A"] * x["B"] ** 2  # kg/s
    r2 = HOLDUP * ca.exp(phi2 - 29 * coldness) * x["A"] * x["B"] * x["P"]
    made = {"A": -r1 - r2, "B": -2 * r1 - r2, "P": r1 - r2, "E": 2 * r1, "G": 3 * r2}
    return _close(m, feed_B, x, made)


def _reactor(name: str, species: str) -> tuple[Submodel, Any, Any, dict[str, Any]]:
    """The model so far, the feed of B, the absolute temperature, and the mass fractions."""
    m = Submodel(name)
    feed_B = m.input("FB", guess=5, bounds=(4, 7), unit="kg/s")
    T = m.input("T", guess=82, bounds=(70, 100), unit="°C") + _KELVIN
    return m, feed_B, T, {key: m.state(key, guess=_GUESSES[key], bounds=(0, 1)) for key in species}


def _close(m: Submodel, feed_B: Any, x: dict[str, Any], made: dict[str, Any]) -> Submodel:
    """Add the balances, the limits and the cost, which is minus the profit in $/s."""
    fed, flow = {"A": FEED_A, "B": feed_B}, FEED_A + feed_B
    m.equation([fed.get(key, 0) + made[key] - flow * x[key] for key in x])
    for key in MEASURED:
        m.measurement(key, x[key], noise=NOISE["xA"])
    m.constraint("xA", x["A"] - LIMITS["xA"])
    m.constraint("xG", x["G"] - LIMITS["xG"])
    sales = (PRICES["P"] * x["P"] + PRICES["E"] * x["E"]) * flow
    m.minimize(PRICES["A"] * FEED_A + PRICES["B"] * feed_B - sales)
    return m
