"""The plant under the decentralized control of Ricker (1996) or of Larsson et al. (2001)."""

from typing import Literal

import casadi as ca

from flowsheets.tennessee_eastman.instruments import FREE_VALVES, SENSORS, VALVE_NOISE
from flowsheets.tennessee_eastman.plant import balances
from flowsheets.tennessee_eastman.properties import COMPONENTS, Value
from surrogate import InputError, Submodel

THROUGHPUT = 22.89  # m3/h

# The retrofit paper prints neither the throughput nor the product mix of its scenarios. These are
# inferred from the valve positions in its Table I.
SCENARIOS: dict[str, dict[str, float]] = {
    "normal": {},
    "IDV(1)": {"IDV1": 1},
    "IDV(2)": {"IDV2": 1},
    "throughput +15 %": {"throughput": 1.15 * THROUGHPUT},
    "throughput -15 %": {"throughput": 0.85 * THROUGHPUT},
    "40 G / 60 H": {"G_product": 44.0},
    "low pressure": {"G_product": 53.83, "pressure": 2645},
}
SCHEDULE: dict[str, list[tuple[float, float]]] = {  # 150 h
    "throughput": [
        (10, THROUGHPUT),
        (20, 1.15 * THROUGHPUT),
        (80, 1.15 * THROUGHPUT),
        (90, THROUGHPUT),
    ],
    "pressure": [(80, 2800), (90, 2645)],
}

# Guesses from the base case: the amounts of A to H, the energy and the temperature.
_HOLDUPS = {
    "reactor": ([10.4, 4.36, 7.57, 0.423, 24.2, 2.94, 154, 159], 2.81, 120.4),
    "separator": ([63.8, 26.7, 46.4, 0.246, 15.2, 1.85, 52.4, 41.2], 0.570, 80.1),
    "stripper": ([0.431, 0.00799, 0.906, 0.0161, 0.751, 0.0886, 48.3, 39.4], 0.376, 65.7),
    "mixer": ([108, 29.8, 88.3, 23.0, 62.9, 5.55, 11.9, 5.56], 0.922, 86.1),
}
_VALVES = dict(enumerate([63, 54, 25, 61, 0, 40, 38, 47, 0, 41, 18, 100], 1))
# The flow loops: XMEAS, XMV and gain.
_FLOW_LOOPS = [
    (1, 3, 0.01), (2, 1, 1.6e-6), (3, 2, 1.8e-6), (4, 4, 0.003), (10, 6, 0.01), (14, 7, 4e-4),
    (17, 8, 4e-4),
]  # fmt: skip


def controlled_plant(structure: Literal["ricker", "larsson"] = "ricker") -> Submodel:
    """The controlled plant, whose inputs are the setpoints of its three unconstrained loops."""
    if structure not in ("ricker", "larsson"):
        raise InputError(f"The structure is {structure!r}; choose 'ricker' or 'larsson'.")
    m = Submodel("tennessee-eastman")
    span = (0.85 * THROUGHPUT, 1.15 * THROUGHPUT)
    m.disturbance("throughput", nominal=THROUGHPUT, bounds=span, unit="m3/h")
    m.disturbance("G_product", nominal=53.85, bounds=(44, 54), unit="mol %")
    m.disturbance("pressure", nominal=2800, bounds=(2645, 2800), unit="kPa")
    _add_process(m, [m.disturbance(f"IDV{k}", nominal=0, bounds=(0, 1)) for k in (1, 2)])
    _add_loops(m, structure == "ricker")
    return m


def _add_process(m: Submodel, steps: list[Value]) -> None:
    holdups, temperatures, energies = [], [], []
    for unit, (amounts, energy, T) in _HOLDUPS.items():
        holdups += [
            m.state(f"{unit} {name}", guess=x, bounds=(0, None), unit="lbmol")
            for name, x in zip(COMPONENTS, amounts)
        ]
        energies.append(m.state(f"{unit} energy", guess=energy, unit="MMBtu"))
        holdups.append(energies[-1])
        temperatures.append(m.state(f"{unit} T", guess=T, bounds=(20, 170), unit="°C"))
    water = m.state("cooling water T", guess=[94.6, 77.3], unit="°C")
    x = ca.vertcat(*holdups, water, m.state("valve", guess=list(_VALVES.values()), unit="%"))
    commands = [
        m.state(f"XMV{j}", guess=value, bounds=(0, 100), unit="%") if j in FREE_VALVES else value
        for j, value in _VALVES.items()
    ]
    plant = balances(
        x, ca.vertcat(*temperatures), ca.vertcat(*commands), ca.vertcat(*steps, *[0] * 5)
    )
    m.derivative(x, plant.rates)
    m.equation(ca.vertcat(*energies) - plant.energies)
    for k, (unit, noise, period) in SENSORS.items():
        m.measurement(f"XMEAS{k}", plant.xmeas[k], noise=noise, unit=unit, period=period)
    for j in FREE_VALVES:
        m.measurement(f"XMV{j}", m[f"XMV{j}"], noise=VALVE_NOISE)
    m.output("cost", plant.cost, unit="$/h")
    m.minimize(plant.cost)


def _add_loops(m: Submodel, ricker: bool) -> None:
    def y(k: int) -> Value:
        return m.reading(f"XMEAS{k}")

    def loop(
        name: str,
        guess: float,
        limits: tuple[float, float] | None,
        error: Value,
        gain: float,
        minutes: float,
    ) -> Value:
        output = m.state(name, guess=guess, bounds=limits)
        m.control(output, error, gain=gain, integral_time=minutes / 60)
        return output

    Q, G, ratio = m["throughput"], m["G_product"], (0, 100)
    T = m.input("T_reactor", guess=122.9, bounds=(115, 135), unit="°C")
    trim = 30 if ricker else 20
    production = 100 * Q / THROUGHPUT + loop(
        "production trim", 1, (-trim, trim), Q - y(17), 3.2, 120
    )
    E_trim = loop("E trim", 1, None, G - y(40), -0.4 if ricker else -0.032, 100)
    if ricker:
        A = m.input("A_feed", guess=32.2, bounds=(20, 45), unit="mol %")
        C = m.input("C_feed", guess=18.8, bounds=(10, 30), unit="mol %")
        both = y(23) + y(25)
        A_ratio = loop("A ratio", 0.0027, None, 100 * (A / (A + C) - y(23) / both), 2e-4, 60)
        AC_ratio = loop("gas ratio", 0.095, None, A + C - both, 3e-4, 120) - A_ratio
    else:
        recycle = m.input("recycle", guess=32.2, bounds=(20, 40), unit="kscmh")
        C = m.input("C_purge", guess=13.1, bounds=(5, 25), unit="mol %")
        A_ratio = loop("A ratio", 0.0027, (0, 200), recycle - y(5), 0.00125, 120)
        AC_ratio = loop("A and C ratio", 0.092, (0, 200), C - y(31), 0.0009, 562)
    flows = [
        A_ratio * production,
        (1.5192e-3 * G**2 + 0.59446 * G + 0.2769) * production - 32 * E_trim,
        (-1.1377e-3 * G**2 - 0.80893 * G + 91.060) * production + 46 * E_trim,
        AC_ratio * production,
        loop("purge ratio", 0.003, ratio, m["pressure"] - y(7), -1e-4, 20) * production,
        loop("underflow ratio", 0.25, ratio, 50 - y(12), -1e-3, 200) * production,
        loop("product ratio", 0.23, ratio, 50 - y(15), -2e-4, 200) * production,
    ]
    for setpoint, (k, j, gain) in zip(flows, _FLOW_LOOPS):
        m.control(m[f"XMV{j}"], setpoint - y(k), gain=gain, integral_time=0.001 / 60)
    T_separator = loop("separator T setpoint", 85, (0, 120), 65 - y(8), 0.8, 60)
    m.control(m["XMV10"], T - y(9), gain=-8, integral_time=7.5 / 60)
    m.control(m["XMV11"], T_separator - y(11), gain=-4, integral_time=15 / 60)
