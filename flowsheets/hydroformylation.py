"""Hydroformylation of 1-dodecene: a stirred reactor, and a decanter that recycles the catalyst.

The structure is that of Cadavid's thesis, appendix A. The kinetics and solubilities are attributed
to Hentschel et al. (2015), and were taken at second hand from the PWLNet repository. Everything
under ASSUMED was chosen for this case, so its optimum is not the thesis's. Units: mol, mL, min, K.
"""

from typing import Any

import casadi as ca
import numpy as np

from surrogate import Submodel
from surrogate.rto import Observation, reconcile

MOLAR_MASS = {  # g/mol
    "DMF": 73.09, "decane": 142.28, "dodecene": 168.32, "iso-dodecene": 168.32, "dodecane": 170.33,
    "tridecanal": 198.34, "iso-aldehyde": 198.34,
}  # fmt: skip
FRACTIONS = [f"w {name}" for name in MOLAR_MASS]
R = 8.314e-3  # kJ/(mol K)
CATALYST_MASS = 258.03  # g/mol
_RATE_CONSTANTS = ca.DM([4.904e16, 4.878e6, 5.411e8, 2.958e4, 7.619e10, 3.951e11])  # at 378.15 K
_ACTIVATION = ca.DM([113.08, 136.89, 76.11, 102.26, 120.84, 113.08])  # kJ/mol
_GASES = {"H2": (66400, -3.06, 9.57), "CO": (73900, -0.84, 7.08)}  # H0 (bar mL/mol), E, kLa (1/min)

# ASSUMED
REACTOR_VOLUME, DECANTER_VOLUME = 300.0, 100.0  # mL
FLOW = 3.0  # mL/min through the reactor
FEED = {"DMF": 1.3e-3, "decane": 6.0e-3, "dodecene": 2.0e-3}  # mol/min
DECANTER_T = 278.15
# ln K = A0 + A1 / T + A2 T, and the fraction K / (1 + K) leaves as product.
PARTITION = {
    "DMF": (0.6, -900, 0.0005), "decane": (0.9, 600, -0.0005), "dodecene": (0.8, 600, -0.0005),
    "iso-dodecene": (0.8, 600, -0.0005), "dodecane": (1.0, 600, -0.0005),
    "tridecanal": (0.2, 300, -0.0005), "iso-aldehyde": (0.2, 300, -0.0005),
    "catalyst": (1.9, -800, 0.0005),
}  # fmt: skip
CO_INHIBITION = 2.0  # the plant's K_cat,2, which the model lacks
DODECENE_PRICE, CATALYST_PRICE = 500.0, 1e6  # EUR/kmol


def rates(c: dict[str, Any], T: Any, inhibition: float) -> dict[str, Any]:
    """The net rate of formation of each species, in mol/(mL min)."""
    n, i, d, a = (c[key] for key in ("dodecene", "iso-dodecene", "dodecane", "tridecanal"))
    h, co = c["H2"], c["CO"]
    k = _RATE_CONSTANTS * ca.exp(-_ACTIVATION / R * (1 / T - 1 / 378.15))
    K2, K3 = (ca.exp(-dG / (R * T)) for dG in (-11.0034, -126.275 + 0.1266 * T + 6.803e-6 * T**2))
    active = CATALYST_MASS * c["catalyst"] / (1 + co**0.644 * (3.041e4 + inhibition / h))
    r1, r2, r3, r4, r5, r6 = ca.vertsplit(active * k * ca.vertcat(
        n * h * co / (1 + 574876 * n + 3020413 * a + 11732838 * h),
        (n - i / K2) / (1 + 38632 * n + 226214 * i),
        (n * h - d / K3) / (1 + 2661.2 * n + 7100 * d + 1280 * h),
        i * h, i * h * co, n * h * co,
    ))  # fmt: skip
    return {
        "dodecene": -r1 - r2 - r3 - r6, "iso-dodecene": r2 - r4 - r5, "dodecane": r3 + r4,
        "tridecanal": r1, "iso-aldehyde": r5 + r6, "H2": -r1 - r3 - r4 - r5 - r6,
        "CO": -r1 - r5 - r6,
    }  # fmt: skip


def solubility(gas: str, pressure: Any, T: Any) -> Any:
    """The equilibrium concentration of a dissolved gas by Henry's law, in mol/mL."""
    H0, E, _ = _GASES[gas]
    return pressure / (H0 * ca.exp(-E / (R * T)))


def _cost(dosage: Any, tridecanal: Any) -> Any:
    """The cost in EUR for each kmol of tridecanal."""
    return (DODECENE_PRICE + CATALYST_PRICE * 1e-6 * dosage) * FEED["dodecene"] / tridecanal


def process(*, plant: bool = True) -> Submodel:
    """The plant, or the model of it, which has half the Henry coefficients and no K_cat,2."""
    m = Submodel("hydroformylation")
    T = m.input("T", guess=100, bounds=(85, 115), unit="°C") + 273.15
    dosage = m.input("dosage", guess=60, bounds=(10, 150), unit="ppm of the dodecene fed")
    pressure = m.input("pressure", guess=20, bounds=(10, 30), unit="bar")
    share = m.input("CO fraction", guess=0.5, bounds=(0.1, 0.9))
    feed = FEED | {"catalyst": 1e-6 * dosage * FEED["dodecene"]}
    guesses = dict(zip(PARTITION, (5e-3, 2e-3, 1e-4, 2e-4, 2e-5, 4e-4, 2e-5, 7e-8)))
    reactor, decanter = (
        {
            key: m.state(f"{vessel} {key}", guess=x, bounds=(0, None), unit="mol/mL")
            for key, x in guesses.items()
        }
        for vessel in ("reactor", "decanter")
    )
    gases = {key: m.state(key, guess=7e-5, bounds=(0, None), unit="mol/mL") for key in _GASES}
    formed, product = rates(reactor | gases, T, CO_INHIBITION * plant), {}
    for key, (A0, A1, A2) in PARTITION.items():
        K, leaving = np.exp(A0 + A1 / DECANTER_T + A2 * DECANTER_T), FLOW * decanter[key]
        product[key] = leaving * K / (1 + K)
        net = feed.get(key, 0) + leaving - product[key] - FLOW * reactor[key]
        m.derivative(reactor[key], net / REACTOR_VOLUME + formed.get(key, 0))
        m.derivative(decanter[key], (FLOW * reactor[key] - leaving) / DECANTER_VOLUME)
    for key, partial in (("H2", (1 - share) * pressure), ("CO", share * pressure)):
        transfer = _GASES[key][2] * (solubility(key, partial, T) * (1 if plant else 2) - gases[key])
        m.derivative(gases[key], transfer - FLOW * gases[key] / REACTOR_VOLUME + formed[key])
    masses = [M * product[key] for key, M in MOLAR_MASS.items()]
    for name, mass in zip(FRACTIONS, masses):
        m.measurement(name, mass / sum(masses))
    m.output("cost", _cost(dosage, product["tridecanal"]), unit="EUR/kmol")
    m.minimize(_cost(dosage, product["tridecanal"]))
    return m


def _moles(values: dict[str, Any]) -> dict[str, Any]:
    return {key: values["flow"] * values[f"w {key}"] / M for key, M in MOLAR_MASS.items()}


def _balances(values: dict[str, Any]) -> list[Any]:
    moles = _moles(values)
    solvents = [moles.pop(key) / FEED[key] - 1 for key in ("DMF", "decane")]
    return [
        *solvents,
        sum(moles.values()) / FEED["dodecene"] - 1,
        sum(values[w] for w in FRACTIONS) - 1,
    ]


def is_consistent(inputs: dict[str, float], fractions: dict[str, float]) -> bool:
    """Return True if the fractions close, with the feed's ratio of C12 chains to decane."""
    flow = FEED["decane"] * MOLAR_MASS["decane"] / fractions["w decane"]
    return bool(np.abs(_balances(fractions | {"flow": flow})).max() <= 0.002)


def observe(inputs: dict[str, float], fractions: dict[str, float]) -> Observation:
    """Return the cost, with the unmeasured product flow from data reconciliation (eq. 5.15)."""
    found = reconcile(fractions, 1e-3, _balances, unmeasured={"flow": 1.3}).values
    return Observation(_cost(inputs["dosage"], _moles(found)["tridecanal"]))
