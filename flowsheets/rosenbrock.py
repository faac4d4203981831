"""The motivating example of Straus and Skogestad, section 3.1."""

from surrogate import Submodel


def valley() -> Submodel:
    """Rosenbrock's function, with the nonlinear measurement c that is zero along its valley."""
    m = Submodel("rosenbrock")
    u = m.input("u", guess=0.5)
    d = m.disturbance("d", nominal=1, bounds=(-2, 2))
    cost = (1 - d) ** 2 + 100 * (u - d**2) ** 2
    m.measurement("c", u - d**2)
    m.output("J", cost)
    m.minimize(cost)
    return m
