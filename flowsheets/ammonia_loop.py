"""An ammonia synthesis loop around the converter. docs/cases.md lists its assumptions.

make-up -> compressor -> mixer -> converter -> condenser and separator -> liquid product
                           ^-- recycle compressor <-- purge <-- vapour
"""

from typing import Any

import casadi as ca
import pyomo.environ as pyo

from flowsheets import ammonia
from flowsheets.ammonia import GAS_CONSTANT, M_H2, M_N2, M_NH3
from surrogate import Flowsheet, Submodel

MOLAR_MASSES = {"H2": M_H2, "N2": M_N2, "NH3": M_NH3}
MAKE_UP = 19.2  # kg/s, three H2 to one N2
MAKE_UP_PRESSURE = 30.0  # bar
PURGE = 0.02  # of the vapour
PRESSURE_DROP = 12.0  # bar at 70 kg/s
EFFICIENCY = 0.75  # isothermal, of both compressors
APPROACH = 8.0  # K, of every cooler
MOLAR_HEAT = 31.0  # kJ/(kmol K)
LATENT_HEAT = 20_000.0  # kJ/kmol
UNRECOVERED = 0.38  # fraction of the condenser's duty that the cold product does not cover
SOLUBILITY = {"H2": 5e-5, "N2": 6e-5}  # mole fraction per bar at 0 degC

POWER_PRICE = 0.10  # $/kWh
GAS_PRICE = 0.10  # $/kg lost in the purge or dissolved in the product
CATALYST_COST = 10.0  # $/h with the first bed's outlet at 520 degC
CATALYST_AGEING = 25.0  # K for a factor e
SLIP_PRICE = 1000.0  # $/h for each kmol/s of ammonia left in the vapour


def converter() -> Submodel:
    """The converter as a unit of the loop, with a local cost."""
    m = ammonia.converter()
    m.output("T_hot", m["T10"])
    return m


def separator() -> Submodel:
    """A refrigerated condenser and a flash drum, per kmol of feed."""
    m = Submodel("separator")
    work, slip = add_condenser(
        m,
        p=m.disturbance("p", nominal=200, bounds=(185, 215), unit="bar"),
        z=m.disturbance("z_NH3", nominal=0.21, bounds=(0.17, 0.25)),
        ratio=m.disturbance("ratio", nominal=3, bounds=(2.7, 3.3), unit="mol/mol"),
        T_water=m.disturbance("T_water", nominal=20, bounds=(15, 30), unit="°C"),
    )
    m.minimize(POWER_PRICE * work + SLIP_PRICE * slip)
    return m


def add_condenser(
    m: Submodel, *, p: ca.SX, z: ca.SX, ratio: ca.SX, T_water: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Give `m` the separator's input, states and outputs.

    `z` is the feed's mole fraction of ammonia. Returns the work of refrigeration, and the ammonia
    that stays in the vapour.
    """
    T = m.input("T_sep", guess=12, bounds=(-20, 40), unit="°C")
    feed = {"H2": (1 - z) * ratio / (1 + ratio), "N2": (1 - z) / (1 + ratio), "NH3": z}
    guesses = {"H2": 0.002, "N2": 0.002, "NH3": 0.75}
    split = {k: m.state(f"liquid_{k}", guess=x, bounds=(0, 1)) for k, x in guesses.items()}

    liquid = {k: split[k] * feed[k] for k in feed}
    condensed, kelvin = sum(liquid.values()), T + 273.15
    x = {k: liquid[k] / condensed for k in feed}
    y = {k: (feed[k] - liquid[k]) / (1 - condensed) for k in feed}
    saturated = 0.01 * 10 ** (4.1856 + 6.0 / ca.sqrt(p) - 1099.5 / kelvin)
    m.equation(y["NH3"] - saturated * x["NH3"])
    for gas, solubility in SOLUBILITY.items():
        m.equation(x[gas] - solubility * ca.exp(T / 70) * p * y[gas])

    cooling = UNRECOVERED * (MOLAR_HEAT * (T_water + APPROACH - T) + LATENT_HEAT * liquid["NH3"])
    work = cooling * (T_water - T + 2 * APPROACH) / (0.6 * (kelvin - APPROACH))
    for k in feed:
        m.output(f"liquid_{k}", split[k])
    m.output("work", work, unit="kJ/kmol")
    return work, feed["NH3"] - liquid["NH3"]


def _mixer(H2: Any = 4.2, N2: Any = 1.4, NH3: Any = 0.33) -> dict[str, Any]:
    """Make-up and recycle (kmol/s), in the converter's own terms."""
    fresh = MAKE_UP / (M_N2 + 3 * M_H2)
    H2, N2 = H2 + 3 * fresh, N2 + fresh
    mass = H2 * M_H2 + N2 * M_N2 + NH3 * M_NH3
    terms = {"m_in": mass, "w_in": 100 * NH3 * M_NH3 / mass, "R_in": H2 / N2}
    return {"H2": H2, "N2": N2, "NH3": NH3, **terms}


def _effluent(H2: Any, N2: Any, NH3: Any, xi: Any) -> dict[str, Any]:
    """The effluent, from the extent of reaction alone, so that every element is conserved."""
    made = xi / M_NH3
    H2, N2, NH3 = H2 - 1.5 * made, N2 - 0.5 * made, NH3 + made
    total = H2 + N2 + NH3
    return {"H2": H2, "N2": N2, "NH3": NH3, "flow": total, "z_NH3": NH3 / total, "ratio": H2 / N2}


def _purge(
    H2: Any, N2: Any, NH3: Any, liquid_H2: Any, liquid_N2: Any, liquid_NH3: Any
) -> dict[str, Any]:
    """The recycle in kmol/s, and the streams that leave in kg/s."""
    feed, split = (H2, N2, NH3), (liquid_H2, liquid_N2, liquid_NH3)
    vapour = {k: n * (1 - s) for k, n, s in zip(MOLAR_MASSES, feed, split)}
    return {
        **{k: (1 - PURGE) * n for k, n in vapour.items()},
        "recycle": (1 - PURGE) * sum(vapour.values()),
        "purge": PURGE * sum(MOLAR_MASSES[k] * n for k, n in vapour.items()),
        "dissolved": M_H2 * H2 * liquid_H2 + M_N2 * N2 * liquid_N2,
        "product": M_NH3 * NH3 * liquid_NH3,
    }


def _compressors(p: Any, T_water: Any, recycle: Any, m_in: Any) -> dict[str, Any]:
    """The two powers in kW. The recycle compressor makes up the loop's pressure drop."""
    per_mole = GAS_CONSTANT * (T_water + APPROACH + 273.15) / EFFICIENCY
    fresh, drop = 4 * MAKE_UP / (M_N2 + 3 * M_H2), PRESSURE_DROP * (m_in / 70) ** 2
    return {
        "make_up_power": fresh * per_mole * pyo.log(p / MAKE_UP_PRESSURE),
        "recycle_power": recycle * per_mole * pyo.log(p / (p - drop)),
    }


def connect(sheet: Flowsheet, cooling_water: tuple[float, float] | None = None) -> None:
    """Close the loop around the units "reactor" and "separator", and minimize its cost in $/h.

    `cooling_water` is the range of its temperature, for a build.
    """
    sheet.variable("pressure", guess=200, bounds=(150, 250), unit="bar")
    sheet.disturbance("cooling water", 20, bounds=cooling_water, unit="°C")
    sheet.unit("mixer", _mixer)
    sheet.unit("effluent", _effluent)
    sheet.unit("purge", _purge)
    sheet.unit("compressors", _compressors)
    sheet.connect("pressure", "reactor.p_in", "separator.p", "compressors.p")
    sheet.connect("cooling water", "separator.T_water", "compressors.T_water")
    sheet.connect("mixer", "reactor", "effluent", "compressors")
    sheet.connect("reactor", "effluent")
    sheet.connect("effluent", "separator", "purge")
    sheet.connect("separator", "purge")
    sheet.connect("purge", "mixer", "compressors")

    power = (
        sheet["compressors.make_up_power"]
        + sheet["compressors.recycle_power"]
        + sheet["separator.work"] * sheet["effluent.flow"]
    )
    lost = 3600 * (sheet["purge.purge"] + sheet["purge.dissolved"])
    ageing = CATALYST_COST * pyo.exp((sheet["reactor.T_hot"] - 520) / CATALYST_AGEING)
    sheet.minimize(POWER_PRICE * power + GAS_PRICE * lost + ageing, unit="$/h")
