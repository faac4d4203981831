"""A three-bed ammonia converter with cold quench and a feed preheater.

The process is that of Morud and Skogestad (AIChE J. 44, 1998), with the variable feed ratio of
Straus and Skogestad. Each bed is a series of equal stirred cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from surrogate import Submodel

M_H2, M_N2, M_NH3 = 2.016, 28.014, 17.031  # kg/kmol
HEAT_CAPACITY = 3500.0  # J/(kg K)
BED_VOLUMES = (6.69, 9.63, 15.2)  # m3
REACTION_HEAT = 2.7e6  # J/kg NH3
PREHEATER_UA = 536.0 * 283.0  # W/K
ACTIVITY = 4.75
GAS_CONSTANT = 8.314  # J/(mol K)


def _rate(T: ca.SX, w: ca.SX, p: ca.SX, w_feed: ca.SX, ratio: ca.SX) -> ca.SX:
    """Temkin-Pyzhev rate in kmol N2/(m3 h) at T (degC), ammonia mass fraction w and p (bar)."""
    fed_N2 = (1 - w_feed) / (M_N2 + ratio * M_H2)  # kmol/kg
    made = (w - w_feed) / M_NH3
    N2, H2, NH3 = fed_N2 - made / 2, ratio * fed_N2 - 1.5 * made, w / M_NH3
    per_mole = p / (N2 + H2 + NH3)
    p_H2 = H2 * per_mole
    drive = p_H2 * ca.sqrt(p_H2) / (NH3 * per_mole)
    RT = GAS_CONSTANT * (T + 273.15)
    forward, backward = 1.79e4 * ca.exp(-87090 / RT), 2.57e16 * ca.exp(-198464 / RT)
    return ACTIVITY * (forward * N2 * per_mole * drive - backward / drive)


@dataclass(frozen=True)
class Feed:
    """The feed in kg/s, bar and degC, with its ammonia mass fraction and molar ratio H2/N2."""

    flow: ca.SX
    pressure: ca.SX
    temperature: ca.SX
    ammonia: ca.SX
    ratio: ca.SX


def converter(*, cells: int = 10, uncertain: bool = False) -> Submodel:
    """The converter with `cells` a bed.

    With `uncertain`, the bed activities, UA and the heat of reaction are disturbances too, as
    multiples of their nominal values.
    """
    m = Submodel("reactor")
    feed = Feed(
        flow=m.disturbance("m_in", nominal=70, bounds=(59.5, 80.5), unit="kg/s"),
        pressure=m.disturbance("p_in", nominal=200, bounds=(185, 215), unit="bar"),
        temperature=m.disturbance("T_in", nominal=250, bounds=(235, 265), unit="°C"),
        ammonia=m.disturbance("w_in", nominal=8, bounds=(7, 9), unit="wt%") / 100,
        ratio=m.disturbance("R_in", nominal=3, bounds=(2.8, 3.2), unit="mol/mol"),
    )

    def factor(name: str, highest: float) -> ca.SX:
        return m.disturbance(name, nominal=1, bounds=(1, highest)) if uncertain else 1.0

    activities = [factor(f"activity{bed}", 1.2) for bed in (1, 2, 3)]
    UA = PREHEATER_UA * factor("UA", 1.2)
    heat = REACTION_HEAT * factor("heat", 1.05)
    m.minimize(-add_beds(m, feed, cells=cells, activities=activities, UA=UA, heat=heat))
    return m


def add_beds(
    m: Submodel,
    feed: Feed,
    *,
    cells: int = 10,
    activities: Sequence[ca.SX | float] = (1.0, 1.0, 1.0),
    UA: ca.SX | float = PREHEATER_UA,
    heat: ca.SX | float = REACTION_HEAT,
) -> ca.SX:
    """Give `m` the converter's inputs, states and outputs. Returns the extent of reaction."""
    m_in, T_in, w_feed = feed.flow, feed.temperature, feed.ammonia
    quench = [m.input(f"u{i + 1}", guess=u, bounds=(0, 1)) for i, u in enumerate((0.2, 0.25, 0.25))]
    T_guess, w_guess = np.tile(np.linspace(440, 510, cells), 3), np.linspace(0.1, 0.2, 3 * cells)
    T = [m.state(f"T{j + 1}", guess=x, bounds=(150, 700), unit="°C") for j, x in enumerate(T_guess)]
    w = [m.state(f"w{j + 1}", guess=x, bounds=(0, 0.6)) for j, x in enumerate(w_guess)]

    share = 1 - sum(quench)  # fraction of the feed through the countercurrent preheater
    m.constraint("preheater flow", 1e-3 - share)
    decay = ca.exp(-UA / (share * m_in * HEAT_CAPACITY) * (1 - share))
    T_heated = T_in + (1 - decay) / (1 - share * decay) * (T[-1] - T_in)

    flow, T_last, w_last = share * m_in, T_heated, w_feed
    for bed, volume in enumerate(BED_VOLUMES):
        cold = quench[bed] * m_in
        T_last = (flow * T_last + cold * T_in) / (flow + cold)
        w_last = (flow * w_last + cold * w_feed) / (flow + cold)
        flow = flow + cold
        m.measurement(f"T_in{bed + 1}", T_last, unit="°C")
        conversion = activities[bed] * 2 * M_NH3 * volume / cells / 3600 / flow
        for j in range(bed * cells, (bed + 1) * cells):
            made = conversion * _rate(T[j], w[j], feed.pressure, w_feed, feed.ratio)  # kg/kg
            m.equation(w_last + made - w[j])
            m.equation(T_last + heat / HEAT_CAPACITY * made - T[j])
            m.measurement(f"T{j + 1}", T[j])
            T_last, w_last = T[j], w[j]

    xi = m_in * (w[-1] - w_feed)
    m.output("xi", xi, unit="kg/s")
    m.output("T_out", T[-1] - share * (T_heated - T_in), unit="°C")
    return xi


def bed_candidates(cells: int = 10) -> dict[str, list[str]]:
    """The temperatures of each quench's own bed (Straus and Skogestad, eqs. 28 to 30)."""
    return {
        f"u{bed + 1}": [f"T_in{bed + 1}", *(f"T{bed * cells + j + 1}" for j in range(cells))]
        for bed in range(3)
    }
