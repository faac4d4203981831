"""The isothermal reactor A + B -> C, 2 B -> D of Cadavid's thesis (eq. 3.4 and problem 4.8).

The by-product limit binds with the model's parameters and the heat limit with the plant's, so the
active set changes between them.
"""

from surrogate import Submodel

MODEL = {"k1": 0.75, "k2": 1.5, "c_A_in": 2.0}
PLANT = {"k1": 1.4, "k2": 0.4, "c_A_in": 2.5}
UNITS = {"k1": "L/(mol min)", "k2": "L/(mol min)", "c_A_in": "mol/L"}
VOLUME = 500.0  # L
C_B_IN = 1.5  # mol/L
HEATS = (3.5, 1.5)  # kcal/mol
MOST_HEAT = 110.0  # kcal/min
MOST_BYPRODUCT = 0.1  # mole fraction
FLOW_PENALTY = 0.004  # mol min/L2


def reactor() -> Submodel:
    """The three uncertain parameters are disturbances, from their model to their plant values."""
    m = Submodel("isothermal")
    u_A, u_B = (m.input(name, guess=15, bounds=(0, 50), unit="L/min") for name in ("u_A", "u_B"))
    k1, k2, c_A_in = (
        m.disturbance(
            name, nominal=x, bounds=(min(x, PLANT[name]), max(x, PLANT[name])), unit=UNITS[name]
        )
        for name, x in MODEL.items()
    )
    c_A, c_B, c_C, c_D = (
        m.state(f"c_{species}", guess=guess, bounds=(0, None), unit="mol/L")
        for species, guess in zip("ABCD", (0.5, 0.07, 0.45, 0.1))
    )
    r1, r2, dilution = k1 * c_A * c_B, k2 * c_B**2, (u_A + u_B) / VOLUME
    m.derivative(c_A, u_A / VOLUME * c_A_in - dilution * c_A - r1)
    m.derivative(c_B, u_B / VOLUME * C_B_IN - dilution * c_B - r1 - 2 * r2)
    m.derivative(c_C, r1 - dilution * c_C)
    m.derivative(c_D, r2 - dilution * c_D)

    m.constraint("G1", VOLUME * (HEATS[0] * r1 + HEATS[1] * r2) / MOST_HEAT - 1)
    m.constraint("G2", c_D / (c_A + c_B + c_C + c_D) / MOST_BYPRODUCT - 1)
    profit = (c_C * (u_A + u_B)) ** 2 / (u_A * c_A_in) - FLOW_PENALTY * (u_A**2 + u_B**2)
    m.output("J", profit, unit="mol/min")
    m.minimize(-profit)
    return m
