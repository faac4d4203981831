"""The toy reactor of Cadavid's thesis (eq. 4.7): A decomposes at a rate k c_A². Time is in min."""

from surrogate import Submodel

VOLUME = 500.0  # L
C_A_IN = 2.5  # mol/L
PLANT = {"k": 0.1}


def reactor() -> Submodel:
    """The reactor. The thesis only estimates k, so the cost just marks the nominal 1 L/min feed."""
    m = Submodel("toy")
    u = m.input("u_A", guess=1, bounds=(0.5, 3), unit="L/min")
    k = m.disturbance("k", nominal=0.05, bounds=(0.05, PLANT["k"]), unit="L/(mol min)")
    c = m.state("c_A", guess=0.3, bounds=(0, C_A_IN), unit="mol/L")
    m.derivative(c, -k * c**2 + u / VOLUME * (C_A_IN - c))
    m.output("c_A", c)
    m.minimize((u - 1) ** 2)
    return m
