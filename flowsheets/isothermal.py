"""The isothermal reactor A + B -> C, 2 B -> D of Cadavid's thesis (eq. 3.4 and problem 4.8).

The by-product constraint is active with the model's parameters, and the heat constraint with the
plant's, so the active set changes between them.
"""

from typing import Any

from surrogate import Submodel
from surrogate.rto import Observation

SPECIES = ["c_A", "c_B", "c_C", "c_D"]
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
    """The reactor, with three parameters as disturbances from their model to their plant values."""
    m = Submodel("isothermal")
    u_A, u_B = (m.input(name, guess=15, bounds=(0, 50), unit="L/min") for name in ("u_A", "u_B"))
    k1, k2, c_A_in = (
        m.disturbance(
            name, nominal=x, bounds=(min(x, PLANT[name]), max(x, PLANT[name])), unit=UNITS[name]
        )
        for name, x in MODEL.items()
    )
    c_A, c_B, c_C, c_D = (
        m.state(species, guess=guess, bounds=(0, None), unit="mol/L")
        for species, guess in zip(SPECIES, (0.5, 0.07, 0.45, 0.1))
    )
    (r1, r2), dilution = _rates(k1, k2, c_A, c_B), (u_A + u_B) / VOLUME
    m.derivative(c_A, u_A / VOLUME * c_A_in - dilution * c_A - r1)
    m.derivative(c_B, u_B / VOLUME * C_B_IN - dilution * c_B - r1 - 2 * r2)
    m.derivative(c_C, r1 - dilution * c_C)
    m.derivative(c_D, r2 - dilution * c_D)

    profit, constraints = _performance({key: m[key] for key in ("u_A", "u_B", *MODEL, *SPECIES)})
    for name, margin in constraints.items():
        m.constraint(name, margin)
    m.output("J", profit, unit="mol/min")
    m.minimize(-profit)
    return m


def _rates(k1: Any, k2: Any, c_A: Any, c_B: Any) -> tuple[Any, Any]:
    return k1 * c_A * c_B, k2 * c_B**2


def _performance(v: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    r1, r2 = _rates(v["k1"], v["k2"], v["c_A"], v["c_B"])
    made = v["c_C"] * (v["u_A"] + v["u_B"])
    profit = made**2 / (v["u_A"] * v["c_A_in"]) - FLOW_PENALTY * (v["u_A"] ** 2 + v["u_B"] ** 2)
    return profit, {
        "G1": VOLUME * (HEATS[0] * r1 + HEATS[1] * r2) / MOST_HEAT - 1,
        "G2": v["c_D"] / sum(v[key] for key in SPECIES) / MOST_BYPRODUCT - 1,
    }


def observe(inputs: dict[str, float], concentrations: dict[str, float]) -> Observation:
    """Return the cost and constraints with the true parameters (section 5.2 of the thesis)."""
    profit, constraints = _performance(inputs | concentrations | PLANT)
    return Observation(-profit, constraints)


def is_consistent(inputs: dict[str, float], c: dict[str, float]) -> bool:
    """Return True if a steady state closes the overall balance (eq. 5.13)."""
    leaving = (c["c_A"] + c["c_B"] + 2 * c["c_C"] + 2 * c["c_D"]) * sum(inputs.values())
    return abs(leaving / (PLANT["c_A_in"] * inputs["u_A"] + C_B_IN * inputs["u_B"]) - 1) <= 0.002
